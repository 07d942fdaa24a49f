"""Rounding margins: how far each bound is widened so that it holds in floating point.

docs/rounding.md derives every number here, under the same headings.
"""

#: The gap between 1 and the next float64.
EPSILON = 2.0**-52
#: The most by which one float32 operation is off, as a share of its result.
FLOAT32_ROUNDING = 2.0**-24


# The distance itself


#: Squares of smaller differences underflow in float64, so no bound may claim to see them.
UNDERFLOW = 1e-150
LARGEST_FLOAT = 1.7976931348623157e308
#: Squares of larger values overflow float64.
MAX_MAGNITUDE = 1e150
#: A distance that another program computed may differ from ours in its last bits, and is still included.
INCLUSIVE = 1 + 1e-13


# The tree


#: A summary by segments is off by at most this share of the series' norm, and this more for each point
#: of a finest segment.
SUMMARY_ERROR = 64 * EPSILON
SUMMARY_ERROR_PER_POINT = 4 * EPSILON


# The codes


#: The share of its norm by which a float64 spectrum can be off.
SPECTRUM_ERROR = 2.0**-44
#: PCA rotates at most this many values. Longer series go through the DFT first, and PCA rotates the
#: strongest coefficients, so that neither its cost nor its matrix grows with the length.
PCA_WIDTH = 256
#: The share of its norm by which a series can move when it is rotated in float32.
ROTATION_ERROR = (PCA_WIDTH + 8) * PCA_WIDTH**0.5 * FLOAT32_ROUNDING
#: The same for a query, which is rotated in float64 by the float32 matrix.
QUERY_ROTATION_ERROR = 2.0**-19
#: The share of a query's squared norm by which that matrix can move the square of its residual norm.
REST_ERROR = 2.0**-18

#: The share of two squared norms that float32 can lose in expanding a squared distance, over all stages.
CANCELLATION = 2.0**-19
#: Inflating a length by this outweighs the float32 rounding of the few operations that follow.
OUTWARD = 1 + 2.0**-16
#: Smaller norms, in a shard's units, have squares that float32 loses.
TINY = 1e-17
#: A query farther than this from a shard's centre, in its units, could overflow float32.
FAR = 2.0**40
#: A series farther than this from the centre is clamped to this distance, and so has no upper bound.
CLAMP = 2.0**48
#: A shard's centre is a mean, and may be off by this share of the largest value.
CENTRE_ERROR = 2.0**-36
#: What OUTWARD is to float32, where a series' level is put together with its shape in float64.
LEVEL_OUTWARD = 1 + 4 * SPECTRUM_ERROR
#: A cell's centre, less the query, is off by at most this share of the largest number in its box.
CELL_ERROR = 16 * FLOAT32_ROUNDING
#: The products with the halves of codes are off by at most this share of the spill times the query's norm.
SPILL_ERROR = 2.0**-8


# Means and deviations


#: The share of the moments of two series by which their distance, for each root of a point, may be off the
#: identity between normalisations.
MOMENT_ERROR = 4 * SPECTRUM_ERROR


# Some points and channels


#: A segment's mean, as a byte, is off by at most this many steps: half for the codes and half for itself.
OUTLINE_ERROR = 1 + 2.0**-10


def lane_sum_error(values: int) -> float:
    """Return the share of its terms by which a float32 sum of products, in 16 lanes or in one, can be off."""
    return (values + 16) * FLOAT32_ROUNDING


# Histograms


#: The share of a histogram's cell by which an interval is widened when its cell is found by arithmetic.
CELL_GUARD = 1e-6


# Sliding windows


#: A product with a query of norm 1 is off by at most this share of the norm of its two columns, and by
#: this more for each pass of the FFT, there and back.
PRODUCT_ERROR = 10 * FLOAT32_ROUNDING
PRODUCT_ERROR_PER_PASS = 12 * FLOAT32_ROUNDING
#: Running sums leave a scatter off by at most this times the square of the column's height.
SCATTER_ERROR = 8 * EPSILON
#: The share of its largest point by which the definition's own mean of a window can be off.
MEAN_ERROR = 32 * EPSILON
#: What the few float32 operations after the sums can add to the error of a correlation, a scatter or a mean.
FINISHING_ERROR = 8 * FLOAT32_ROUNDING
#: The share of its terms by which float64 can move a squared distance, here and in the definition.
SQUARE_ERROR = 2.0**-32
#: A correlation with a larger error than this says nothing, and the window may even be flat.
MAX_CORRELATION_ERROR = 0.25
#: No piece is scaled by a smaller deviation, since the squares that give it may have underflowed.
LEAST_UNIT = 1e-145


# Time warping


#: In float32, a difference of points is off by at most this share of itself and of the query's largest point.
POINT_ERROR = 16 * FLOAT32_ROUNDING
#: Besides half a code, a decoded point is off by this many steps, for the rounding of coding and decoding.
STEP_ERROR = 2.0**-12
#: Rounding a mean to the grid of a PAA summary moves it by at most this many steps of that grid.
GRID_ERROR = 0.5 + 2.0**-10
#: A point farther than this from the query's centre, in the query's units, is clamped to this distance.
POINT_CLAMP = 2.0**40
#: A point with this error says nothing, and float32 can still square it.
UNKNOWN_ERROR = 4 * POINT_CLAMP
#: Running sums of L points leave a window's scatter off by this times L (L / length)^0.5 of their squares.
RUNNING_ERROR = 8 * EPSILON
#: A window that running sums normalise less well than this is normalised by the definition.
MAX_WINDOW_ERROR = 2.0**-10
#: So is one among points whose squares total less than this, since some may have underflowed.
LEAST_ENERGY = 1e-280


def sum_error(values: int, rounding: float) -> float:
    """Return the factor by which rounding can move the root of a sum along a path of so many `values`."""
    return float((1 + rounding) ** (values + 64))


# The matrix profile


#: A window's level is known to this share of its values' magnitude, here and where it is measured.
LEVEL_ERROR = 64 * EPSILON
#: And to this much at best, where the values are subnormal.
LEAST_ERROR = 2.0**-1068
#: Stands for an infinite squared distance, where infinity would make a NaN.
LARGEST_SQUARE = 1e307


def max_range_ratio(length: int) -> float:
    """Return the most that a piece's range may be, in ranges of its quietest window."""
    return min(256.0, 2.0**20 / length)


def window_error(length: int) -> float:
    """Return the largest error in the scatter of a packed window, or in the covariance of two."""
    return 8 * (length + 2) ** 2 * EPSILON


def column_error(length: int, steps: int, factor: int) -> float:
    """Return the same for downsampled windows, after so many `steps` along a diagonal."""
    return 16 * (steps + length // factor + 4) ** 2 * factor * EPSILON
