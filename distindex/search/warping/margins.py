"""How far the bounds on warped distances are widened for their own rounding; see docs/rounding.md."""

from distindex.search.margins import EPSILON, FLOAT32_ROUNDING

#: In float32, a difference of points is off by at most this share of itself and of the query's largest point.
POINT_ERROR = 16 * FLOAT32_ROUNDING
#: Besides half a code, a decoded point is off by this many steps, for the rounding of coding and decoding.
STEP_ERROR = 2.0**-12
#: Rounding a mean to an outline's grid moves it by at most this many steps of that.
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
