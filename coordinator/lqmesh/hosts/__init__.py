"""Reach machines and their supervisors."""
