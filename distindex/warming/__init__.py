"""Compiling kernels before they are needed, by using every product on a little made-up data."""
