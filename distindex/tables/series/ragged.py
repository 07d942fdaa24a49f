"""Series laid end to end, and the rows that describe them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distindex.errors import LimitError
from distindex.tables.buffers import nulls, numbers, storage
from distindex.tables.schemas import numpy_type

LARGEST_VALUE = 1e150  # Its square, summed over any series, is finite in float64.


@dataclass(frozen=True)
class RaggedSeries:
    """Series i is ``values[offsets[i]:offsets[i + 1]]``.

    With channels, `values` and `null` have the shape (points, channels); all else counts points.
    `null` marks values that were null, so that integers stay integers if those series are skipped.
    """

    values: np.ndarray
    offsets: np.ndarray
    null: np.ndarray | None = None
    times: np.ndarray | None = None

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def series_at(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, positions, side="right") - 1

    def by_channel(self, change: Callable[[RaggedSeries], RaggedSeries]) -> RaggedSeries:
        """Apply to each channel a change that treats their offsets and times alike, and leaves no nulls."""
        values = self.with_nan().values
        changed = [change(RaggedSeries(channel, self.offsets, times=self.times)) for channel in values.T]
        return replace(changed[0], values=np.stack([one.values for one in changed], axis=1))

    def with_nan(self) -> RaggedSeries:
        if self.null is None or not self.null.any():
            return replace(self, null=None)
        return replace(self, values=np.where(self.null, np.nan, self.values), null=None)

    def only(self, keep: np.ndarray) -> RaggedSeries:
        """Keep the series that a mask selects."""
        points = np.repeat(keep, self.lengths)
        null, times = (None if each is None else each[points] for each in (self.null, self.times))
        return RaggedSeries(self.values[points], offsets_of(self.lengths[keep]), null, times)

    def gaps(self, max_gap: float | None) -> np.ndarray:
        """Return the positions that come more than `max_gap` after the one before in their series."""
        if max_gap is None or self.times is None:
            return np.empty(0, np.int64)
        late = np.flatnonzero(exceeds(self.times[:-1], self.times[1:], max_gap)) + 1
        return late[~np.isin(late, self.offsets)]


@dataclass(frozen=True)
class SeriesBatch:
    """Some series with, for each, its row of the layout's schema and its first file and row.

    `row_of` traces a position in the values to the file and row that it was read from, if that
    is not the series' first. `absent` marks series that were null as a whole. `faults` says, by their
    numbers here, what is wrong with those whose channels do not fit together.
    """

    signals: RaggedSeries
    rows: pa.RecordBatch
    partition: str
    paths: list[str]
    file: np.ndarray
    row: np.ndarray
    absent: np.ndarray | None = None
    row_of: Callable[[int], tuple[str, int]] | None = None
    faults: Mapping[int, str] = field(default_factory=dict)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Lay ``arange(start, start + count)`` for each pair end to end."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def exceeds(earlier: np.ndarray, later: np.ndarray, span: float) -> np.ndarray:
    """Compare differences of times, allowing for the rounding of float ones such as 0.3 - 0.2."""
    if later.dtype.kind == "f":
        return np.asarray(later - earlier > span + 4 * np.spacing(np.maximum(abs(earlier), abs(later))))
    return np.asarray((later - earlier).view(np.uint64) > span)


def values_and_nulls(column: pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
    """View a numeric column in its own dtype, with a mask if it has nulls."""
    plain = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    values = storage(column, numpy_type(column.type)) if plain else numbers(column)
    return values, nulls(column) if column.null_count else None


def side_by_side(columns: Sequence[pa.Array]) -> tuple[np.ndarray, np.ndarray | None]:
    """`values_and_nulls` of several columns, each with the shape (rows, columns)."""
    values = np.ascontiguousarray(np.stack([values_and_nulls(column)[0] for column in columns]).T)
    if not any(column.null_count for column in columns):
        return values, None
    return values, np.stack([nulls(column) for column in columns], axis=1)


def in_any_channel(marks: np.ndarray) -> np.ndarray:
    """Turn a mask of values into one of points."""
    return marks if marks.ndim == 1 else np.asarray(marks.any(axis=1))


def all_usable(values: np.ndarray) -> bool:
    """Tell, with no temporary array, that no value is NaN, infinite or too large."""
    if values.dtype.kind != "f" or not values.size:
        return True
    return float(values.min()) >= -LARGEST_VALUE and float(values.max()) <= LARGEST_VALUE


def unusable(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) <= LARGEST_VALUE) if values.dtype == np.float64 else ~np.isfinite(values)


Signals = RaggedSeries  # forwarded shared


# MERGED Series of unequal lengths that were padded at the end with nulls or NaN, to fit a table or an array.


def unpadded_lengths(signals: RaggedSeries) -> np.ndarray:
    """Return each series' length up to its last value that is not missing, in any channel."""
    missing = np.isnan(signals.values)
    if signals.null is not None:
        missing |= signals.null
    if not missing.any():
        return signals.lengths
    ends = np.concatenate([[0], np.flatnonzero(in_any_channel(~missing)) + 1])
    last = ends[np.searchsorted(ends, signals.offsets[1:], side="right") - 1]
    return np.asarray(np.maximum(last - signals.offsets[:-1], 0))


def without_padding(chunk: SeriesBatch) -> SeriesBatch:
    """Cut off each series' padding. One with no value at all stays whole, to be reported as it is."""
    signals = chunk.signals
    lengths = unpadded_lengths(signals)
    lengths = np.where(lengths > 0, lengths, signals.lengths)
    if np.array_equal(lengths, signals.lengths):
        return chunk
    kept = ranges(signals.offsets[:-1], lengths)
    null = None if signals.null is None else signals.null[kept]
    times = None if signals.times is None else signals.times[kept]
    chunk = replace(chunk, signals=RaggedSeries(signals.values[kept], offsets_of(lengths), null, times))
    if (row_of := chunk.row_of) is None:
        return chunk
    return replace(chunk, row_of=lambda position: row_of(int(kept[position])))


# MERGED Changing series on request: a time grid, filling what is missing, one length for all.


MAX_RESAMPLED = 1 << 28


def run_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Average each run of values, passing over NaN; a run of nothing else stays NaN."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.add.reduceat(np.where(present, values, 0), starts, dtype=np.float64)
        return np.asarray(sums / np.add.reduceat(present, starts, dtype=np.int64))


def grid_cells(times: np.ndarray, step: float) -> np.ndarray:
    """Number the cell of the grid that each time is in."""
    if times.dtype.kind != "f":
        return times // step
    # 0.3 / 0.1 falls just short of 3, yet belongs in that cell.
    ratio = times / step
    return np.floor(ratio + 4 * np.spacing(np.abs(ratio)))


def to_grid(signals: RaggedSeries, step: float) -> RaggedSeries:
    """Average each series' readings in the cells ``[k * step, (k + 1) * step)``. Empty cells are NaN."""
    signals = signals.with_nan()
    assert signals.times is not None
    cells = grid_cells(signals.times, step)
    first, last = cells[signals.offsets[:-1]], cells[signals.offsets[1:] - 1]
    check_resampled(float(np.sum(last.astype(float) - first + 1)) * math.prod(signals.values.shape[1:]))
    lengths = (last - first + 1).astype(np.int64)
    offsets = offsets_of(lengths)
    slots = (cells - np.repeat(first, signals.lengths)).astype(np.int64) + np.repeat(
        offsets[:-1], signals.lengths
    )
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    values = np.full((offsets[-1], *signals.values.shape[1:]), np.nan)
    values[slots[starts]] = run_means(signals.values, starts)
    return RaggedSeries(values, offsets, times=ranges(first, lengths) * step)


def fill_missing(signals: RaggedSeries, fill: str | float | None, max_gap: float | None) -> RaggedSeries:
    """Replace nulls and NaN, but not across more than `max_gap` between the values on either side.

    "linear" needs a value on both sides, and "previous" one before. Each channel is filled by itself.
    """
    if fill is None:
        return signals
    signals = signals.with_nan()
    missing = np.isnan(signals.values)
    if not missing.any():
        return signals
    if missing.ndim > 1:
        return signals.by_channel(lambda channel: fill_missing(channel, fill, max_gap))
    holes, known = np.flatnonzero(missing), np.concatenate([[-1], np.flatnonzero(~missing), [len(missing)]])
    following = np.searchsorted(known, holes)
    before, after, series = known[following - 1], known[following], signals.series_at(holes)
    has_before, has_after = before >= signals.offsets[series], after < signals.offsets[series + 1]
    before, after = np.where(has_before, before, holes), np.where(has_after, after, holes)
    times = np.arange(len(missing)) if signals.times is None else signals.times
    allowed = np.full(len(holes), True) if max_gap is None else ~exceeds(times[before], times[after], max_gap)
    values = signals.values.astype(signals.values.dtype if fill == "previous" else np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        if fill == "linear":  # Where a side is lacking, the hole stands in for it and gives NaN.
            share = (times[holes] - times[before]) / (times[after] - times[before])
            found = values[before] + share * (values[after] - values[before])
        else:
            found = values[before] if fill == "previous" else np.full(len(holes), fill)
    values[holes[allowed]] = found[allowed]
    return replace(signals, values=values)


def to_length(signals: RaggedSeries, points: int, max_gap: float | None) -> RaggedSeries:
    """Interpolate each series that has values at evenly spaced times, or positions, from end to end.

    A point next to a missing value, or inside a gap beyond `max_gap`, is NaN.
    """
    lengths = np.where(signals.lengths > 0, points, 0)
    check_resampled(int(lengths.sum()) * math.prod(signals.values.shape[1:]))
    if signals.values.ndim > 1:
        return signals.by_channel(lambda channel: to_length(channel, points, max_gap))
    offsets = offsets_of(lengths)
    values = np.empty(offsets[-1])
    times = None if signals.times is None else np.empty(offsets[-1], signals.times.dtype)
    after_gap = np.zeros(len(signals.values), bool)
    after_gap[signals.gaps(max_gap)] = True
    for at in np.flatnonzero(lengths):
        source, target = slice(*signals.offsets[at : at + 2]), slice(*offsets[at : at + 2])
        clock = np.arange(source.stop - source.start) if signals.times is None else signals.times[source]
        elapsed = (clock - clock[0]).astype(np.float64)
        wanted = np.linspace(0, elapsed[-1], points)
        values[target] = np.interp(wanted, elapsed, signals.values[source].astype(np.float64))
        if times is not None:
            times[target] = clock[0] + (
                wanted if times.dtype.kind == "f" else np.rint(wanted).astype(np.int64)
            )
            following = np.searchsorted(elapsed, wanted)
            values[target][after_gap[source][following] & (elapsed[following] > wanted)] = np.nan
    return RaggedSeries(values, offsets, times=times)


def check_resampled(points: float) -> None:
    if not points <= MAX_RESAMPLED:
        raise LimitError(
            f"resampling would make {points:,.0f} points at once, beyond the limit of {MAX_RESAMPLED:,}; "
            "choose a coarser resample, or look for a stray time far from the others"
        )


filled = fill_missing  # forwarded shared
