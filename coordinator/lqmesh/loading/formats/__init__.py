"""Graphs and states from files as people save them."""
