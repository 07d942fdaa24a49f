"""A seeded sample of a dataset's series or windows, at a cost that does not grow with the dataset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.tables import Dataset, Layout, Piece, SeriesBlock, read_series
from distindex.tables.series.long import series_groups

#: Reading stops after this many values, or parts, once it has found something.
READ_VALUES, READ_PARTS = 1 << 25, 2048
PART_VALUES = 1 << 20
#: Each part of a long partition is a pass over all its files, so those parts are larger.
LONG_PART_VALUES = 1 << 23

Part = tuple[Sequence[Piece], tuple[int, int]]


@dataclass(frozen=True)
class Sample:
    """Raw series in random order: those with the least `keys`, of the `seen` that were read."""

    rows: np.ndarray
    keys: np.ndarray
    seen: int = 0
    skipped: int = 0
    values_read: int = 0
    broken_windows: int = 0
    short_series: int = 0

    def merged(self, other: "Sample", size: int) -> "Sample":
        keys = np.concatenate([self.keys, other.keys])
        least = np.argsort(keys, kind="stable")[:size]
        return Sample(
            np.concatenate([self.rows, other.rows], dtype=np.float64)[least],
            keys[least],
            self.seen + other.seen,
            self.skipped + other.skipped,
            self.values_read + other.values_read,
            self.broken_windows + other.broken_windows,
            self.short_series + other.short_series,
        )


def _parts(dataset: Dataset, layout: Layout) -> list[Part]:
    if not layout.runs_down:
        row_values = layout.length or sum(file.size for file in dataset.files) // (4 * dataset.rows)
        return [([piece], (0, 1)) for piece in dataset.pieces(max(1, PART_VALUES // max(1, row_values)))]
    parts: list[Part] = []
    for group in series_groups(dataset.pieces(), layout):
        readings = sum(piece.rows for piece in group) * layout.row_readings
        buckets = -(-readings // LONG_PART_VALUES) if layout.has_ids else 1
        parts += [(group, (bucket, buckets)) for bucket in range(buckets)]
    return parts


def _window_runs(block: SeriesBlock, window: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """For each stretch with no missing value or gap, the start of its first window and how many it has."""
    holes = np.flatnonzero(np.isnan(block.values))
    edges = np.unique(np.concatenate([block.offsets, block.gaps, holes, holes + 1]))
    whole = ~np.isnan(block.values[edges[:-1]])
    low, high = edges[:-1][whole], edges[1:][whole]
    first = low + (block.offsets[np.searchsorted(block.offsets, low, side="right") - 1] - low) % stride
    return first, np.maximum((high - window - first) // stride + 1, 0)


def _sample_part(
    part: Part, layout: Layout, length: int, stride: int, size: int, on_bad: str, seed: tuple[int, int]
) -> Sample:
    block = read_series(part[0], layout, on_bad=on_bad, bucket=part[1])
    first, counts = _window_runs(block, length, stride)
    seen, rng = int(counts.sum()), np.random.default_rng(seed)
    chosen = rng.choice(seen, min(size, seen), replace=False)
    before = np.cumsum(counts) - counts
    run = np.searchsorted(before, chosen, side="right") - 1
    starts = first[run] + (chosen - before[run]) * stride
    # The least of `seen` exponential keys, drawn by their spacings. Keeping the least keys of all
    # parts then gives every series that was read the same chance.
    keys = np.cumsum(rng.exponential(size=len(chosen)) / (seen - np.arange(len(chosen))))
    rows = block.values[starts[:, None] + np.arange(length)]
    room = np.maximum((np.diff(block.offsets) - length) // stride + 1, 0)
    broken, short = int(room.sum()) - seen, int((room == 0).sum())
    return Sample(rows, keys, seen, block.skipped, len(block.values), broken, short)


def draw(
    dataset: Dataset,
    layout: Layout,
    *,
    length: int,
    stride: int,
    size: int,
    on_bad: str,
    seed: int,
    engine: Engine,
    progress: bool | None = None,
) -> Sample:
    """Up to `size` series or windows of `length`, drawn evenly from parts that are read in random order."""
    parts = _parts(dataset, layout)
    calls = (
        (parts[at], layout, length, stride, size, on_bad, (seed, at + 1))
        for at in np.random.default_rng(seed).permutation(len(parts)).tolist()
    )
    found = track(
        engine.map(_sample_part, calls), total=None, label="sampling", unit="part", progress=progress
    )
    sample = Sample(np.empty((0, length)), np.empty(0))
    for read, more in enumerate(found, 1):
        sample = sample.merged(more, size)
        if sample.seen and (sample.values_read >= READ_VALUES or read >= READ_PARTS):
            break
    return sample
