"""How far each bound is widened for its own rounding. docs/rounding.md derives every number here."""

#: The gap between 1 and the next float64.
EPSILON = 2.0**-52
#: The most by which one float32 operation is off, as a share of its result.
FLOAT32_ROUNDING = 2.0**-24

#: Squares of smaller differences underflow in float64, so no bound may claim to see them.
UNDERFLOW = 1e-150
#: Squares of larger values overflow float64.
MAX_MAGNITUDE = 1e150
#: A distance that another program computed may differ from ours in its last bits, and is still included.
INCLUSIVE = 1 + 1e-13

#: A summary by segments is off by at most this share of the series' norm, and this more for each point
#: of a finest segment.
SUMMARY_ERROR = 64 * EPSILON
SUMMARY_ERROR_PER_POINT = 4 * EPSILON

#: The share of its norm by which a float64 spectrum can be off.
SPECTRUM_ERROR = 2.0**-44
#: PCA rotates at most this many values. Longer series go through the DFT first, and PCA rotates the
#: strongest coefficients, so that neither its cost nor its matrix grows with the length.
PCA_WIDTH = 256
#: The share of its norm by which a series can move when it is rotated in float32.
ROTATION_ERROR = (PCA_WIDTH + 8) * PCA_WIDTH**0.5 * FLOAT32_ROUNDING
#: The same for a query, which is rotated in float64 by the float32 matrix.
QUERY_ROTATION_ERROR = 2.0**-19
#: The share of a query's squared norm by which that matrix can blur the square of its rest.
REST_DOUBT = 2.0**-18

#: The share of two squared norms that float32 can lose in expanding a squared distance, over all stages.
CANCELLATION = 2.0**-19
#: Inflating a length by this outweighs the float32 rounding of the few operations that follow.
OUTWARD = 1 + 2.0**-16
#: Smaller norms, in a shard's units, have squares that float32 loses.
TINY = 1e-17
#: A query farther than this from a shard's centre, in its units, could overflow float32.
FAR = 2.0**40
#: A series farther than this from the centre is drawn in to this distance, and so has no upper bound.
CLAMP = 2.0**48
#: A shard's centre is a mean, and may be off by this share of the largest value.
CENTRE_ERROR = 2.0**-36
#: What OUTWARD is to float32, where a series' level is put together with its shape in float64.
LEVEL_OUTWARD = 1 + 4 * SPECTRUM_ERROR

#: The share of a histogram's cell by which an interval is widened when its cell is found by arithmetic.
CELL_GUARD = 1e-6
