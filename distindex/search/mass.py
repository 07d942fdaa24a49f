"""Euclidean search among the sliding windows of signals, at any length and with no index, after MASS.

As in Mueen's Algorithm for Similarity Search, an FFT gives the dot product of the query with every window,
and running sums give each window's mean and *scatter*, the sum of its squared deviations. Here both run in
float32 SIMD, and their rounding errors turn each distance into a lower and an upper bound.

Runs of windows are cut into *pieces*, which fill the 32 columns of a *panel* end to end, and all columns are
processed side by side. Each piece is centred and scaled by itself before it becomes float32, so neither its
offset and magnitude nor its neighbours' cost it precision. `bsf` is the best-so-far distance.

A query may have NaN at points that are left out. It is 0 there in the products, and the running sums go over
each run of its known points.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CandidateBounds, offer
from distindex.search.distances import AS_IS, Z_NORMALISED, Normalization, mode_of
from distindex.search.margins import (
    FINISHING_ERROR,
    LARGEST_FLOAT,
    LEAST_UNIT,
    MAX_CORRELATION_ERROR,
    MEAN_ERROR,
    PRODUCT_ERROR,
    PRODUCT_ERROR_PER_PASS,
    SCATTER_ERROR,
    SQUARE_ERROR,
    UNDERFLOW,
)
from distindex.search.moments import ADMITTED, RULED_OUT, verdict
from distindex.search.simd import (
    COLUMNS,
    SIDE,
    aligned_empty,
    load_row,
    store_row,
    transpose,
    widened,
)
from distindex.search.sliding_products import correlate, fft_passes, query_spectrum, twiddles
from distindex.search.windows import count_windows, kernel_view

#: Bounds are *loose* if the lower square is under this share of the upper. That happens where a window is
#: flat, or far quieter than its piece, as beside a spike. In a piece of their own their bounds are tight.
_LOOSE = 0.9
#: How many times windows with loose bounds are scanned again.
RETRIES = 3
#: The kernel returns to Python once it has found this many windows.
_BATCH = 1 << 16


#: Stands in for a scatter that came out as zero or less, and makes any correlation unknown.
_LEAST_SCATTER = np.float32(1e-30)


#: A point of a piece is ``origin + shift + unit * x``. Its x have mean 0 and a mean square of at most 1.
_PIECE = np.dtype(
    [
        ("address", np.int64),  # of its first window
        ("starts", np.int64),  # how many windows it has at a stride of 1
        ("column", np.int64),
        ("top", np.int64),  # where in the column it begins
        ("origin", np.float64),  # its first point
        ("shift", np.float64),
        ("unit", np.float64),
        ("flat", np.bool_),  # all its points are equal
    ],
    align=True,
)


class _FftPanel(NamedTuple):
    """The working buffers. What belongs to a window is at the place of its first point."""

    pieces: np.ndarray  # PIECE
    columns: np.ndarray  # float32[column, place]: the points, and then each window's product with the query
    scatters: np.ndarray  # float32[column, place]: the sum of its squared differences from its mean
    means: np.ndarray  # float32[column, place]; filled only on request
    rows: np.ndarray  # float32[place, column]: `columns`, transposed
    recent: np.ndarray  # float32[2 * SIDE, column]: scatters and means that wait to be transposed


class MassQuery(NamedTuple):
    """A prepared query, as ``origin + shift + spread * shape`` with a shape of mean 0 and norm 1."""

    length: int
    known: np.ndarray  # int64[run, (first, stop)]: its points that are not NaN
    size: int  # how many those are
    mode: int
    origin: float
    shift: float
    spread: float
    energy: float  # the sum of its squares
    table: np.ndarray  # the FFT's twiddles
    factors: np.ndarray  # the `query_spectrum` of the shape
    product_error: float  # in a piece's units, like the next
    scatter_error: float
    has_limits: bool = False
    limits: tuple[float, float, float, float] = (-np.inf, np.inf, 0.0, np.inf)  # as `verdict` takes them
    mean: float = 0.0  # of the raw query, for the limits


class _MassOutput(NamedTuple):
    """The buffers that the kernel writes to: windows that are not pruned, and runs to scan again."""

    near: CandidateBounds
    loose: np.ndarray  # int64[run, (first, stop)]
    counts: np.ndarray  # int64[2]: how much of each of those is filled
    squares: np.ndarray  # float64[(lower, upper), window of the piece at hand]


class _MassThreshold(NamedTuple):
    stride: int
    limit: float
    heap: np.ndarray
    loose: float  # _LOOSE, or minus infinity to take any bounds


# The scan


def make_mass_query(query: np.ndarray, normalize: Normalization) -> MassQuery:
    """Transform a prepared query for `mass_scan`. The last few are cached, since every shard asks."""
    return _cached_query(np.asarray(query, np.float64).tobytes(), mode_of(normalize))


@lru_cache(maxsize=16)
def _cached_query(data: bytes, mode: int) -> MassQuery:
    whole = np.frombuffer(data)
    is_known = ~np.isnan(whole)
    known = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)
    query = whole[is_known]
    height = _column_height(len(whole))
    shape = query - query[0]
    shift = float(shape.mean())
    shape -= shift
    spread = float(np.abs(shape).max())
    if spread:
        shape /= spread  # first, so that no square underflows
        norm = float(np.sqrt(np.square(shape).sum()))
        shape /= norm
        spread *= norm
    spaced = np.zeros(len(whole))
    spaced[is_known] = shape
    return MassQuery(
        length=len(whole),
        known=known,
        size=len(query),
        mode=mode,
        origin=float(query[0]),
        shift=shift,
        spread=spread,
        energy=float(np.square(query).sum()),
        table=twiddles(height),
        factors=query_spectrum(spaced, height),
        product_error=(PRODUCT_ERROR + PRODUCT_ERROR_PER_PASS * fft_passes(height)) * (2 * height) ** 0.5,
        scatter_error=SCATTER_ERROR * height**2 * len(known),
    )


def mass_scan(
    values: np.ndarray, runs: np.ndarray, stride: int, query: MassQuery, limit: float, heap: np.ndarray
) -> Iterator[CandidateBounds]:
    """Yield every window of `runs` that may be within the best-so-far, once, in batches and in any order.

    The best-so-far is `limit`, or the top of `heap` if that is less. The heap is one of `Thresholds`, perhaps
    of no entries, and is offered the upper bound of every window that is yielded. No window may hold a NaN.
    One that the query's limits may rule out has no upper bound.
    """
    if not len(runs):
        return
    values = kernel_view(values)
    height = len(query.factors)
    panel = _empty_panel(height, query.length)
    capacity = min(_BATCH + COLUMNS * height, count_windows(runs, stride))
    found = _MassOutput(
        near=CandidateBounds(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity)),
        loose=np.empty((capacity, 2), np.int64),
        counts=np.empty(2, np.int64),
        squares=np.empty((2, height)),
    )
    waiting = [(np.array(runs, np.int64, order="C"), RETRIES)]
    while waiting:
        runs, retries = waiting.pop()
        threshold = _MassThreshold(int(stride), float(limit), heap, _LOOSE if retries else -np.inf)
        found.counts[:] = 0
        done = _search_runs(values, runs, panel, query, threshold, found)
        near, loose = found.counts.tolist()
        if done < len(runs):
            waiting.append((runs[done:], retries))
        if loose:
            waiting.append((found.loose[:loose].copy(), retries - 1))
        if near:
            yield CandidateBounds(*(part[:near].copy() for part in found.near))


@kernel(allocates=False)
def _search_runs(
    values: np.ndarray,
    runs: np.ndarray,
    panel: _FftPanel,
    query: MassQuery,
    threshold: _MassThreshold,
    found: _MassOutput,
) -> int:
    """Consume runs from the front until a batch of windows is found, and return how many are used up."""
    done = 0
    while done < len(runs) and found.counts[0] + found.counts[1] < _BATCH:
        pieces, spent = _fill_panel(panel, values, runs[done:], query.length, threshold.stride)
        done += spent
        upcoming = runs[done, 0] if done < len(runs) else len(values)
        ahead = values[upcoming : upcoming + panel.rows.size].view(np.uint8)
        _compute_sums(panel, query, ahead)
        _search_panel(panel, pieces, query, threshold, found)
    return done


@kernel(allocates=False)
def _search_panel(
    panel: _FftPanel, pieces: int, query: MassQuery, threshold: _MassThreshold, found: _MassOutput
) -> None:
    for number in range(pieces):
        piece = panel.pieces[number]
        if query.mode != Z_NORMALISED:
            _raw_squares(panel, piece, query, found.squares[0], found.squares[1])
            if _are_all_beyond(panel, piece, query, found.squares[0], _squared_bsf(threshold)):
                continue
        elif _can_prune_piece(panel, piece, query, _squared_bsf(threshold)):
            continue
        else:
            _normalised_squares(panel, piece, query, found.squares[0], found.squares[1])
        if query.has_limits:
            _apply_limits(panel, piece, query, found.squares[0], found.squares[1])
        _collect(piece, query.length, threshold, found)


@kernel(allocates=False, forceinline=True)
def _collect(piece: np.void, length: int, threshold: _MassThreshold, found: _MassOutput) -> None:
    """Output the piece's windows whose lower bounds are within the best-so-far."""
    bsf = _squared_bsf(threshold)
    near = found.counts[0]
    loose = found.counts[1]
    for i in range(0, piece["starts"], threshold.stride):
        lower = found.squares[0, np.uint64(i)]
        if lower > bsf:
            continue
        upper = found.squares[1, i]
        address = piece["address"] + i
        if lower < threshold.loose * upper:
            # Only windows that overlap may share a run, since a NaN could lie between others.
            follows = loose > 0 and found.loose[loose - 1, 1] - 1 + threshold.stride == address
            if not (follows and threshold.stride < length):
                found.loose[loose, 0] = address
                loose += 1
            found.loose[loose - 1, 1] = address + 1
            continue
        found.near.addresses[near] = address
        found.near.lower[near] = np.sqrt(max(lower, 0.0))
        found.near.upper[near] = np.sqrt(upper)
        offer(threshold.heap, found.near.upper[near])
        bsf = _squared_bsf(threshold)
        near += 1
    found.counts[0] = near
    found.counts[1] = loose


@kernel(allocates=False, forceinline=True)
def _squared_bsf(threshold: _MassThreshold) -> float:
    bsf = min(threshold.limit, threshold.heap[0]) if len(threshold.heap) else threshold.limit
    return min(bsf * bsf * (1 + SQUARE_ERROR), LARGEST_FLOAT)


# Panels and running sums


def _column_height(length: int) -> int:
    """Return a power of 4: tall enough that most points begin a window, and short enough for the cache."""
    height = 1024
    while height < 3 * length:
        height *= 4
    return height


def _empty_panel(height: int, length: int) -> _FftPanel:
    """Allocate a panel with columns of `height` points, for windows of `length`."""
    pitch = height + 3 * SIDE  # at a power of two, all the columns would compete for the same cache sets
    matrices = aligned_empty((4, COLUMNS, pitch), np.float32)
    rows = matrices[3].reshape(pitch, COLUMNS)
    return _FftPanel(
        pieces=np.empty(COLUMNS * (height // length), _PIECE),
        columns=matrices[0],
        scatters=matrices[1],
        means=matrices[2],
        rows=rows[:height],
        recent=rows[height : height + 2 * SIDE],
    )


@kernel(allocates=False)
def _fill_panel(
    panel: _FftPanel, values: np.ndarray, runs: np.ndarray, length: int, stride: int
) -> tuple[int, int]:
    """Move windows from the front of `runs` into the panel. Return the numbers of pieces and used-up runs."""
    height = len(panel.rows)
    count = 0
    spent = 0
    for column in range(COLUMNS):
        top = 0
        while spent < len(runs) and top + length <= height:
            first = runs[spent, 0]
            last = min(runs[spent, 1] - 1 - first, height - top - length) // stride * stride
            piece = panel.pieces[count]
            piece["address"] = first
            piece["starts"] = last + 1
            piece["column"] = column
            piece["top"] = top
            _standardise(values[first : first + last + length], piece, panel.columns[column, top:])
            count += 1
            top += last + length
            runs[spent, 0] = first + last + stride
            if runs[spent, 0] >= runs[spent, 1]:
                spent += 1
        rest = panel.columns[column, top:height]
        for i in range(len(rest)):
            rest[i] = 0
    return count, spent


@kernel(allocates=False)
def _standardise(points: np.ndarray, piece: np.void, scaled: np.ndarray) -> None:
    origin = np.float64(points[0])
    total = 0.0
    squares = 0.0
    for i in range(len(points)):
        difference = np.float64(points[i]) - origin
        total = _add(total, difference)
        squares = _add(squares, difference * difference)
    shift = total / len(points)
    unit = np.sqrt(max(squares / len(points) - shift * shift, LEAST_UNIT**2))
    scale = 1 / unit
    changes = 0
    for i in range(len(points)):
        scaled[i] = (np.float64(points[i]) - origin - shift) * scale
    if squares == 0:
        for i in range(len(points)):
            changes += np.float64(points[i]) != origin
    piece["origin"] = origin
    piece["shift"] = shift
    piece["unit"] = unit
    piece["flat"] = squares == 0 and changes == 0


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _add(total: float, term: float) -> float:
    """An addition that may be reordered with others of its kind, and so be vectorised."""
    return total + term


@kernel(allocates=False)
def _compute_sums(panel: _FftPanel, query: MassQuery, ahead: np.ndarray) -> None:
    """Compute the product, the scatter and perhaps the mean of every window of a filled panel.

    `ahead` are the bytes that the next panel is likely to be filled from.
    """
    for top in range(0, len(panel.rows), SIDE):
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.columns, column, top, panel.rows, top, column)
    _running_sums(panel, query, query.mode != Z_NORMALISED or _has_shift(query))
    correlate(panel.rows, query.table, query.factors, ahead)
    for top in range(0, len(panel.rows) - query.length + 1, SIDE):
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.rows, top, column, panel.columns, column, top)


@kernel(allocates=False)
def _running_sums(panel: _FftPanel, query: MassQuery, with_means: bool) -> None:
    rows = panel.rows
    known = query.known
    share = 1 / query.size
    total = squares = widened(load_row(rows, 0)) * 0.0
    for run in range(len(known)):
        for place in range(known[run, 0], known[run, 1]):
            entering = widened(load_row(rows, place))
            total = total + entering
            squares = squares + entering * entering
    starts = len(rows) - query.length + 1
    for top in range(0, starts, SIDE):
        for line in range(min(SIDE, starts - top)):
            mean = total * share
            store_row(panel.recent, line, squares - total * mean)
            if with_means:
                store_row(panel.recent, SIDE + line, mean)
            for run in range(len(known)):  # the last step reads a row past the end, and is never used
                leaving = widened(load_row(rows, top + line + known[run, 0]))
                entering = widened(load_row(rows, top + line + known[run, 1]))
                rise = entering - leaving
                total = total + rise
                squares = squares + rise * (entering + leaving)
        for column in range(0, COLUMNS, SIDE):
            transpose(panel.recent, 0, column, panel.scatters, column, top)
            if with_means:
                transpose(panel.recent, SIDE, column, panel.means, column, top)


# Bounds on squared distances


@kernel(allocates=False, forceinline=True)
def _definition_error(panel: _FftPanel, piece: np.void) -> float:
    """Return how far the definition's own mean of a window can be off, in the signal's units."""
    return MEAN_ERROR * (abs(piece["origin"]) + 2 * np.sqrt(len(panel.rows)) * piece["unit"])


@kernel(allocates=False, forceinline=True)
def _correlation_error(panel: _FftPanel, piece: np.void, query: MassQuery) -> float:
    """Return how far a window's correlation can be off, times the root of its scatter."""
    definition = 2 * _definition_error(panel, piece) / piece["unit"] * np.sqrt(query.size)
    return query.product_error + np.sqrt(query.scatter_error) + definition


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _can_prune_piece(panel: _FftPanel, piece: np.void, query: MassQuery, bsf: float) -> bool:
    """Return whether every z-normalised window of the piece has a squared distance above `bsf`, a square.

    This is `_normalised_squares` solved for the correlation and squared, which needs no root or division. A
    window that the limits rule out counts as above.
    """
    slope = 2 * np.sqrt(query.size * query.energy)
    needed = ((query.energy + query.size) * (1 - SQUARE_ERROR) - bsf) / slope - FINISHING_ERROR
    if not (0 < needed < 1 or query.has_limits):
        return False
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    margin = np.float32(_correlation_error(panel, piece, query) / MAX_CORRELATION_ERROR)
    share = np.float32(needed * needed if 0 < needed < 1 else 0.0)
    beyond = True
    if query.has_limits:
        means = panel.means[piece["column"], piece["top"] :]
        ranges = _possible_ranges(panel, piece, query)
        for i in range(piece["starts"]):
            product = max(products[i], np.float32(0)) + margin
            is_out = _is_outside(means[i], scatters[i], ranges)
            beyond &= is_out | (product * product < share * max(scatters[i], np.float32(0)))
        return beyond
    for i in range(piece["starts"]):
        product = max(products[i], np.float32(0)) + margin
        beyond &= product * product < share * scatters[i]
    return beyond


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _normalised_squares(
    panel: _FftPanel, piece: np.void, query: MassQuery, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Write bounds on the squared distances to the piece's windows, z-normalised."""
    if piece["flat"]:
        for i in range(piece["starts"]):
            lower[i] = query.energy * (1 - SQUARE_ERROR)
            upper[i] = query.energy * (1 + SQUARE_ERROR)
        return
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    scaled_error = np.float32(_correlation_error(panel, piece, query))
    middle = query.energy + query.size
    slope = 2 * np.sqrt(query.size * query.energy)
    # Under 1 only if rounding left the query with a mean.
    cosine = np.float32(query.spread / np.sqrt(query.energy) if query.energy else 0.0)
    for i in range(piece["starts"]):
        inverse = np.float32(1) / np.sqrt(max(scatters[i], _LEAST_SCATTER))
        correlation = products[i] * inverse * cosine
        error = scaled_error * inverse + np.float32(FINISHING_ERROR)
        known = error < np.float32(MAX_CORRELATION_ERROR)
        lower[i] = middle * (1 - SQUARE_ERROR) - slope * (correlation + error) if known else 0.0
        upper[i] = middle * (1 + SQUARE_ERROR) - slope * (correlation - error if known else np.float32(-1))


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _raw_squares(
    panel: _FftPanel, piece: np.void, query: MassQuery, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Write bounds on the squared distances to the piece's windows, centred or as they are."""
    products = panel.columns[piece["column"], piece["top"] :]
    scatters = panel.scatters[piece["column"], piece["top"] :]
    means = panel.means[piece["column"], piece["top"] :]
    height = len(panel.rows)
    unit = piece["unit"]
    spread = query.spread
    level = (piece["origin"] - query.origin) + (piece["shift"] - query.shift)
    mean_error = unit * FINISHING_ERROR * np.sqrt(height / query.size)
    level_unit = unit
    if query.mode != AS_IS:  # both sides are left with only the rounding of their means
        level = query.origin + query.shift
        mean_error = _definition_error(panel, piece) + MEAN_ERROR * spread
        level_unit = 0.0
    shape_error = (
        unit * unit * (query.scatter_error + FINISHING_ERROR * height)
        + 2 * unit * spread * query.product_error
        + SQUARE_ERROR * spread * spread
    )
    for i in range(piece["starts"]):
        shapes = unit * (unit * scatters[i] - 2 * spread * products[i]) + spread * spread
        gap = abs(level + level_unit * means[i])
        least = max(gap - mean_error, 0.0)
        most = gap + mean_error
        lower[i] = shapes - shape_error + query.size * (1 - SQUARE_ERROR) * least * least
        upper[i] = shapes + shape_error + query.size * (1 + SQUARE_ERROR) * most * most


@kernel(allocates=False, forceinline=True)
def _are_all_beyond(
    panel: _FftPanel, piece: np.void, query: MassQuery, lower: np.ndarray, bsf: float
) -> bool:
    """Return whether every window of the piece has a `lower` square above `bsf`, or is ruled out."""
    scatters = panel.scatters[piece["column"], piece["top"] :]
    means = panel.means[piece["column"], piece["top"] :]
    ranges = _possible_ranges(panel, piece, query)
    beyond = True
    for i in range(piece["starts"]):
        beyond &= (lower[i] > bsf) | _is_outside(means[i], scatters[i], ranges)
    return beyond


# Limits of size and level


@kernel(allocates=False, forceinline=True)
def _has_shift(query: MassQuery) -> bool:
    return query.limits[1] < np.inf


@kernel(allocates=False, forceinline=True)
def _moment_errors(panel: _FftPanel, piece: np.void, query: MassQuery) -> tuple[float, float, float]:
    """Return the errors of a window's mean and variance, and the definition's, in the signal's units."""
    height = len(panel.rows)
    unit = piece["unit"]
    mean_error = unit * FINISHING_ERROR * np.sqrt(height / query.size)
    variance_error = unit * unit / query.size * (query.scatter_error + FINISHING_ERROR * height)
    return (
        mean_error,
        variance_error,
        2 * _definition_error(panel, piece) + MEAN_ERROR * abs(query.mean) + UNDERFLOW,
    )


@kernel(allocates=False, forceinline=True)
def _possible_ranges(panel: _FftPanel, piece: np.void, query: MassQuery) -> tuple[Any, Any, Any, Any]:
    """Return the least and greatest mean, and scatter, that the panel can hold for an admitted window."""
    mean_error, variance_error, slack = _moment_errors(panel, piece, query)
    least_gap, most_gap, least, most = query.limits
    level = (piece["origin"] - query.mean) + piece["shift"]
    unit = piece["unit"]
    return (
        np.float32((least_gap - level - mean_error - slack) / unit),
        np.float32((most_gap - level + mean_error + slack) / unit),
        np.float32((max(least - slack, 0.0) ** 2 - variance_error) / unit / unit * query.size),
        np.float32(((most + slack) ** 2 + variance_error) / unit / unit * query.size),
    )


@kernel(allocates=False, forceinline=True)
def _is_outside(mean: float, scatter: float, ranges: tuple[Any, Any, Any, Any]) -> bool:
    return (mean < ranges[0]) | (mean > ranges[1]) | (scatter < ranges[2]) | (scatter > ranges[3])


@kernel(allocates=False, forceinline=True, fastmath={"contract"})
def _apply_limits(
    panel: _FftPanel, piece: np.void, query: MassQuery, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Make the lower bound infinite where the limits rule a window out, and the upper where they may."""
    scatters = panel.scatters[piece["column"], piece["top"] :]
    means = panel.means[piece["column"], piece["top"] :]
    mean_error, variance_error, slack = _moment_errors(panel, piece, query)
    level = (piece["origin"] - query.mean) + piece["shift"]
    unit = piece["unit"]
    square_unit = unit * unit / query.size
    has_shift = _has_shift(query)
    for i in range(piece["starts"]):
        gap = level + unit * means[i] if has_shift else 0.0
        found = verdict(gap, mean_error, square_unit * scatters[i], variance_error, slack, query.limits)
        lower[i] = np.inf if found == RULED_OUT else lower[i]
        upper[i] = upper[i] if found == ADMITTED else np.inf
