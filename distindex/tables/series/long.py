"""The long layout: a reading in each row, in any order and any file of a partition."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import nulls, numbers, storage
from distindex.tables.pieces import Piece
from distindex.tables.series.ids import describe_rows, in_bucket
from distindex.tables.series.layout import Layout
from distindex.tables.series.melting import as_long, long_batches
from distindex.tables.series.problems import Problem, Problems, null_ids, place, plain
from distindex.tables.series.resampling import filled, run_means, to_grid
from distindex.tables.series.signals import Chunk, Signals, offsets_of, values_and_nulls
from distindex.tables.series.times import read_times


@dataclass
class _Readings:
    """A group's readings, batch by batch.

    A head is a distinct id and kept values within one batch, so text is held once a batch, not
    once a reading. A position counts rows through all the group's pieces.
    """

    heads: list[pa.RecordBatch] = field(default_factory=list)
    head_positions: list[np.ndarray] = field(default_factory=list)
    columns: dict[str, list[np.ndarray]] = field(default_factory=dict)
    head_count: int = 0

    def pop(self, name: str) -> np.ndarray:
        return np.concatenate(self.columns.pop(name))


class _Places:
    """Finds the file and row of a position."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.paths = [piece.file.path for piece in pieces]
        self._offsets = offsets_of(np.array([piece.rows for piece in pieces]))
        self._starts = np.array([piece.start for piece in pieces])

    def of(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        file = np.searchsorted(self._offsets, positions, side="right") - 1
        return file, positions - self._offsets[file] + self._starts[file]

    def one(self, position: int) -> tuple[str, int]:
        file, row = self.of(np.array([position]))
        return self.paths[file[0]], int(row[0])


def series_groups(pieces: Sequence[Piece], layout: Layout) -> list[list[Piece]]:
    """Group the pieces that one series can be spread over: a partition's, or with no id a file's."""
    groups: dict[str, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.file.partition if layout.has_ids else piece.file.path, []).append(piece)
    return list(groups.values())


def long_series(
    group: Sequence[Piece], layout: Layout, problems: Problems, bucket: tuple[int, int]
) -> Iterator[Chunk]:
    """Yield one group's series in order of first appearance, if it has any. They are not yet screened."""
    readings = _gather(group, layout, problems, bucket)
    if not readings.head_count:
        return
    places = _Places(group)
    heads, head_positions = pa.concat_batches(readings.heads), np.concatenate(readings.head_positions)
    series_of_head, first_heads = _distinct([heads.column(0)])
    _check_constant(heads, series_of_head, first_heads, head_positions, places)
    rows = heads.take(first_heads)

    series = series_of_head[readings.pop("head")]
    times = readings.pop("time") if layout.time else None
    order = _order(series, times)
    positions, null = readings.pop("position")[order], readings.pop("null")[order]
    signals = Signals(
        readings.pop("value")[order],
        offsets_of(np.bincount(series)),
        null if null.any() else None,
        None if times is None else times[order],
    )
    del series, times, order
    signals, positions = _merge_repeats(signals, positions, layout, rows.column(0), places)
    if layout.step is not None:
        signals = to_grid(signals, layout.step)
    file, row = places.of(head_positions[first_heads])
    chunk = Chunk(
        filled(signals, layout.fill, layout.max_gap), rows, group[0].file.partition, places.paths, file, row
    )
    yield chunk if layout.step is not None else replace(chunk, row_of=lambda at: places.one(positions[at]))


def _gather(group: Sequence[Piece], layout: Layout, problems: Problems, bucket: tuple[int, int]) -> _Readings:
    readings = _Readings()
    position = 0
    position_type = np.int32 if sum(piece.rows for piece in group) < 2**31 else np.int64
    long = as_long(layout)
    for piece in group:
        for batch, rows in long_batches(piece, layout, bucket):
            positions = (rows + (position - piece.start)).astype(position_type)
            _add_batch(readings, batch, positions, (piece.file.path, rows), long, problems, bucket)
        position += piece.rows
    return readings


def _add_batch(
    readings: _Readings,
    batch: pa.RecordBatch,
    positions: np.ndarray,
    origin: tuple[str, np.ndarray],
    layout: Layout,
    problems: Problems,
    bucket: tuple[int, int],
) -> None:
    path, rows = origin
    if not batch.num_rows:
        return
    head, first = _distinct([batch.column(name) for name in (*layout.id, *layout.kept)], batch.num_rows)
    heads = describe_rows(batch.take(first), layout, path, np.zeros(len(first), np.int64))
    ids = heads.column(0)
    values, null = values_and_nulls(batch.column(layout.values[0]))
    columns = {
        "position": positions,
        "value": values,
        "null": np.zeros(len(values), bool) if null is None else null,
    }
    keep, nameless = in_bucket(ids, bucket)[head], null_ids(ids)[head]
    bad = nameless
    if layout.time is not None:
        columns["time"], timeless = _times(read_times(batch, layout, path))
        bad = nameless | timeless

    def describe(at: int) -> Problem:
        return path, int(rows[at]), plain(ids, head[at]), "has a null id" if nameless[at] else "has no time"

    problems.add(np.flatnonzero(bad & keep), describe)
    keep &= ~bad
    if not keep.all():
        columns = {name: column[keep] for name, column in columns.items()}
        used = head[keep]
        head, first = _distinct([pa.array(used)])
        heads = heads.take(used[first])
    readings.heads.append(heads)
    readings.head_positions.append(columns["position"][first].astype(np.int64))
    for name, column in (columns | {"head": head + readings.head_count}).items():
        readings.columns.setdefault(name, []).append(column)
    readings.head_count += heads.num_rows


def _times(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the times as int64 or float64, and a mask of the missing ones."""
    if pa.types.is_floating(column.type):
        times = numbers(column)
        return times, ~np.isfinite(times)
    return storage(column, np.dtype(f"i{column.type.byte_width}")).astype(np.int64, copy=False), nulls(column)


def _distinct(columns: list[pa.Array], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows as they appear. Return each row's number and each number's first row."""
    codes = np.zeros(count, np.int32)
    for at, column in enumerate(columns):
        encoded = column.dictionary_encode(null_encoding="encode")
        found = numbers(encoded.indices.fill_null(0))
        if at:
            found = numbers(
                pa.array(codes.astype(np.int64) * len(encoded.dictionary) + found).dictionary_encode().indices
            )
        codes = found
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _check_constant(
    heads: pa.RecordBatch, series: np.ndarray, first: np.ndarray, positions: np.ndarray, places: _Places
) -> None:
    for name, column in zip(heads.schema.names[1:], heads.columns[1:], strict=True):
        codes, _ = _distinct([column])
        if len(differing := np.flatnonzero(codes != codes[first[series]])):
            at, earlier = int(differing[0]), int(first[series[differing[0]]])
            raise InputError(
                f"the kept column {name!r} must be constant within a series, but for id "
                f"{plain(heads.column(0), at)!r} it is {plain(column, earlier)!r:.60} in "
                f"{place(*places.one(positions[earlier]))} and {plain(column, at)!r:.60} in "
                f"{place(*places.one(positions[at]))}; leave it out of columns, or make it part of id"
            )


def _order(series: np.ndarray, times: np.ndarray | None) -> np.ndarray | slice:
    """Sort stably by series and time, doing no more than the rows' present order leaves to do."""
    order: np.ndarray | slice = slice(None)
    if np.any(series[1:] < series[:-1]):
        order = np.argsort(series.astype(np.min_scalar_type(series.max())), kind="stable")
    if times is not None:
        grouped, clock = series[order], times[order]
        if np.any((clock[1:] < clock[:-1]) & (grouped[1:] == grouped[:-1])):
            return np.lexsort((times, series))
    return order


def _merge_repeats(
    signals: Signals, positions: np.ndarray, layout: Layout, ids: pa.Array, places: _Places
) -> tuple[Signals, np.ndarray]:
    times = signals.times
    if times is None:
        return signals, positions
    is_new = np.concatenate([[True], times[1:] != times[:-1]])
    is_new[signals.offsets[:-1]] = True
    if is_new.all():
        return signals, positions
    if layout.duplicates == "error":
        at = int(np.argmin(is_new))
        whose = f" for id {plain(ids, int(signals.series_at(np.array(at))))!r:.80}" if layout.has_ids else ""
        raise InputError(
            f"the time {plain(layout.time_array(times[at : at + 1]), 0)} is repeated{whose}, in "
            f"{place(*places.one(positions[at - 1]))} and {place(*places.one(positions[at]))}; "
            "set duplicates to 'first', 'last' or 'mean' only if one reading was taken twice; if these are "
            "different series, set id to the columns that tell them apart"
        )
    starts = np.flatnonzero(is_new)
    offsets = np.searchsorted(starts, signals.offsets)
    if layout.duplicates == "mean":
        return Signals(run_means(signals.with_nan().values, starts), offsets, None, times[starts]), positions[
            starts
        ]
    chosen = starts if layout.duplicates == "first" else np.append(starts[1:], len(times)) - 1
    null = None if signals.null is None else signals.null[chosen]
    return Signals(signals.values[chosen], offsets, null, times[chosen]), positions[chosen]
