"""Measure the windows that a pyramid does not prune, and keep the best-so-far that they give.

Those few are measured by direct sums in float64. A piece that would leave too many is *rough*, and is left to
a sweep by the FFT.

A search with an exclusion zone wants matches that stand apart, but a good match is surrounded by windows that
are nearly as good. So its best-so-far rests on *leaders*: good windows whose zones lie inside their runs and
do not overlap. A match can exclude only one of those, so k leaders prove k matches within their distance.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.candidates import CANDIDATE, offer, unlimited
from distindex.search.distances import AS_IS, Z_NORMALISED
from distindex.search.margins import EPSILON, LEAST_ENERGY, MEAN_ERROR, UNDERFLOW
from distindex.search.pyramid import SHORTEST
from distindex.search.pyramid_bounds import (
    GROUP,
    LANES,
    PIECE_GROUPS,
    SOURCE_SHIFT,
    ConeBounds,
    PieceBuffers,
    QueryLevel,
    Shapes,
    array_at,
    bound_groups,
    make_shapes,
    piece_buffers,
    query_level,
)
from distindex.search.simd import first_lane
from distindex.search.windows import kernel_view

#: A window whose scatter or mean is known less well than this, against its own size, is left to the sweep.
_MOST_ERROR = 2.0**-20
#: The place of a leader that there is not.
_NOWHERE = -(2**62)
#: Nanoseconds for a group, roughly: to sweep it; and, with so many more for each block or point, to bound
#: it at the fine level and to measure it.
_SWEEP_COST = 20
_BOUND_COST, _BLOCK_COST = 12, 0.5
_MEASURE_COST, _POINT_COST = 120, 0.35
#: Starting a sweep costs this much, and so much more for each point of the query.
_START_COST, _START_POINT_COST = 150_000, 400
#: The weight of what one piece showed falls by this factor with each later one.
_MEMORY = 0.98


# The best-so-far


class BestSoFar(NamedTuple):
    """One query's threshold on one thread."""

    limit: np.ndarray  # float64[1], which leaders and other threads lower
    heap: np.ndarray  # of `Thresholds`
    leaders: np.ndarray  # float64[k]: their upper bounds, the greatest first; empty if there is no exclusion
    places: np.ndarray  # int64[k]: theirs
    exclusion: int
    runs: np.ndarray  # of places: all that are searched

    @classmethod
    def of(
        cls, limit: np.ndarray, heap: np.ndarray, leaders: int, exclusion: int, runs: np.ndarray
    ) -> "BestSoFar":
        return cls(limit, heap, unlimited(leaders), np.zeros(leaders, np.int64) + _NOWHERE, exclusion, runs)

    def branch(self, heap: np.ndarray) -> "BestSoFar":
        """Return one with the same limit and another heap, which starts from the same leaders."""
        return BestSoFar(self.limit, heap, self.leaders.copy(), self.places.copy(), self.exclusion, self.runs)

    @property
    def distance(self) -> float:
        return float(min(self.limit[0], self.heap[0]) if len(self.heap) else self.limit[0])


@kernel(allocates=False, forceinline=True)
def _distance(best: BestSoFar) -> float:
    return min(best.limit[0], best.heap[0]) if len(best.heap) else best.limit[0]


@kernel(allocates=False)
def _offer_leader(best: BestSoFar, place: int, upper: float) -> None:
    leaders, places = best.leaders, best.places
    if upper >= leaders[0]:
        return
    for at in range(len(leaders)):
        if abs(places[at] - place) <= 2 * best.exclusion and leaders[at] <= upper:
            return
    for at in range(len(leaders)):
        if abs(places[at] - place) <= 2 * best.exclusion:
            for later in range(at, 0, -1):
                leaders[later], places[later] = leaders[later - 1], places[later - 1]
            leaders[0], places[0] = np.inf, _NOWHERE
    at = 0
    while at + 1 < len(leaders) and leaders[at + 1] > upper:
        leaders[at], places[at] = leaders[at + 1], places[at + 1]
        at += 1
    leaders[at], places[at] = upper, place
    if leaders[0] < best.limit[0]:
        best.limit[0] = leaders[0]


@kernel(allocates=False)
def _offer_window(best: BestSoFar, start: int, upper: float) -> None:
    offer(best.heap, upper)
    if not (len(best.leaders) and upper < best.leaders[0]):
        return
    run, above = 0, len(best.runs)
    while run + 1 < above:
        middle = (run + above) // 2
        run, above = (middle, above) if best.runs[middle, 0] <= start else (run, middle)
    if best.runs[run, 0] + best.exclusion <= start < best.runs[run, 1] - best.exclusion:
        _offer_leader(best, start, upper)


@kernel(allocates=False)
def offer_windows(best: BestSoFar, found: np.ndarray) -> None:
    """Offer CANDIDATE records that have not been offered before."""
    for i in range(len(found)):
        _offer_window(best, found[i]["address"], found[i]["upper"])


@kernel(allocates=False)
def offer_leaders(best: BestSoFar, leaders: np.ndarray, places: np.ndarray) -> None:
    """Offer the leaders that another scan for the same query has found."""
    for at in range(len(leaders)):
        _offer_leader(best, places[at], leaders[at])


@kernel(allocates=False)
def drop_excluded(best: BestSoFar, found: np.ndarray) -> int:
    """Of all the candidates of the runs, move those that may be matches to the front, and return how many.

    A leader that is surely the best in its zone is a match, so the others there are not.
    """
    kept = len(found)
    for at in range(len(best.leaders)):
        start = best.places[at]
        is_best = True
        for i in range(kept):
            is_best &= not (
                0 < abs(found[i]["address"] - start) <= best.exclusion
                and found[i]["lower"] <= best.leaders[at]
            )
        count, kept = kept, 0
        for i in range(count):
            is_excluded = is_best and 0 < abs(found[i]["address"] - start) <= best.exclusion
            found[kept] = found[i]
            kept += not is_excluded and found[i]["lower"] <= best.limit[0]
    return kept


# Measuring


@kernel(allocates=False)
def scan_pieces(
    sources: np.ndarray,
    kind: np.ndarray,
    pieces: np.ndarray,
    stride: int,
    query: Shapes,
    coarse: QueryLevel,
    fine: QueryLevel,
    buffers: PieceBuffers,
    bounds: ConeBounds,
    done: int,
    best: BestSoFar,
    points: np.ndarray,
    groups: np.ndarray,
    found: np.ndarray,
    rough: np.ndarray,
) -> tuple[int, int, int, int]:
    """Go through the pieces after the first `done`, while `groups` and `found` have room for another.

    Windows that are not pruned are measured into `found`, as by `measure_groups`. Those that are not
    measured are listed in `groups`, and the numbers of rough pieces in `rough`. Returns how many pieces are
    done, and how much of those three is filled.
    """
    channels, length = query.shapes.shape
    bound_cost = channels * (_BOUND_COST + _BLOCK_COST * fine.blocks)
    measure_cost = channels * (_MEASURE_COST + _POINT_COST * length)
    # A piece may cost more than its sweep would, to avoid starting one, or if others have saved as much.
    reserve = most_reserve = float(_START_COST + _START_POINT_COST * length)
    passed, attempts = 0.0, 1.0  # of the groups that were lately tried at the fine level
    listed = count = swept = 0
    while done < len(pieces) and listed + PIECE_GROUPS <= len(groups):
        piece = pieces[done]
        if count + LANES * PIECE_GROUPS > len(found):
            break
        allowed = channels * _SWEEP_COST * (piece[1] - piece[0] + length) / LANES
        most_tried = (allowed + reserve) / (bound_cost + measure_cost * passed / attempts)
        tried, near = bound_groups(
            sources,
            piece,
            stride,
            query,
            coarse,
            fine,
            buffers,
            bounds.squares[bounds.firsts[done] :],
            _distance(best),
            most_tried,
            groups[listed:],
        )
        passed, attempts = (
            _MEMORY * passed + near,
            _MEMORY * attempts + (tried if tried <= most_tried else 0) + 1,
        )
        if tried > most_tried or near * measure_cost > allowed + reserve:
            rough[swept] = done
            swept += 1
            near = 0
            reserve /= 2
        else:
            saved = allowed - tried * bound_cost - near * measure_cost
            reserve = min(max(reserve + min(saved, saved / 4), 0.0), most_reserve)
        near, more = measure_groups(
            sources, kind, groups[listed : listed + near], query, best, points, found[count:]
        )
        count += more
        listed += near
        done += 1
    return done, listed, count, swept


def compile_scan(kind: str) -> None:
    """Compile `scan_pieces` for values of a type, without the kernels that a search calls before it."""
    query = make_shapes(np.zeros((1, SHORTEST)), np.ones(1), np.zeros(1, np.int64), AS_IS, SHORTEST)
    level = query_level(query, 0, LANES)
    table = np.empty((0, 4), np.int64)
    best = BestSoFar.of(np.empty(1), np.empty(0), 0, 0, table)
    given = (
        table,
        kernel_view(np.empty(0, kind)),
        table,
        1,
        query,
        level,
        level,
        piece_buffers(query, level),
    )
    scratch = (np.empty(0), np.empty(0, GROUP), np.empty(0, CANDIDATE), np.empty(0, np.int64))
    scan_pieces(*given, ConeBounds.empty(0, 0, level), 0, best, *scratch)


@kernel(allocates=False)
def measure_groups(
    sources: np.ndarray,
    kind: np.ndarray,
    groups: np.ndarray,
    query: Shapes,
    best: BestSoFar,
    points: np.ndarray,
    found: np.ndarray,
) -> tuple[int, int]:
    """Measure GROUP records of one channel, and write those within the best-so-far as CANDIDATE records.

    The sources' values have the type of `kind`, and `points` is scratch for a group's. Windows that are in
    doubt, or whose source has no values, are left: their groups move to the front. Returns the numbers of
    those and of the candidates.
    """
    length = query.shapes.shape[1]
    left = count = 0
    for i in range(len(groups)):
        if groups[i]["lower"] > _distance(best):
            continue
        skipped = first_lane(groups[i]["lanes"])
        first, lanes = groups[i]["first"] + skipped, groups[i]["lanes"] >> skipped
        values = sources[first >> SOURCE_SHIFT, 0]
        if values:
            span = 0
            while lanes >> span:
                span += 1
            start = first & (1 << SOURCE_SHIFT) - 1
            own = array_at(values + start * kind.itemsize, (span + length - 1,), kind.dtype)
            origin = np.float64(own[0])
            for j in range(len(own)):
                points[j] = np.float64(own[j]) - origin
            count, lanes = _measure_group(points[: len(own)], origin, first, lanes, query, best, found, count)
        groups[left]["first"], groups[left]["lanes"], groups[left]["lower"] = first, lanes, groups[i]["lower"]
        left += lanes != 0
    return left, count


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _sums(points: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return the sum of some points, and that of their products with as many `others`."""
    total = product = 0.0
    for i in range(len(points)):
        total += points[i]
        product += points[i] * others[i]
    return total, product


@kernel(allocates=False)
def _measure_group(
    points: np.ndarray,
    origin: float,
    first: int,
    lanes: int,
    query: Shapes,
    best: BestSoFar,
    found: np.ndarray,
    count: int,
) -> tuple[int, int]:
    """Append the `lanes` that are within the best-so-far. Return the new count, and the lanes in doubt."""
    length = query.shapes.shape[1]
    own_origin, shift, spread = query.terms[0, 0], query.terms[0, 1], query.terms[0, 2]
    rounding = 4 * (length + 4 * LANES) * EPSILON
    total, square = _sums(points[:length], points)
    energy = square
    for i in range(length, len(points)):
        energy += points[i] * points[i]
    mean_error = (
        0.0 if query.mode == AS_IS else MEAN_ERROR * (abs(origin) + np.sqrt(energy)) * np.sqrt(length)
    )
    for lane in range(len(points) - length + 1):
        if lane:
            entering, leaving = points[lane + length - 1], points[lane - 1]
            total += entering - leaving
            square += entering * entering - leaving * leaving
        if not lanes >> lane & 1:
            continue
        mean = total / length
        scatter = square - total * mean
        scale = 1.0
        if query.mode == Z_NORMALISED:
            if not max(rounding * energy, mean_error * mean_error) + LEAST_ENERGY < _MOST_ERROR * scatter:
                continue
            scale = np.sqrt(length / scatter)
        level = (origin - own_origin) + (mean - shift) if query.mode == AS_IS else own_origin + shift
        rest = spread * spread + length * level * level
        product = _sums(points[lane : lane + length], query.shapes[0])[1]
        squares = scale * (scale * scatter - 2 * spread * product) + rest
        error = 4 * rounding * (scale * energy * scale + rest)
        slack = 2 * scale * mean_error + UNDERFLOW
        lanes &= ~(1 << lane)
        lower = max(np.sqrt(max(squares - error, 0.0)) - slack, 0.0)
        if lower <= _distance(best):
            found[count]["address"] = first + lane
            found[count]["lower"] = lower
            found[count]["upper"] = np.sqrt(squares + error) + slack
            _offer_window(best, first + lane, found[count]["upper"])
            count += 1
    return count, lanes
