"""Comparing every pair of sources, a tile of the matrix at a time."""
