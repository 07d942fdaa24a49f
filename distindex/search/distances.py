"""The definition of distance. Every answer is measured here, in float64, by direct differences.

It is plain NumPy on purpose: the bits then depend on neither the machine nor the batch, and equal
those of the brute force that a user would write.
"""

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)
#: Squares of smaller differences underflow, so no bound may claim to see them.
UNDERFLOW = 1e-150
#: Squares of larger values overflow.
MAX_MAGNITUDE = 1e150
#: Values in a block that stays in cache through several NumPy passes.
BLOCK_VALUES = 1 << 15

_sum = np.add.reduce


def prepared(rows: np.ndarray, normalize: bool) -> np.ndarray:
    """A float64 copy of 2-D `rows`, each z-normalised if asked. A constant row then becomes zeros."""
    x = rows.astype(np.float64, order="C")
    if not normalize:
        return x
    mean = _sum(x, axis=1, keepdims=True)
    mean /= x.shape[1]
    x -= mean
    deviation = np.sqrt(_sum(x * x, axis=1, keepdims=True) / x.shape[1])
    # A constant row's deviation is the rounding error of its mean, so only these can be constant.
    doubtful = deviation <= np.abs(mean) * 1e-12 + UNDERFLOW
    if doubtful.any():
        which = doubtful[:, 0]
        faint = x[which]
        faint[faint.max(axis=1) == faint.min(axis=1)] = 0
        faint = np.ldexp(faint, -np.frexp(np.abs(faint).max(axis=1, keepdims=True))[1])
        spread = np.sqrt(_sum(faint * faint, axis=1, keepdims=True) / x.shape[1])
        x[which], deviation[which] = faint, np.where(spread > 0, spread, 1)
    x /= deviation
    return x


def measure(rows: np.ndarray, queries: np.ndarray, which: np.ndarray, normalize: bool) -> np.ndarray:
    """The distance from each raw row to the prepared query ``queries[which[row]]``."""
    squares = np.empty(len(rows))
    step = max(1, BLOCK_VALUES // rows.shape[1])
    for start in range(0, len(rows), step):
        x = prepared(rows[start : start + step], normalize)
        x -= queries if len(queries) == 1 else queries[which[start : start + step]]
        x *= x
        _sum(x, axis=1, out=squares[start : start + step])
    return np.sqrt(squares, out=squares)
