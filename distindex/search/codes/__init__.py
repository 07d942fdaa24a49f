"""Staged int8 codes of each series' coefficients, and the bounds that they give."""
