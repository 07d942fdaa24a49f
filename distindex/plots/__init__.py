"""Figures for results. Each takes plain arrays, and Matplotlib is imported only when one is drawn."""
