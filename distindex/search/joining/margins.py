"""How far the bounds of a join are widened for their own rounding. docs/rounding.md derives these."""

from distindex.search.margins import EPSILON

#: A window's level is known to this share of its values' magnitude, here and where it is measured.
LEVEL_ERROR = 64 * EPSILON
#: And to this much at best, where the values are subnormal.
LEAST_ERROR = 2.0**-1068
#: Stands for an infinite squared distance, where infinity would make a NaN.
FARTHEST = 1e307
#: Stands for a norm of zero, for the same reason.
LEAST_NORM = 1e-100


def loudest(length: int) -> float:
    """How many times the range of its quietest window a piece may span, which keeps errors small."""
    return min(256.0, 2.0**20 / length)


def window_error(length: int) -> float:
    """The most that the scatter of a window of a ribbon is off by, or the covariance of two."""
    return 8 * (length + 2) ** 2 * EPSILON


def column_error(length: int, steps: int, pace: int) -> float:
    """The same for what a column has, after so many steps along a diagonal."""
    return 16 * (steps + length // pace + 4) ** 2 * pace * EPSILON
