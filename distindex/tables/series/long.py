"""The long layout: a reading in each row, in any order and any file of a partition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import to_arrow
from distindex.tables.pieces import Piece
from distindex.tables.series.ids import in_bucket
from distindex.tables.series.layout import Layout
from distindex.tables.series.problems import Problems, place, plain
from distindex.tables.series.readings import (
    Places,
    Readings,
    concatenated,
    distinct,
    first_rows,
    read_readings,
    screened,
)
from distindex.tables.series.resampling import filled, run_means, to_grid
from distindex.tables.series.signals import Chunk, Signals, offsets_of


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
    places = Places.through(group)
    batches = (
        batch.with_ids(in_bucket(batch.heads.column(0), bucket))
        for piece, base in zip(group, places.bases.tolist(), strict=True)
        for batch in read_readings(piece, layout, base, bucket)
    )
    return series_of(batches, places, group[0].file.partition, layout, problems)


def series_of(
    batches: Iterable[Readings], places: Places, partition: str, layout: Layout, problems: Problems
) -> Iterator[Chunk]:
    """`long_series` of readings that come in the order of their rows."""
    parts = [screened(batch, places, problems) for batch in batches]
    if not sum(map(len, parts)):
        return
    readings, firsts = by_series(concatenated(parts), places)
    rows = readings.heads
    signals, positions = in_order(readings)
    signals, positions = merge_repeats(signals, positions, layout, rows.column(0), places)
    if layout.step is not None:
        signals = to_grid(signals, layout.step)
    file, row = places.of(firsts)
    chunk = Chunk(filled(signals, layout.fill, layout.max_gap), rows, partition, places.paths, file, row)
    yield chunk if layout.step is not None else replace(chunk, row_of=lambda at: places.one(positions[at]))


def by_series(readings: Readings, places: Places) -> tuple[Readings, np.ndarray]:
    """Give each id one head, using up `readings`. Also return the position at which each first appears."""
    heads = readings.heads
    head = readings.columns.pop("head")
    positions = readings.columns["position"][first_rows(head)].astype(np.int64)
    series, first = distinct([heads.column(0)])
    check_constant(heads, first[series], lambda at: places.one(positions[at]))
    readings.columns["head"] = series[head]
    return Readings(heads.take(to_arrow(first)), readings.columns), positions[first]


def check_constant(
    heads: pa.RecordBatch, firsts: np.ndarray, origin: Callable[[int], tuple[str, int]]
) -> None:
    """Refuse a head whose kept values are not those of its series' first, which `firsts` points to."""
    for name, column in zip(heads.schema.names[1:], heads.columns[1:], strict=True):
        codes, _ = distinct([column])
        if len(differing := np.flatnonzero(codes != codes[firsts])):
            at = int(differing[0])
            earlier = int(firsts[at])
            raise InputError(
                f"the kept column {name!r} must be constant within a series, but for id "
                f"{plain(heads.column(0), at)!r} it is {plain(column, earlier)!r:.60} in "
                f"{place(*origin(earlier))} and {plain(column, at)!r:.60} in "
                f"{place(*origin(at))}; leave it out of columns, or make it part of id"
            )


def grouping(readings: Readings) -> np.ndarray | slice | None:
    """The order that puts each head's readings together, or None if their times would then not rise."""
    series = readings.columns["head"]
    order: np.ndarray | slice = slice(None)
    if np.any(series[1:] < series[:-1]):
        order = _stable_order(series)
    if "time" in readings.columns:
        grouped = series[order]
        clock = readings.columns["time"][order]
        if np.any((clock[1:] < clock[:-1]) & (grouped[1:] == grouped[:-1])):
            return None
    return order


def _stable_order(series: np.ndarray) -> np.ndarray:
    return np.argsort(series.astype(np.min_scalar_type(series.max())), kind="stable")


def in_order(readings: Readings, order: np.ndarray | slice | None = None) -> tuple[Signals, np.ndarray]:
    """Use up readings to make a series of each head's, sorted stably by time. Also give their positions.

    `order` is their `grouping`, if that is known.
    """
    columns = readings.columns
    if order is None:
        order = grouping(readings)
    if order is None:
        order = np.argsort(columns["time"], kind="stable")
        order = order[_stable_order(columns["head"][order])]
    offsets = offsets_of(np.bincount(columns.pop("head")))
    null = columns.pop("null")[order]
    times = columns.pop("time")[order] if "time" in columns else None
    signals = Signals(columns.pop("value")[order], offsets, null if null.any() else None, times)
    return signals, columns.pop("position")[order]


def merge_repeats(
    signals: Signals, positions: np.ndarray, layout: Layout, ids: pa.Array, places: Places
) -> tuple[Signals, np.ndarray]:
    """Make one point of the readings that a series has at one time, as the layout says."""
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
        means = run_means(signals.with_nan().values, starts)
        return Signals(means, offsets, None, times[starts]), positions[starts]
    chosen = starts if layout.duplicates == "first" else np.append(starts[1:], len(times)) - 1
    null = None if signals.null is None else signals.null[chosen]
    return Signals(signals.values[chosen], offsets, null, times[chosen]), positions[chosen]
