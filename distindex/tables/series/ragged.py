"""Series of any lengths as one ragged array, and the cleaning that users can ask for.

`fill_missing` replaces missing values, `to_grid` puts readings on a time grid, `to_length` interpolates
every series to one length, and `without_padding` cuts missing values from the ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers, numpy_type, offsets_of, ranges, storage
from distindex.errors import LimitError, explaining_memory
from distindex.tables.series.steps import GapLimit, TimeGrid

LARGEST_VALUE = 1e150  # Its square, summed over any series, is finite in float64.
MAX_RESAMPLED = 1 << 28
_RESAMPLE_LESS = "choose a coarser resample, or look for a stray time far from the others"


@dataclass(frozen=True)
class RaggedSeries:
    """Series laid end to end: series i is ``values[offsets[i]:offsets[i + 1]]``.

    With channels, `values` and `null` have the shape (points, channels); `offsets` and `times` count points.
    `null` marks the values that were null. It is a mask, not NaN, so that integers stay integers if the
    series with nulls are skipped. `revisions` order the points that have one time, until those are merged.
    `filled` marks the values that `fill_missing` made up.
    """

    values: np.ndarray
    offsets: np.ndarray
    null: np.ndarray | None = None
    times: np.ndarray | None = None
    revisions: np.ndarray | None = None
    filled: np.ndarray | None = None

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def series_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the number of the series that each position in `values` belongs to."""
        return np.searchsorted(self.offsets, positions, side="right") - 1

    def by_channel(self, change: Callable[[RaggedSeries], RaggedSeries]) -> RaggedSeries:
        """Apply `change` to each channel. It must give all the same offsets and times, and no nulls."""
        values = self.with_nan().values
        marks = [None] * values.shape[1] if self.filled is None else self.filled.T
        changed = [
            change(RaggedSeries(channel, self.offsets, times=self.times, filled=filled))
            for channel, filled in zip(values.T, marks, strict=True)
        ]
        none = np.zeros(len(changed[0].values), np.bool_)
        filled = np.stack([none if one.filled is None else one.filled for one in changed], axis=1)
        values = np.stack([one.values for one in changed], axis=1)
        return replace(changed[0], values=values, filled=filled if filled.any() else None)

    def with_nan(self) -> RaggedSeries:
        """Return these series with NaN in place of nulls."""
        if self.null is None or not self.null.any():
            return replace(self, null=None)
        return replace(self, values=np.where(self.null, np.nan, self.values), null=None)

    def only(self, keep: np.ndarray) -> RaggedSeries:
        """Return the series that a mask selects."""
        return self.take(np.repeat(keep, self.lengths), offsets_of(self.lengths[keep]))

    def take(self, points: np.ndarray, offsets: np.ndarray) -> RaggedSeries:
        """Return the points that a mask or some indices select, as series with these offsets."""
        null, times, filled = (
            None if each is None else each[points] for each in (self.null, self.times, self.filled)
        )
        return RaggedSeries(self.values[points], offsets, null, times, filled=filled)

    def steps(self) -> np.ndarray:
        """Return the positions of the points that are later than the one before in their series."""
        assert self.times is not None
        is_later = np.append(False, self.times[1:] > self.times[:-1])
        is_later[self.offsets[:-1]] = False
        return np.flatnonzero(is_later)

    def gaps(self, max_gap: GapLimit | None) -> np.ndarray:
        """Return the positions that come more than `max_gap` after the one before in their series."""
        if max_gap is None or self.times is None:
            return np.empty(0, np.int64)
        late = np.flatnonzero(max_gap.exceeded(self.times[:-1], self.times[1:])) + 1
        return late[~np.isin(late, self.offsets)]


@dataclass(frozen=True)
class SeriesChunk:
    """Some series from one partition, with their ids and where they were read.

    Attributes
    ----------
    signals : RaggedSeries
    rows : pyarrow.RecordBatch
        Each series' id and kept columns, in the layout's schema.
    partition : str
    paths, file, row
        Series i begins in row ``row[i]`` of the file ``paths[file[i]]``.
    absent : ndarray of bool, optional
        Marks the series that were null as a whole.
    row_of : callable, optional
        Gives the file and row of a position in the values, where a series spans many rows.
    faults : mapping of int to str
        By series number, why its channels do not fit together.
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


def values_and_nulls(column: pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
    """View a numeric column in its own dtype, with a mask if it has nulls."""
    plain = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    values = storage(column, numpy_type(column.type)) if plain else numbers(column)
    return values, nulls(column) if column.null_count else None


def side_by_side(columns: Sequence[pa.Array]) -> tuple[np.ndarray, np.ndarray | None]:
    """Stack numeric columns as a matrix (rows, columns), with a mask if any has nulls."""
    values = np.ascontiguousarray(np.stack([values_and_nulls(column)[0] for column in columns]).T)
    if not any(column.null_count for column in columns):
        return values, None
    return values, np.stack([nulls(column) for column in columns], axis=1)


def joined_marks(marks: Sequence[tuple[int, np.ndarray | None]], shape: tuple[int, ...]) -> np.ndarray | None:
    """Make one mask of this shape from those that begin at some points; None if all of them are None."""
    given = [(first, mask) for first, mask in marks if mask is not None]
    if not given:
        return None
    whole = np.zeros(shape, np.bool_)
    for first, mask in given:
        whole[first : first + len(mask)] = mask
    return whole


def in_any_channel(marks: np.ndarray) -> np.ndarray:
    """Reduce a mask of values to one of points: true where any channel is marked."""
    return marks if marks.ndim == 1 else np.asarray(marks.any(axis=1))


def all_usable(values: np.ndarray) -> bool:
    """Return whether no value is NaN, infinite or too large, without making a temporary array."""
    if values.dtype.kind != "f" or not values.size:
        return True
    return float(values.min()) >= -LARGEST_VALUE and float(values.max()) <= LARGEST_VALUE


def unusable(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are NaN, infinite or too large."""
    return ~(np.abs(values) <= LARGEST_VALUE) if values.dtype == np.float64 else ~np.isfinite(values)


def fill_missing(series: RaggedSeries, fill: str | float | None, max_gap: GapLimit | None) -> RaggedSeries:
    """Replace nulls and NaN, except where the values on either side are more than `max_gap` apart.

    "linear" needs a value on both sides, and "previous" one before. Each channel is filled separately.
    """
    if fill is None:
        return series
    series = series.with_nan()
    missing = np.isnan(series.values)
    if not missing.any():
        return series
    if missing.ndim > 1:
        return series.by_channel(lambda channel: fill_missing(channel, fill, max_gap))
    holes, known = np.flatnonzero(missing), np.concatenate([[-1], np.flatnonzero(~missing), [len(missing)]])
    following = np.searchsorted(known, holes)
    before, after, owner = known[following - 1], known[following], series.series_at(holes)
    has_before, has_after = before >= series.offsets[owner], after < series.offsets[owner + 1]
    before, after = np.where(has_before, before, holes), np.where(has_after, after, holes)
    times = np.arange(len(missing)) if series.times is None else series.times
    allowed = np.full(len(holes), True) if max_gap is None else ~max_gap.exceeded(times[before], times[after])
    values = series.values.astype(series.values.dtype if fill == "previous" else np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        if fill == "linear":  # With no value on one side, the hole itself is used, which gives NaN.
            share = (times[holes] - times[before]) / (times[after] - times[before])
            found = values[before] + share * (values[after] - values[before])
        else:
            found = values[before] if fill == "previous" else np.full(len(holes), fill)
    values[holes[allowed]] = found[allowed]
    return replace(series, values=values, filled=missing & ~np.isnan(values))


@explaining_memory(_RESAMPLE_LESS)
def to_grid(series: RaggedSeries, grid: TimeGrid, aggregate: str) -> RaggedSeries:
    """Give each cell the mean of a series' readings in it, or the last of them. Empty cells are NaN."""
    series = series.with_nan()
    assert series.times is not None
    cells = grid.cells(series.times)
    first, last = cells[series.offsets[:-1]], cells[series.offsets[1:] - 1]
    check_resampled(float(np.sum(last.astype(float) - first + 1)) * math.prod(series.values.shape[1:]))
    lengths = (last - first + 1).astype(np.int64)
    offsets = offsets_of(lengths)
    slots = (cells - np.repeat(first, series.lengths)).astype(np.int64) + np.repeat(
        offsets[:-1], series.lengths
    )
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    values = np.full((offsets[-1], *series.values.shape[1:]), np.nan)
    values[slots[starts]] = (run_means if aggregate == "mean" else _run_lasts)(series.values, starts)
    return RaggedSeries(values, offsets, times=grid.starts(ranges(first, lengths)))


def _run_lasts(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the last value that is not NaN of each run that begins at one of `starts`."""
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    lasts = np.maximum.reduceat(np.where(np.isnan(values), -1, rows), starts)
    return np.where(lasts < 0, np.nan, np.take_along_axis(values, lasts, axis=0))


def run_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the mean of each run of values that begins at one of `starts`, ignoring NaN."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.add.reduceat(np.where(present, values, 0), starts, dtype=np.float64)
        return np.asarray(sums / np.add.reduceat(present, starts, dtype=np.int64))


@explaining_memory(_RESAMPLE_LESS)
def to_length(series: RaggedSeries, points: int, max_gap: GapLimit | None) -> RaggedSeries:
    """Interpolate each non-empty series at `points` evenly spaced times, or positions, from end to end.

    A point next to a missing value, or inside a gap longer than `max_gap`, is NaN. One next to a filled
    value counts as filled.
    """
    lengths = np.where(series.lengths > 0, points, 0)
    check_resampled(int(lengths.sum()) * math.prod(series.values.shape[1:]))
    if series.values.ndim > 1:
        return series.by_channel(lambda channel: to_length(channel, points, max_gap))
    offsets = offsets_of(lengths)
    values = np.empty(offsets[-1])
    times = None if series.times is None else np.empty(offsets[-1], series.times.dtype)
    filled = None if series.filled is None else np.empty(offsets[-1], np.bool_)
    after_gap = np.zeros(len(series.values), bool)
    after_gap[series.gaps(max_gap)] = True
    for at in np.flatnonzero(lengths):
        source, target = slice(*series.offsets[at : at + 2]), slice(*offsets[at : at + 2])
        clock = np.arange(source.stop - source.start) if series.times is None else series.times[source]
        elapsed = (clock - clock[0]).astype(np.float64)
        wanted = np.linspace(0, elapsed[-1], points)
        values[target] = np.interp(wanted, elapsed, series.values[source].astype(np.float64))
        if filled is not None and series.filled is not None:
            filled[target] = np.interp(wanted, elapsed, series.filled[source]) > 0
        if times is not None:
            times[target] = clock[0] + (
                wanted if times.dtype.kind == "f" else np.rint(wanted).astype(np.int64)
            )
            following = np.searchsorted(elapsed, wanted)
            values[target][after_gap[source][following] & (elapsed[following] > wanted)] = np.nan
    return RaggedSeries(values, offsets, times=times, filled=filled)


def check_resampled(points: float) -> None:
    if not points <= MAX_RESAMPLED:
        raise LimitError(
            f"resampling would make {points:,.0f} points at once, beyond the limit of {MAX_RESAMPLED:,}; "
            f"{_RESAMPLE_LESS}"
        )


def unpadded_lengths(series: RaggedSeries) -> np.ndarray:
    """Return each series' length up to its last value that is not missing, in any channel."""
    missing = np.isnan(series.values)
    if series.null is not None:
        missing |= series.null
    if not missing.any():
        return series.lengths
    ends = np.concatenate([[0], np.flatnonzero(in_any_channel(~missing)) + 1])
    last = ends[np.searchsorted(ends, series.offsets[1:], side="right") - 1]
    return np.asarray(np.maximum(last - series.offsets[:-1], 0))


def without_padding(chunk: SeriesChunk) -> SeriesChunk:
    """Cut missing values from the end of each series. One with no value stays whole, to be reported."""
    series = chunk.signals
    lengths = unpadded_lengths(series)
    lengths = np.where(lengths > 0, lengths, series.lengths)
    if np.array_equal(lengths, series.lengths):
        return chunk
    kept = ranges(series.offsets[:-1], lengths)
    chunk = replace(chunk, signals=series.take(kept, offsets_of(lengths)))
    if (row_of := chunk.row_of) is None:
        return chunk
    return replace(chunk, row_of=lambda position: row_of(int(kept[position])))
