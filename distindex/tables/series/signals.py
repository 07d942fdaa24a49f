"""Series laid end to end, and the rows that describe them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distindex.tables.buffers import nulls, numbers, storage
from distindex.tables.schemas import numpy_type

LARGEST = 1e150  # Its square, summed over any series, is finite in float64.


@dataclass(frozen=True)
class Signals:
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

    def by_channel(self, change: Callable[[Signals], Signals]) -> Signals:
        """Apply to each channel a change that treats their offsets and times alike, and leaves no nulls."""
        values = self.with_nan().values
        changed = [change(Signals(channel, self.offsets, times=self.times)) for channel in values.T]
        return replace(changed[0], values=np.stack([one.values for one in changed], axis=1))

    def with_nan(self) -> Signals:
        if self.null is None or not self.null.any():
            return replace(self, null=None)
        return replace(self, values=np.where(self.null, np.nan, self.values), null=None)

    def only(self, keep: np.ndarray) -> Signals:
        """Keep the series that a mask selects."""
        points = np.repeat(keep, self.lengths)
        null, times = (None if each is None else each[points] for each in (self.null, self.times))
        return Signals(self.values[points], offsets_of(self.lengths[keep]), null, times)

    def gaps(self, max_gap: float | None) -> np.ndarray:
        """Return the positions that come more than `max_gap` after the one before in their series."""
        if max_gap is None or self.times is None:
            return np.empty(0, np.int64)
        late = np.flatnonzero(exceeds(self.times[:-1], self.times[1:], max_gap)) + 1
        return late[~np.isin(late, self.offsets)]


@dataclass(frozen=True)
class Chunk:
    """Some series with, for each, its row of the layout's schema and its first file and row.

    `row_of` traces a position in the values to the file and row that it was read from, if that
    is not the series' first. `absent` marks series that were null as a whole. `faults` says, by their
    numbers here, what is wrong with those whose channels do not fit together.
    """

    signals: Signals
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
    return float(values.min()) >= -LARGEST and float(values.max()) <= LARGEST


def unusable(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) <= LARGEST) if values.dtype == np.float64 else ~np.isfinite(values)
