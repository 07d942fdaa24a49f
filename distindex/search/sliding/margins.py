"""How far the bounds on sliding windows are widened for their own rounding; see docs/rounding.md."""

from distindex.search.margins import EPSILON, FLOAT32_ROUNDING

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
#: A correlation with more doubt than this says nothing, and the window may even be flat.
MOST_DOUBT = 0.25
#: No piece is scaled by a smaller deviation, since the squares that give it may have underflowed.
LEAST_UNIT = 1e-145
