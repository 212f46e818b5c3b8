"""Figures, on Matplotlib."""
