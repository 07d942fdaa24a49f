"""The mathematics of search, on arrays and with no I/O: distances, bounds on them, and their kernels.

Every search is filter and refine. A scan prunes by lower bounds against the best-so-far and yields
`candidates`, and those that are left are measured in float64. Each scan has its own module:

    codec             Euclidean, on a shard's `dstree` and its int8 codes in one of the `bases`
    mass              Euclidean, on the windows of signals at any length
    dtw               dynamic time warping, on whole series and on windows
    matrix_profile    the nearest neighbours of many windows at once

The kernels are written with `simd`, and `margins` says how far each bound is widened for rounding.
"""
