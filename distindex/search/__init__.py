"""The mathematics of search, on arrays and with no I/O: distances, bounds on them, and their kernels."""
