"""Running the tiles on an engine, and putting their sums together."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from distindex.engine import Engine
from distindex.errors import InputError
from distindex.sources.agreement import kernels
from distindex.sources.agreement.tiles import Recipe, TileSums, sum_tile
from distindex.sources.claims.blocks import Block
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.stock import Parcel, unpack
from distindex.sources.settings import AGREEMENTS, Settings

#: Sources along one side of a tile. The tiles do not depend on the engine, so neither do the sums.
BAND = 2048
#: Small tiles travel together until they hold this many claims and pairs.
TASK_SIZE = 200_000
#: Rows of a matrix that the driver works on at a time.
STRIP = 256

Bands = tuple[range, range]
Rewrite = Callable[[Block, Scales], tuple[Block, Scales]]


class Problem(NamedTuple):
    """The `members` of one matrix, ascending, and the `blocks` that hold their claims.

    `strays` asks for those of `Comparison`. A task passes each block through `rewrite` first.
    """

    members: np.ndarray
    blocks: Iterable[tuple[Parcel, Scales]]
    strays: bool = False
    rewrite: Rewrite | None = None


@dataclass
class Comparison:
    """Every pair of sources, over the keys that both claim.

    `measure` is the root mean square distance, the cosine or the overlap, and `shared` counts the
    keys. Both are symmetric, and zero on the diagonal and where nothing is shared. `tally` has the
    rows that `kernels` names. ``strays[i, j]`` sums the squared distances of i from the medians.
    """

    measure: np.ndarray
    shared: np.ndarray
    tally: np.ndarray
    strays: np.ndarray | None


class _Totals:
    """The sums of one matrix so far. `squares` has x·x above the diagonal, and y·y mirrored below it."""

    def __init__(self, size: int, recipe: Recipe):
        self.kind = recipe.kind
        self.shared = np.zeros((size, size), np.int32)
        self.sums = np.zeros((size, size))
        self.squares = np.zeros((size, size)) if recipe.squares else None
        self.tally = np.zeros((kernels.TALLIES, size))

    def add(self, bands: Bands, tile: TileSums) -> None:
        where: Any = tuple(slice(band.start, band.stop) for band in bands)
        if tile.pairs is not None:
            rows, columns = np.divmod(tile.pairs, len(bands[1]))
            where = (rows + bands[0].start, columns + bands[1].start)
        self.shared[where] += tile.shared
        self.sums[where] += tile.sums[0]
        if self.squares is not None:
            is_square = bands[0] == bands[1] and tile.pairs is None
            ours, theirs = np.triu(tile.sums[1:], 1) if is_square else tile.sums[1:]
            self.squares[where] += ours
            self.squares.T[where] += theirs
        if bands[1].start == 0:  # every tile of a block brings the same tally
            self.tally += tile.tally

    def finish(self) -> Comparison:
        measure, shared = self.sums, self.shared
        planes = [measure] if self.squares is None else [measure, self.squares, self.squares.T]
        for start in range(0, len(shared), STRIP):  # to need no second matrix
            rows = slice(start, start + STRIP)
            sums = [np.triu(plane[rows, start:], 1) for plane in planes]
            counts = np.triu(shared[rows, start:], 1)
            if not all(np.isfinite(plane).all() for plane in sums):
                raise InputError("some values are too large to compare; set them aside with robust=True")
            below = np.sqrt(sums[1]) * np.sqrt(sums[2]) if self.kind == kernels.COSINE else counts
            strip = np.divide(sums[0], below, out=np.zeros(counts.shape), where=below > 0)
            strip = np.sqrt(strip) if self.kind == kernels.EUCLIDEAN else np.clip(strip, 0, 1)
            for matrix, upper in ((measure, strip), (shared, counts)):
                square = upper[:, : len(upper)]
                square += square.T.copy()
                matrix[rows, start:] = upper
                matrix[start:, rows] = upper.T
        strays = None if self.kind == kernels.COSINE else self.squares
        self.squares = None  # so that it goes as soon as it has been used
        return Comparison(measure, shared, self.tally, strays)


def _sum_tiles(calls: list[tuple[Any, ...]]) -> list[TileSums]:
    blocks = unpack(parcel for parcel, *_ in calls)
    tiles = []
    for block, (_, scales, rewrite, *rest) in zip(blocks, calls, strict=True):
        given = (block, scales) if rewrite is None else rewrite(block, scales)
        tiles.append(sum_tile(*given, *rest))
    return tiles


def compare(problems: Iterable[Problem], settings: Settings, engine: Engine) -> Iterator[Comparison]:
    """A comparison for each problem, in order. Each must have a source and a block."""
    kind, tolerance = AGREEMENTS.index(settings.agreement), float(settings.tolerance or 0)
    sent: deque[tuple[int, int, Recipe, Bands]] = deque()

    def tasks() -> Iterator[tuple[Any, ...]]:
        calls, size = [], 0
        for number, (members, blocks, strays, rewrite) in enumerate(problems):
            recipe = Recipe(kind, tolerance, strays or kind == kernels.COSINE)
            strips = [range(i, min(i + BAND, len(members))) for i in range(0, len(members), BAND)]
            for parcel, scales in blocks:
                for bands in combinations_with_replacement(strips, 2):
                    sent.append((number, len(members), recipe, bands))
                    calls.append((parcel, scales, rewrite, members, bands, recipe))
                    size += parcel.claims + len(bands[0]) * len(bands[1]) + TASK_SIZE // 100
                    if size >= TASK_SIZE:
                        yield (calls,)
                        calls, size = [], 0
        if calls:
            yield (calls,)

    current, totals = 0, None
    for tiles in engine.map(_sum_tiles, tasks()):
        for tile in tiles:
            number, size, recipe, bands = sent.popleft()
            if totals and number != current:
                yield totals.finish()
                totals = None
            current, totals = number, totals or _Totals(size, recipe)
            totals.add(bands, tile)
    if totals:
        yield totals.finish()
