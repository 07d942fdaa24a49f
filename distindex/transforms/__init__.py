"""Comparing the DFT, wavelets and other summaries on a sample of the user's series."""
