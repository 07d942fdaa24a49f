"""Comparing every pair of sources over the keys that both claim: Euclidean distance, cosine or overlap.

The matrix of pairs is cut into *tiles*, each between two *bands* of sources. A task sums what one block of
keys adds to one tile, and the driver adds those sums up. Keys that many sources claim go through matrix
products, and the others through a loop over their pairs of claims.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from distindex.engine import Engine
from distindex.engine.shuffle import batched
from distindex.errors import InputError
from distindex.jit import kernel
from distindex.sources.blocks import ClaimBlock, KeyScales, places_of, read_only
from distindex.sources.claims import BlockRef, load_blocks
from distindex.sources.settings import AGREEMENTS, RankSettings

EUCLIDEAN, COSINE, OVERLAP = range(3)
#: The rows of a *tally*, which has a column for each source: its claims, those for a key that another source
#: has too, the wild ones, the others' summed squared distances from the medians, and its claims for keys
#: that have just two.
TALLIES = 5
CLAIMS, COMPARED, WILD, SQUARED_ERROR, PAIRED = range(TALLIES)
#: Sources along one side of a tile. The tiles do not depend on the engine, so neither do the sums.
BAND = 2048
#: One task sums several small tiles, up to this many claims and pairs.
TASK_SIZE = 200_000
#: Rows of a matrix that the driver works on at a time.
STRIP = 256
#: A key goes through matrix products once it fills this share of the tile's pairs: a product
#: spends a small fraction of the loop's time on a pair, but spends it on the absent ones too.
DENSE = 0.08


Bands = tuple[range, range]
Transform = Callable[[ClaimBlock, KeyScales], tuple[ClaimBlock, KeyScales]]


class ComparisonInput(NamedTuple):
    """What one matrix is made from: its `members`, ascending, and the `blocks` that hold their claims.

    `squared_errors` asks for those of `PairwiseStats`. Any `transform` is applied to each block first.
    """

    members: np.ndarray
    blocks: Iterable[BlockRef]
    squared_errors: bool = False
    transform: Transform | None = None


@dataclass
class PairwiseStats:
    """Statistics of every pair of sources, over the keys that both claim.

    `measure` is the root mean square distance, the cosine or the overlap, and `shared` counts the keys. Both
    are symmetric, and zero on the diagonal and where nothing is shared. ``squared_errors[i, j]`` sums the
    squared distances of i from the medians of the keys that it shares with j.
    """

    measure: np.ndarray
    shared: np.ndarray
    tally: np.ndarray
    squared_errors: np.ndarray | None


class _TileSums(NamedTuple):
    """For each pair of a tile: the number of `shared` keys, and the planes of `sums` over them.

    The first plane is squared differences (Euclidean), agreeing keys (overlap) or x·y (cosine), and
    any others are x·x and y·y. On the diagonal only the upper triangle has meaning. With `pairs`, only
    those flat positions are held. `shared` is one number where every pair has the same.
    """

    shared: np.ndarray | int
    sums: np.ndarray
    pairs: np.ndarray | None
    tally: np.ndarray


class _Tile(NamedTuple):
    """One block's share of one tile of the matrix with the given `number`.

    `kind` is the agreement to sum, such as `EUCLIDEAN`. With `squares`, x·x and y·y are summed too.
    """

    number: int
    block: BlockRef
    transform: Transform | None
    members: np.ndarray
    bands: Bands
    kind: int
    tolerance: float
    squares: bool

    @property
    def cost(self) -> int:
        return self.block.claims + len(self.bands[0]) * len(self.bands[1]) + TASK_SIZE // 100


def compare(
    inputs: Iterable[ComparisonInput], settings: RankSettings, engine: Engine
) -> Iterator[PairwiseStats]:
    """Yield the statistics for each input, in order. Each input must have a source and a block."""
    kind, tolerance = AGREEMENTS.index(settings.agreement), float(settings.tolerance or 0)
    sent: deque[_Tile] = deque()

    def tiles() -> Iterator[_Tile]:
        for number, (members, blocks, squared_errors, transform) in enumerate(inputs):
            squares = squared_errors or kind == COSINE
            strips = [range(i, min(i + BAND, len(members))) for i in range(0, len(members), BAND)]
            for block in blocks:
                for bands in combinations_with_replacement(strips, 2):
                    sent.append(_Tile(number, block, transform, members, bands, kind, tolerance, squares))
                    yield sent[-1]

    batches = batched(tiles(), lambda tile: tile.cost, TASK_SIZE)
    current, totals = 0, None
    for sums in chain.from_iterable(engine.map(_sum_tiles, zip(batches))):
        tile = sent.popleft()
        if totals and tile.number != current:
            yield _finish(totals, kind)
            totals = None
        current, totals = tile.number, totals or _no_sums(len(tile.members), tile.squares)
        _add_tile(totals, tile.bands, sums)
    if totals:
        yield _finish(totals, kind)


def _no_sums(size: int, squares: bool) -> PairwiseStats:
    sums, shared = np.zeros((size, size)), np.zeros((size, size), np.int32)
    return PairwiseStats(sums, shared, np.zeros((TALLIES, size)), np.zeros((size, size)) if squares else None)


def _add_tile(totals: PairwiseStats, bands: Bands, tile: _TileSums) -> None:
    """Add a tile's sums: the first plane to `measure`, and x·x and, mirrored, y·y to `squared_errors`."""
    where: Any = tuple(slice(band.start, band.stop) for band in bands)
    if tile.pairs is not None:
        rows, columns = np.divmod(tile.pairs, len(bands[1]))
        where = (rows + bands[0].start, columns + bands[1].start)
    totals.shared[where] += tile.shared
    totals.measure[where] += tile.sums[0]
    if totals.squared_errors is not None:
        is_square = bands[0] == bands[1] and tile.pairs is None
        ours, theirs = np.triu(tile.sums[1:], 1) if is_square else tile.sums[1:]
        totals.squared_errors[where] += ours
        totals.squared_errors.T[where] += theirs
    if bands[1].start == 0:  # every tile of a block brings the same tally
        totals.tally += tile.tally


def _finish(totals: PairwiseStats, kind: int) -> PairwiseStats:
    """Turn the sums of all tiles, in place, into the symmetric measure of each pair."""
    measure, shared, squares = totals.measure, totals.shared, totals.squared_errors
    planes = [measure] if squares is None else [measure, squares, squares.T]
    for start in range(0, len(shared), STRIP):  # to need no second matrix
        rows = slice(start, start + STRIP)
        sums = [np.triu(plane[rows, start:], 1) for plane in planes]
        counts = np.triu(shared[rows, start:], 1)
        if not all(np.isfinite(plane).all() for plane in sums):
            raise InputError("some values are too large to compare; set them aside with robust=True")
        below = np.sqrt(sums[1]) * np.sqrt(sums[2]) if kind == COSINE else counts
        strip = np.divide(sums[0], below, out=np.zeros(counts.shape), where=below > 0)
        strip = np.sqrt(strip) if kind == EUCLIDEAN else np.clip(strip, 0, 1)
        for matrix, upper in ((measure, strip), (shared, counts)):
            square = upper[:, : len(upper)]
            square += square.T.copy()
            matrix[rows, start:] = upper
            matrix[start:, rows] = upper.T
    if kind == COSINE:  # its squares are those of the values, not of errors
        totals.squared_errors = None
    return totals


def _sum_tiles(tiles: list[_Tile]) -> list[_TileSums]:
    return [
        _sum_tile(tile, *(loaded if tile.transform is None else tile.transform(*loaded)))
        for tile, loaded in zip(tiles, load_blocks(tile.block for tile in tiles), strict=True)
    ]


@np.errstate(over="ignore", invalid="ignore")  # the driver refuses sums that are not finite
def _sum_tile(tile: _Tile, block: ClaimBlock, scales: KeyScales) -> _TileSums:
    bands = tile.bands
    cuts, columns, points, tally = _standardized(block, scales, tile.members, bands, tile.kind)
    shape = (len(bands[0]), len(bands[1]))
    filled = (cuts[:, 1] - cuts[:, 0]) * (cuts[:, 3] - cuts[:, 2]) / (shape[0] * shape[1])
    dense = filled >= DENSE
    complete = bool(np.all(filled[dense] == 1))
    shared: np.ndarray | int = 0
    sums = np.zeros((3 if tile.squares else 1, *shape))
    if dense.any():
        sides = []
        for side in range(1 if bands[0] == bands[1] else 2):
            sides.append(np.full((int(dense.sum()), shape[side]), np.nan))
            _scatter(cuts[dense, 2 * side], cuts[dense, 2 * side + 1], columns, points, sides[-1])
        shared, sums = _products(sides[0], sides[-1], complete, tile)
        if not filled[~dense].any():
            return _TileSums(shared, sums, None, tally)

    counts = np.zeros(shape, np.int32)
    _add_pairs(cuts[~dense], columns, points, tile.kind, tile.tolerance, counts, sums)
    if dense.any() or np.count_nonzero(counts) > counts.size // 4:
        return _TileSums(counts + shared, sums, None, tally)
    pairs = np.flatnonzero(counts)
    return _TileSums(counts.ravel()[pairs], sums.reshape(len(sums), -1)[:, pairs], pairs, tally)


def _products(
    left: np.ndarray, right: np.ndarray, complete: bool, tile: _Tile
) -> tuple[np.ndarray | int, np.ndarray]:
    """Return the counts and sums for two matrices with a row for each key, and NaN for no claim."""
    upper = left is right  # NumPy then computes half of each product
    shared: np.ndarray | int = len(left)
    x, y = left, right
    if not complete:
        has_x = np.isfinite(left).astype(np.float32)  # exact: a block has under 2²⁴ dense keys
        has_y = has_x if upper else np.isfinite(right).astype(np.float32)
        shared = (has_x.T @ has_y).astype(np.int32)
        x = np.where(has_x, left, 0.0)
        y = x if upper else np.where(has_y, right, 0.0)
    if tile.kind == OVERLAP:
        rows = np.ascontiguousarray(left.T)
        columns = rows if upper else right.T.copy()
        return shared, _count_close(rows, columns, tile.tolerance, upper)[None]

    products = x.T @ y
    if complete:
        squares = np.broadcast_to(np.einsum("ki,ki->i", x, x)[:, None], products.shape)
        others = np.broadcast_to(squares[:, 0] if upper else np.einsum("ki,ki->i", y, y), products.shape)
    else:
        squares = (x * x).T @ has_y
        others = squares.T if upper else has_x.T @ (y * y)
    if tile.kind != COSINE:
        finish_distances(products, squares, others, left, right, upper)
    return shared, np.stack([products, squares, others]) if tile.squares else products[None]


def _standardized(
    block: ClaimBlock, scales: KeyScales, members: np.ndarray, bands: Bands, kind: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    tally = np.zeros((TALLIES, len(members)))
    ends = np.array([bands[0].start, bands[0].stop, bands[1].start, bands[1].stop])
    offsets, sources, values = read_only(block.offsets, block.sources, block.values)
    rows = np.array([scales.center, scales.unit, scales.clip, scales.limit])
    return *_standardize(offsets, sources, values, rows, places_of(members), ends, kind, tally), tally


def tally_block(block: ClaimBlock, scales: KeyScales, sources: int) -> np.ndarray:
    """Return a block's tally alone, for sources numbered below `sources`."""
    return _standardized(block, scales, np.arange(sources), (range(0), range(0)), EUCLIDEAN)[-1]


@kernel
def _standardize(
    offsets: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    places: np.ndarray,
    bands: np.ndarray,
    kind: int,
    tally: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standardise a block's claims, add them to `tally`, and return those of two bands.

    `scales` has the fields of `KeyScales` as rows, and `bands` the two starts and stops. The claims are
    returned in `columns` and `points`: key k has those of the first band from ``cuts[k, 0]`` to
    ``cuts[k, 1]``, and those of the second from ``cuts[k, 2]`` to ``cuts[k, 3]``. A column counts from the
    start of its band. For a tile on the diagonal the two runs are the same.
    """
    cuts = np.empty((len(offsets) - 1, 4), np.int64)
    columns = np.empty(len(values), np.uint16)
    points = np.empty(len(values))
    first, first_stop, second, second_stop = bands
    kept = 0
    for key in range(len(cuts)):
        center, unit, clip, limit = scales[:, key]
        count = offsets[key + 1] - offsets[key]
        start = middle = kept
        for claim in range(offsets[key], offsets[key + 1]):
            place = places[sources[claim]]
            tally[CLAIMS, place] += 1
            if count == 1:
                continue
            tally[COMPARED, place] += 1
            tally[PAIRED, place] += count == 2
            point = values[claim] - center
            if abs(point) > limit:
                tally[WILD, place] += 1
                if kind != OVERLAP:
                    continue
            point = min(max(point, -clip), clip) / unit
            tally[SQUARED_ERROR, place] += point * point
            if kind == COSINE:
                point += center / unit
            elif kind == OVERLAP:
                point = values[claim]
            if first <= place < first_stop:
                columns[kept] = place - first
                middle += 1
            elif second <= place < second_stop:
                columns[kept] = place - second
            else:
                continue
            points[kept] = point
            kept += 1
        cuts[key, 0], cuts[key, 1] = start, middle
        cuts[key, 2], cuts[key, 3] = (start if first == second else middle), kept
    return cuts, columns[:kept], points[:kept]


@kernel
def _add_pairs(
    cuts: np.ndarray,
    columns: np.ndarray,
    points: np.ndarray,
    kind: int,
    tolerance: float,
    shared: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each pair of claims for a key to the sums, once. On the diagonal that fills the upper triangle."""
    for key in range(len(cuts)):
        for a in range(cuts[key, 0], cuts[key, 1]):
            i, x = columns[a], points[a]
            for b in range(max(cuts[key, 2], a + 1), cuts[key, 3]):
                j, y = columns[b], points[b]
                shared[i, j] += 1
                if kind == EUCLIDEAN:
                    sums[0, i, j] += (x - y) * (x - y)
                elif kind == OVERLAP:
                    sums[0, i, j] += abs(x - y) <= tolerance
                else:
                    sums[0, i, j] += x * y
                if len(sums) > 1:
                    sums[1, i, j] += x * x
                    sums[2, i, j] += y * y


@kernel
def _scatter(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, points: np.ndarray, matrix: np.ndarray
) -> None:
    """Write one band's claims into a matrix with a row for each key."""
    for key in range(len(starts)):
        for claim in range(starts[key], stops[key]):
            matrix[key, columns[claim]] = points[claim]


@kernel
def _count_close(left: np.ndarray, right: np.ndarray, tolerance: float, upper: bool) -> np.ndarray:
    """Count the keys on which each pair of rows is within `tolerance`. NaN is close to nothing."""
    counts = np.zeros((len(left), len(right)))
    for start in range(0, len(right), 32):  # 32 rows stay in cache while `left` passes them
        for i in range(len(left)):
            for j in range(max(start, i + 1 if upper else 0), min(start + 32, len(right))):
                x, y = left[i], right[j]
                close = 0
                for key in range(len(x)):
                    close += abs(x[key] - y[key]) <= tolerance
                counts[i, j] = close
    return counts


@kernel
def finish_distances(
    products: np.ndarray,
    squares: np.ndarray,
    others: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    upper: bool,
) -> None:
    """Turn x·y into |x|² + |y|² − 2 x·y in place.

    Where that cancels, as it does for near-copies, the differences are summed directly instead, from
    matrices with a row for each key and NaN where there is no claim.
    """
    for i in range(products.shape[0]):
        for j in range(i + 1 if upper else 0, products.shape[1]):
            size = squares[i, j] + others[i, j]
            total = size - 2 * products[i, j]
            if total < 1e-5 * size:
                total = 0.0
                for key in range(len(left)):
                    difference = left[key, i] - right[key, j]
                    if not np.isnan(difference):
                        total += difference * difference
            products[i, j] = total
