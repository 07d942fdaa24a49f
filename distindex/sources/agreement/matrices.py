"""Running the tiles on an engine, and putting their sums together."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from distindex.engine import Engine
from distindex.errors import InputError
from distindex.sources.agreement import kernels
from distindex.sources.agreement.tiles import TileSums, planes, sum_tile
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.stock import Parcel, unpack
from distindex.sources.settings import AGREEMENTS, Settings

#: Sources along one side of a tile. The tiles do not depend on the engine, so neither do the sums.
BAND = 2048
#: Small tiles travel together until they hold this many claims and pairs.
TASK_SIZE = 200_000

Bands = tuple[range, range]
#: The sources of one matrix, ascending, and the blocks that hold their claims.
Problem = tuple[np.ndarray, Iterable[tuple[Parcel, Scales]]]


@dataclass(frozen=True)
class Comparison:
    """Every pair of sources, over the keys that both claim.

    `measure` is the root mean square distance, the cosine or the overlap, and `shared` counts the
    keys. Both are symmetric, and zero on the diagonal and where nothing is shared. `tally` has the
    rows that `kernels` names.
    """

    measure: np.ndarray
    shared: np.ndarray
    tally: np.ndarray


class _Totals:
    """The sums of one matrix so far."""

    def __init__(self, size: int, kind: int):
        self.kind = kind
        self.shared = np.zeros((size, size), np.int32)
        self.sums = [np.zeros((size, size)) for _ in range(planes(kind))]
        self.tally = np.zeros((4, size))

    def add(self, bands: Bands, tile: TileSums) -> None:
        where: Any = tuple(slice(band.start, band.stop) for band in bands)
        if tile.pairs is not None:
            rows, columns = np.divmod(tile.pairs, len(bands[1]))
            where = (rows + bands[0].start, columns + bands[1].start)
        self.shared[where] += tile.shared
        for total, part in zip(self.sums, tile.sums, strict=True):
            total[where] += part
        if bands[1].start == 0:  # every tile of a block brings the same tally
            self.tally += tile.tally

    def finish(self) -> Comparison:
        measure, shared = self.sums[0], self.shared
        for start in range(0, len(shared), 256):  # in strips, to need no second matrix
            rows = slice(start, start + 256)
            sums = [np.triu(total[rows, start:], 1) for total in self.sums]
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
        return Comparison(measure, shared, self.tally)


def _sum_tiles(calls: list[tuple[Any, ...]]) -> list[TileSums]:
    blocks = unpack(parcel for parcel, *_ in calls)
    return [sum_tile(block, *rest) for block, (_, *rest) in zip(blocks, calls, strict=True)]


def compare(problems: Iterable[Problem], settings: Settings, engine: Engine) -> Iterator[Comparison]:
    """A comparison for each problem, in order. Each must have a source and a block."""
    kind, tolerance = AGREEMENTS.index(settings.agreement), float(settings.tolerance or 0)
    sent: deque[tuple[int, int, Bands]] = deque()

    def tasks() -> Iterator[tuple[Any, ...]]:
        calls, size = [], 0
        for number, (members, blocks) in enumerate(problems):
            strips = [range(i, min(i + BAND, len(members))) for i in range(0, len(members), BAND)]
            for parcel, scales in blocks:
                for bands in combinations_with_replacement(strips, 2):
                    sent.append((number, len(members), bands))
                    calls.append((parcel, scales, members, bands, kind, tolerance))
                    size += parcel.claims + len(bands[0]) * len(bands[1]) + TASK_SIZE // 100
                    if size >= TASK_SIZE:
                        yield (calls,)
                        calls, size = [], 0
        if calls:
            yield (calls,)

    current, totals = 0, None
    for tiles in engine.map(_sum_tiles, tasks()):
        for tile in tiles:
            number, size, bands = sent.popleft()
            if totals and number != current:
                yield totals.finish()
                totals = None
            current, totals = number, totals or _Totals(size, kind)
            totals.add(bands, tile)
    if totals:
        yield totals.finish()
