"""Estimates to a given tolerance: which grids to use, how many paths to run on each, and what bias is left."""
