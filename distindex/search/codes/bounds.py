"""Lower and upper bounds on Euclidean distance from int8 codes, and the coding of queries for them.

Take a series as the vector (decoded coefficients so far, rest), where the *rest* is the norm of the later
ones, and the query likewise. The true distance is at least the distance between these two, and at most that
with one rest negated, give or take both quantisation errors. Squared, either is

    square + query's square - 2 dot ∓ 2 rest x query's rest

A query is quantised to int8 twice. The *coarse* code alone prunes. With the *fine* code of the first one's
residual, the query's error all but vanishes. A stage is rotated and quantised only once some tile gets that
far.
"""

from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.bases import Basis
from distindex.search.codes.products import OFFSET, dots, query_limit
from distindex.search.codes.tiles import CODES, ERROR, LEAD, REST, SCALE, SQUARE, Codes, record_at
from distindex.search.margins import (
    CANCELLATION,
    CLAMP,
    FAR,
    LEVEL_OUTWARD,
    OUTWARD,
    QUERY_ROTATION_ERROR,
    REST_ERROR,
    ROTATION_ERROR,
    SPECTRUM_ERROR,
    TINY,
    UNDERFLOW,
)
from distindex.search.simd import LANES, larger, load, prefetch, root, smaller, zeros

_FINITE = {"reassoc", "contract", "nnan", "nsz"}

#: A query's terms for one stage, by its coarse code or by both.
TERMS = np.dtype(
    [
        ("step", np.float32),  # twice what one unit of the code stands for
        ("correction", np.int32),  # as `dots` takes it
        ("square", np.float32),  # the squared norm of the decoded coefficients so far, plus rest²
        ("error", np.float32),  # at least the norm of all rounding so far
        ("twice_rest", np.float32),
    ]
)
COARSE, FINE = range(2)
# The entries of `QueryCodes.sums`, which run on from stage to stage. Up to _WHOLE they are squared norms.
_KEPT = 0  # of what the coarse code decodes to; the next entry is with the fine code too
_LOST = 2  # of its residual; likewise
_SEEN = 4  # of the coefficients so far
_WHOLE = 5  # of all the coefficients
_SLACK = 6  # how far the coefficients may be off before they are rounded
_LEVEL = 7  # in the series' own units, as is the next
_LEVEL_SLACK = 8
#: `_rotate` fetches its rows this far ahead, this many floats at a time.
_ROWS_AHEAD = 8
_PREFETCHED = 256
#: Only a series that was clamped has a square as large as this.
_CLAMPED_SQUARE = (CLAMP / 2) ** 2
#: Times any excess over that, this overflows float32.
_OVERFLOWING = 2.0**100


class QueryCodes(NamedTuple):
    """A batch of queries, coded in one shard's basis. The first ``ready[query]`` stages are filled in."""

    centered: np.ndarray  # float64[query, length]
    lead: np.ndarray  # float32[query, LEAD + 2]: leading coefficients, the others' norm, the margin
    rounded: np.ndarray  # int8: stage after stage, each [(coarse, fine), query, coefficient]
    terms: np.ndarray  # TERMS[stage, (coarse, fine), query]
    sums: np.ndarray  # float64[query, 9]
    ready: np.ndarray  # int64[query]
    scratch: np.ndarray  # float64[2, coefficient]


@kernel(allocates=False, forceinline=True)
def rounded_at(count: int, low: int, high: int, code: int, q: int) -> int:
    """Return where `QueryCodes.rounded`, for `count` queries, has one's COARSE or FINE code of a stage."""
    return 2 * count * low + (code * count + q) * (high - low)


# Coding queries


@kernel(fastmath={"reassoc", "contract"})
def encode_queries(spectra: np.ndarray, queries: np.ndarray, basis: Basis, ends: np.ndarray) -> QueryCodes:
    """Centre the rows `queries` of `spectra` in a shard's basis, and code their first stage."""
    count = len(queries)
    stages = len(ends) - 1
    qcodes = QueryCodes(
        np.empty((count, spectra.shape[1])),
        np.empty((count, LEAD + 2), np.float32),
        np.empty(2 * count * ends[-1], np.int8),
        np.empty((stages, 2, count), TERMS),
        np.zeros((count, 9)),
        np.zeros(count, np.int64),
        np.empty((2, ends[-1])),
    )
    shape = np.empty(len(basis.flat))
    for q in range(count):
        given = spectra[queries[q]]
        size = 0.0
        for j in range(len(given)):
            size += given[j] * given[j]
        # What the float64 spectra of both sides may be off by.
        spectra_slack = np.sqrt(size) * 2 * SPECTRUM_ERROR + UNDERFLOW
        if len(basis.flat):
            qcodes.sums[q, _LEVEL] = _take_level_off(given, basis.flat, shape)
            qcodes.sums[q, _LEVEL_SLACK] = spectra_slack
            given = shape
        vector = qcodes.centered[q]
        whole = 0.0
        for j in range(len(given)):
            vector[j] = (given[np.uint64(basis.order[j])] - basis.center[j]) * basis.unit
            whole += vector[j] * vector[j]
        slack = spectra_slack * basis.unit + np.sqrt(whole) * QUERY_ROTATION_ERROR + TINY
        if whole > FAR * FAR:  # put the query at the centre, and count its distance from there as error
            vector[:] = 0
            slack += np.sqrt(whole)
            whole = 0.0
        qcodes.sums[q, _WHOLE] = whole
        qcodes.sums[q, _SLACK] = slack
        add_stage(qcodes, basis, ends, q)
    return qcodes


@kernel(allocates=False)
def _take_level_off(spectrum: np.ndarray, flat: np.ndarray, shape: np.ndarray) -> float:
    level = 0.0
    for j in range(len(flat)):
        level += spectrum[j] * flat[j]
    for j in range(len(flat)):
        shape[j] = spectrum[j] - level * flat[j]
    return level


@kernel(allocates=False, fastmath=_FINITE)
def add_stage(qcodes: QueryCodes, basis: Basis, ends: np.ndarray, q: int) -> None:
    """Rotate and quantise the next stage of query `q`."""
    stage = qcodes.ready[q]
    vector = qcodes.centered[q]
    sums = qcodes.sums[q]
    low, high = ends[stage], ends[stage + 1]
    values = qcodes.scratch[0, : high - low]
    left = qcodes.scratch[1]
    given = vector[low:high]
    for j in range(len(values)):
        values[j] = given[j] if j < len(given) else 0.0
    _rotate(basis.rotation[low:high], vector, values)
    peak = seen = 0.0
    for j in range(len(values)):
        left[j] = values[j]
        peak = max(peak, abs(values[j]))
        seen += values[j] ** 2
    sums[_SEEN] += seen
    # The rest comes from a difference of squares, which the float32 rotation moves by `square_error`.
    rest = rest_error = 0.0
    if high < len(vector):
        square_error = sums[_WHOLE] * REST_ERROR + TINY * TINY
        rest = np.float64(np.float32(np.sqrt(max(sums[_WHOLE] - sums[_SEEN], 0.0))))
        rest_error = square_error / max(rest, np.sqrt(square_error))
    if stage == 0:
        for j in range(LEAD):
            qcodes.lead[q, j] = values[j]
        qcodes.lead[q, LEAD] = rest
        qcodes.lead[q, LEAD + 1] = (sums[_SLACK] + rest_error) * OUTWARD
    step = np.float64(np.float32(max(peak / query_limit(), 1e-30)))
    for code in range(2):
        at = rounded_at(len(qcodes.ready), low, high, code, q)
        total, kept, lost = _round(values, left, step, qcodes.rounded[at:])
        sums[_KEPT + code] += kept
        sums[_LOST + code] += lost
        # The filter charges all cancellation to the query: a series' square is at most twice the query's
        # plus twice their squared distance, and OUTWARD covers the second part.
        charge = 3 * CANCELLATION if code == COARSE else 0.0
        terms = qcodes.terms[stage, code, q]
        terms["step"] = 2 * step
        terms["correction"] = -OFFSET * total
        terms["square"] = (sums[_KEPT + code] + rest * rest) * (1 - charge)
        terms["error"] = (np.sqrt(sums[_LOST + code]) + rest_error + sums[_SLACK]) * OUTWARD
        terms["twice_rest"] = 2 * rest
        step /= 2 * (query_limit() + 1)  # a power of two, under which the fine code spans one coarse step
    qcodes.ready[q] = stage + 1


@kernel(allocates=False, fastmath=_FINITE)
def _rotate(rotation: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """``out = rotation @ vector`` in float64, four rows at a time so that the sums overlap."""
    for j in range(0, len(rotation), 4):
        for at in range(0, 4 * rotation.shape[1], _PREFETCHED):  # a lone query finds the matrix cold
            prefetch(rotation, (j + _ROWS_AHEAD) * rotation.shape[1] + at)
        last = len(rotation) - 1
        second, third, fourth = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a = b = c = d = 0.0
        for i in range(rotation.shape[1]):
            a, b = a + rotation[j, i] * vector[i], b + rotation[second, i] * vector[i]
            c, d = c + rotation[third, i] * vector[i], d + rotation[fourth, i] * vector[i]
        out[j], out[second], out[third], out[fourth] = a, b, c, d


@kernel(allocates=False, fastmath=_FINITE | {"arcp"})
def _round(values: np.ndarray, left: np.ndarray, step: float, out: np.ndarray) -> tuple[int, float, float]:
    """Quantise the residual `left` of `values` to multiples of `step`, and subtract that from it.

    Returns the sum of the codes, and the squared norms of all that is decoded and of the new residual.
    """
    total = kept = lost = 0.0
    for j in range(len(values)):
        code = min(max(np.rint(left[j] / step), -query_limit()), query_limit())
        out[j] = np.int32(code)
        left[j] -= code * step
        total += code
        kept += (values[j] - left[j]) ** 2
        lost += left[j] ** 2
    return int(total), kept, lost


# Bounds on the series of a tile


@kernel(allocates=False, forceinline=True)
def two_code_dot(codes: Codes, qcodes: QueryCodes, stage: int, tile: int, ahead: int) -> Any:
    """Return twice a stage's dot products, by both codes of a lone query, and prefetch tile `ahead`."""
    at = record_at(codes, stage, tile)
    later = record_at(codes, stage, ahead)
    low, high = codes.ends[stage], codes.ends[stage + 1]
    coarse, fine = qcodes.terms[stage, COARSE, 0], qcodes.terms[stage, FINE, 0]
    starts = (rounded_at(1, low, high, COARSE, 0), rounded_at(1, low, high, FINE, 0))
    corrections = (coarse["correction"], fine["correction"])
    prefetch(codes.data, later)
    products = dots(codes.data, at + CODES, later + CODES, high - low, qcodes.rounded, starts, corrections)
    return (products[COARSE] * coarse["step"] + products[FINE] * fine["step"]) * load(codes.data, at + SCALE)


@kernel(allocates=False, forceinline=True)
def fine_dot(codes: Codes, qcodes: QueryCodes, q: int, stage: int, tile: int) -> Any:
    """Return what a query's fine code adds to twice a stage's dot products."""
    at = record_at(codes, stage, tile)
    low, high = codes.ends[stage], codes.ends[stage + 1]
    terms = qcodes.terms[stage, FINE, q]
    start = rounded_at(len(qcodes.ready), low, high, FINE, q)
    (products,) = dots(
        codes.data, at + CODES, None, high - low, qcodes.rounded, (start,), (terms["correction"],)
    )
    return products * (load(codes.data, at + SCALE) * terms["step"])


@kernel(allocates=False, forceinline=True)
def intervals(
    codes: Codes, qcodes: QueryCodes, q: int, stage: int, tile: int, products: Any
) -> tuple[Any, Any, Any]:
    """Return lower bounds, squared estimates and upper bounds in shard units, from both codes' products."""
    at = record_at(codes, stage, tile)
    terms = qcodes.terms[stage, FINE, q]
    squares = load(codes.data, at + SQUARE) + terms["square"]
    middle = squares - products
    spread = load(codes.data, at + REST) * terms["twice_rest"] + squares * (2 * CANCELLATION)
    error = load(codes.data, at + ERROR) + terms["error"]
    lower = root(larger(middle - spread, 0.0)) * (1 / OUTWARD) - error
    infinite_if_clamped = larger(load(codes.data, at + SQUARE) - _CLAMPED_SQUARE, 0.0) * _OVERFLOWING
    upper = root(larger(middle + spread, 0.0)) * OUTWARD + error + infinite_if_clamped
    return larger(lower, 0.0), larger(middle, 0.0), upper


@kernel(allocates=False, forceinline=True)
def level_gap(codes: Codes, qcodes: QueryCodes, q: int, position: int) -> float:
    return abs(codes.levels[position] - qcodes.sums[q, _LEVEL])


@kernel(allocates=False)
def with_level(
    codes: Codes, qcodes: QueryCodes, q: int, position: int, lower: float, upper: float
) -> tuple[float, float]:
    """Turn bounds on the distance between shapes into bounds on that between the series, in their units."""
    gap = level_gap(codes, qcodes, q, position)
    slack = qcodes.sums[q, _LEVEL_SLACK]
    return np.hypot(lower, max(gap - slack, 0.0)) / LEVEL_OUTWARD, np.hypot(
        upper, gap + slack
    ) * LEVEL_OUTWARD


# Bounds on the boxes of tiles


@kernel(allocates=False, forceinline=True)
def box_gaps(codes: Codes, qcodes: QueryCodes, q: int, group: int) -> Any:
    """Return the squared distance from a query to the boxes of 64 consecutive tiles."""
    at = group * (LEAD + 1) * 2 * LANES
    total = zeros()
    for j in range(LEAD + 1):
        least, most = load(codes.boxes, at + 2 * j * LANES), load(codes.boxes, at + (2 * j + 1) * LANES)
        gap = smaller(larger(least, qcodes.lead[q, j]), most) - qcodes.lead[q, j]
        total = total + gap * gap
    return total


@kernel(allocates=False, forceinline=True)
def box_limit(qcodes: QueryCodes, q: int, bsf: float) -> float:
    """Return the squared gap beyond which a box holds nothing within `bsf`.

    Boxes enclose coefficients that carry a rotation error, in proportion to a norm that is at most the
    query's plus the distance.
    """
    allowance = ROTATION_ERROR * (np.sqrt(qcodes.sums[q, _WHOLE]) + bsf) + qcodes.lead[q, LEAD + 1]
    return ((bsf + allowance) * OUTWARD) ** 2


@kernel(allocates=False, forceinline=True)
def box_lower(qcodes: QueryCodes, q: int, gaps: Any) -> Any:
    """Return the lower bounds, in shard units, that squared `box_gaps` give. It inverts `box_limit`."""
    allowance = (ROTATION_ERROR * np.sqrt(qcodes.sums[q, _WHOLE]) + qcodes.lead[q, LEAD + 1]) * OUTWARD
    return (root(gaps) * (1 / OUTWARD**2) - allowance) * (1 / (1 + ROTATION_ERROR) / OUTWARD**2)
