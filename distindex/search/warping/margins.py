"""How far the bounds on warped distances are widened for their own rounding; see docs/rounding.md."""

from distindex.search.margins import EPSILON, FLOAT32_ROUNDING

#: In float32, a difference of points is off by at most this share of itself and of the query's largest point.
POINT_ERROR = 16 * FLOAT32_ROUNDING
#: A decoded point is off by at most this many steps: half, and the rounding of coding and decoding.
CODE_ERROR = 0.5 + 2.0**-10
#: The same for a mean of decoded points, in steps of the grid that it is rounded to.
GRID_ERROR = 0.5 + 2.0**-10
#: A point farther than this from the query's centre, in the query's units, is drawn in to this distance.
FARTHEST = 2.0**40
#: A point with this error says nothing, and float32 can still square it.
UNKNOWN = 4 * FARTHEST
#: Running sums of L points leave a window's scatter off by this times L (L / length)^0.5 of their squares.
RUNNING_ERROR = 8 * EPSILON
#: A window that running sums normalise less well than this is normalised by the definition.
MOST_BLUR = 2.0**-10
#: So is one among points whose squares total less than this, since some may have underflowed.
LEAST_ENERGY = 1e-280


def sum_error(values: int, rounding: float) -> float:
    """The factor by which rounding can move the root of a sum along a path, for series of so many values."""
    return float((1 + rounding) ** (values + 64))
