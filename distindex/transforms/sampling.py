"""Draw a seeded sample of a dataset's series or windows, at a cost that does not grow with the dataset.

This is bottom-k sampling. Each series that is read gets a random key, and those with the least keys are kept,
so the samples of separate parts can be merged.
"""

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

#: What one task reads: some pieces, and one bucket of their ids as (bucket, buckets).
Part = tuple[Sequence[Piece], tuple[int, int]]


@dataclass(frozen=True)
class SeriesSample:
    """The raw series with the least `keys` among the `seen` that were read, in order of key."""

    rows: np.ndarray
    keys: np.ndarray
    seen: int = 0
    skipped: int = 0
    values_read: int = 0
    broken_windows: int = 0
    short_series: int = 0

    def merged(self, other: "SeriesSample", size: int) -> "SeriesSample":
        """Return a sample of at most `size` from all that either sample has seen."""
        keys = np.concatenate([self.keys, other.keys])
        least = np.argsort(keys, kind="stable")[:size]
        return SeriesSample(
            np.concatenate([self.rows, other.rows], dtype=np.float64)[least],
            keys[least],
            self.seen + other.seen,
            self.skipped + other.skipped,
            self.values_read + other.values_read,
            self.broken_windows + other.broken_windows,
            self.short_series + other.short_series,
        )


def draw_sample(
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
) -> SeriesSample:
    """Draw up to `size` series or windows of `length`, uniformly from parts read in random order."""
    parts = _parts(dataset, layout)
    calls = (
        (parts[at], layout, length, stride, size, on_bad, (seed, at + 1))
        for at in np.random.default_rng(seed).permutation(len(parts)).tolist()
    )
    found = track(
        engine.map(_sample_part, calls), total=None, label="sampling", unit="part", progress=progress
    )
    sample = SeriesSample(np.empty((0, length)), np.empty(0))
    for read, more in enumerate(found, 1):
        sample = sample.merged(more, size)
        if sample.seen and (sample.values_read >= READ_VALUES or read >= READ_PARTS):
            break
    return sample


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
    """Return the first window's start and the number of windows, for each run with no NaN or gap."""
    holes = np.flatnonzero(np.isnan(block.values))
    edges = np.unique(np.concatenate([block.offsets, block.gaps, holes, holes + 1]))
    whole = ~np.isnan(block.values[edges[:-1]])
    low, high = edges[:-1][whole], edges[1:][whole]
    first = low + (block.offsets[np.searchsorted(block.offsets, low, side="right") - 1] - low) % stride
    return first, np.maximum((high - window - first) // stride + 1, 0)


def _sample_part(
    part: Part, layout: Layout, length: int, stride: int, size: int, on_bad: str, seed: tuple[int, int]
) -> SeriesSample:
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
    return SeriesSample(rows, keys, seen, block.skipped, len(block.values), broken, short)
