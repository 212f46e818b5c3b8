"""Plots and exports. They read recordings and nothing else."""
