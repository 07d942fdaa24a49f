"""Read queries from a file, a table or a frame, the way that the index read its own series.

`array_or_source` separates bare numbers from tables. `open_queries` infers a table's layout, taking the
index's choices for the columns that it shares with the index's source, and the index's resampling and
filling. `QueryTable.chunks` then yields the queries in bounded memory.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow, to_rows
from distindex.errors import InputError
from distindex.limits import MAX_LENGTH, whole_number
from distindex.tables import remarks
from distindex.tables.dataset import Dataset, Piece, open_dataset
from distindex.tables.formats import labelled
from distindex.tables.formats.memory import array_or_lists, array_or_table, library_of
from distindex.tables.formats.options import option_hint
from distindex.tables.inference import layout_from_roles
from distindex.tables.inference.cleaning import with_timezone
from distindex.tables.inference.diagnostics import (
    FEW_POINTS,
    IF_DECIMALS,
    is_narrow,
    may_be_decimals,
    measurement_columns,
)
from distindex.tables.inference.profile import (
    ColumnRoles,
    LayoutOptions,
    Probe,
    TableProfile,
    holds_channels,
    holds_numbers,
    holds_series,
)
from distindex.tables.inference.roles import assign_roles, numbered_channels
from distindex.tables.lakes import as_snapshot
from distindex.tables.lakes.snapshot import LakeSnapshot
from distindex.tables.listing import is_location
from distindex.tables.names import (
    among,
    as_ranges,
    find_columns,
    fold,
    in_time_order,
    listed,
    name_shape,
    numbered_run,
    positional,
    select,
)
from distindex.tables.schemas import column_types, is_instant, is_list, is_number
from distindex.tables.series.bad_rows import BadRows, json_value
from distindex.tables.series.blocks import clean_chunk, raw_chunks
from distindex.tables.series.layout import Layout
from distindex.tables.series.long import long_series
from distindex.tables.series.ragged import RaggedSeries, SeriesChunk, unpadded_lengths
from distindex.tables.series.readings import joined_ids
from distindex.tables.series.steps import step_text
from distindex.times.spans import tick

_CHUNK_VALUES = 1 << 21

Spacing = Callable[[], float | None]


@dataclass(frozen=True)
class QueryTable:
    """A table of queries with its layout. Make one with `open_queries`.

    Attributes
    ----------
    layout : Layout
        Its `length` is that of every query.
    named_by : tuple of str
        The columns of the ids that are returned. Others in `layout.id` only separate queries with one id.
    joined : bool
        A query continues from one partition of the table to the next.
    by_position : bool
        Times only order the rows, since the index has none.
    advice : str
        The end of the error for a bad query.
    spacing : callable, optional
        If given, missing points are kept as NaN, and each query that has times is laid on a step. This
        returns the index's, in nanoseconds unless times are numbers, or None for each query's own.
    """

    dataset: Dataset
    layout: Layout
    named_by: tuple[str, ...] = ()
    joined: bool = False
    by_position: bool = False
    advice: str = ""
    spacing: Spacing | None = None

    @property
    def has_ids(self) -> bool:
        """Whether the user named the queries. If not, their ids are their positions."""
        return bool(self.named_by) or (self.layout.kind == "columns" and not self.layout.width)

    def chunks(self, pieces: Sequence[Piece] | None = None) -> Iterator[tuple[np.ndarray, pa.Array]]:
        """Yield queries, one in each row, and their ids: all of them, or those in some pieces.

        With channels, a query has the shape (channels, points).
        """
        length, bad_rows = self.layout.length, BadRows("error", self.advice)
        assert length is not None
        step = max(1, _CHUNK_VALUES // (length * self.layout.point_values))
        for chunk in self.raw(pieces):
            if self.spacing is None:
                chunk = clean_chunk(chunk, self.layout, bad_rows)
            else:
                chunk = _with_holes(chunk, self.layout, bad_rows)
            queries = chunk.signals.values.reshape(-1, length, *self.layout.point_shape).swapaxes(1, -1)
            ids = self._ids(chunk.rows)
            for at in range(0, len(queries), step):
                yield queries[at : at + step], ids.slice(at, step)

    def raw(self, pieces: Sequence[Piece] | None = None) -> Iterator[SeriesChunk]:
        """Yield the queries as chunks of series, before they are checked and resampled to a length."""
        pieces, bad_rows = self.dataset.pieces() if pieces is None else pieces, BadRows("error", advice="")
        if self.joined:
            chunks = long_series(pieces, self.layout, bad_rows, (0, 1))
        else:
            chunks = raw_chunks(pieces, self.layout, bad_rows)
        for chunk in chunks:
            if self.spacing is not None and chunk.signals.times is not None and self.layout.step is None:
                chunk = replace(chunk, signals=_on_step(chunk.signals, self.spacing(), self.layout.time_type))
            yield replace(chunk, signals=replace(chunk.signals, times=None)) if self.by_position else chunk

    def _ids(self, rows: pa.RecordBatch) -> pa.Array:
        if self.named_by == self.layout.id or not self.named_by or len(self.layout.id) == 1:
            return rows.column(0)
        parts = [rows.column(1 + self.layout.kept.index(name)) for name in self.named_by]
        return parts[0] if len(parts) == 1 else joined_ids(parts, "the queries")


def _with_holes(chunk: SeriesChunk, layout: Layout, bad_rows: BadRows) -> SeriesChunk:
    """Return what `clean_chunk` does, but keep missing points as NaN, also those that resampling touches."""
    signals = chunk.signals.with_nan()
    is_missing = np.isnan(signals.values)
    layout = replace(layout, padded=False, max_gap=None)
    values, holes = (
        clean_chunk(replace(chunk, signals=replace(signals, values=own)), layout, bad_rows)
        for own in (np.where(is_missing, 0.0, signals.values), is_missing.astype(np.float64))
    )
    holed = np.where(holes.signals.values > 0, np.nan, values.signals.values)
    return replace(values, signals=replace(values.signals, values=holed))


def _on_step(signals: RaggedSeries, step: float | None, kind: pa.DataType) -> RaggedSeries:
    """Put each reading at its nearest step from its query's first, with NaN at the steps that have none."""
    signals = signals.with_nan()
    times, later = signals.times, signals.steps()
    assert times is not None
    if not len(later):
        return signals
    rises = (times[later] - times[later - 1]).astype(np.float64)
    if step is None:
        step = float(np.quantile(rises, 0.5, method="lower"))
    elif pa.types.is_temporal(kind):
        step /= tick(kind)
    steps = np.ones(len(times))
    steps[later] = np.rint(
        rises / step
    )  # one at a time, so that a step which is a little off does not add up
    if not steps.all():
        raise InputError(
            f"a query has two readings {step_text(rises.min(), kind)} apart, which fall on one step of "
            f"{step_text(step, kind)}; resample it to the signals' step"
        )
    longest = np.add.reduceat(steps, signals.offsets[:-1]).max()
    whole_number(f"the length of a query at a step of {step_text(step, kind)}", int(longest), 1, MAX_LENGTH)
    places = np.cumsum(steps).astype(np.int64) - 1
    values = np.full((places[-1] + 1, *signals.values.shape[1:]), np.nan)
    values[places] = signals.values
    return RaggedSeries(values, np.append(places[signals.offsets[:-1]], len(values)))


def read_queries(
    data: Any,
    *,
    values: Any = None,
    length: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Iterator[tuple[np.ndarray, pa.Array]]:
    """Yield queries, as float64 with one in each row, and their ids.

    The layouts and ids are those of `infer_layout`, so a single column of numbers is one query.
    `length` only settles which columns are values: queries of another length come back as they are.

    Examples
    --------
    >>> [(queries.shape, ids.to_pylist()) for queries, ids in read_queries(np.ones(8))]
    [((1, 8), [0])]
    """
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options, by_number=False)
    if dataset.rows:
        for queries, ids in open_queries(dataset, LayoutOptions(values=values, length=length)).chunks():
            yield queries.astype(np.float64), ids


def open_queries(
    dataset: Dataset,
    options: LayoutOptions,
    like: Layout | None = None,
    source: Sequence[str] = (),
    spacing: Spacing | None = None,
) -> QueryTable:
    """Infer the layout and the length of a non-empty table of queries. That may not be `options.length`.

    If they are for an index, `like` is its layout and `source` names the columns of its source.
    """
    options = replace(options, queries=True)
    layout = _query_layout(dataset, options, like, source)
    table = QueryTable(
        dataset, layout if spacing is None else replace(layout, fill=None), layout.id, spacing=spacing
    )
    if like is not None and layout.runs_down:
        table = _with_grouping(replace(table, by_position=like.time is None), like)
    windowed = like is not None and like.windowed
    lengths = _first_lengths(table, windowed)
    if layout.time is not None and layout.step is None and layout.points is None and spacing is None:
        _warn_of_absent_rows(table)
    if not lengths:
        raise InputError(
            f"the column {layout.values[0]!r} holds no queries: its first rows are null or empty"
        )
    length = max(lengths, key=lambda each: (each == options.length, lengths[each], each))
    is_explicit = options.values is not None or options.layout is not None or bool(layout.channels)
    many = max(lengths.total(), 0 if layout.runs_down else dataset.rows) > max(lengths)
    if max(lengths) <= FEW_POINTS and many and length != options.length and not is_explicit:
        options = LayoutOptions(length=None if like is None else options.length)
        return open_queries(_as_one_query(table, length), options, like, source, spacing)
    is_bare = layout.kind == "list" and not table.named_by and not is_explicit
    is_suspect = is_bare and length != options.length and is_narrow(dataset.rows, length)
    if is_suspect and (windowed or layout.points):
        remarks.warn(
            'each row is read as a query of %d points; if each column is one, set layout="columns"', length
        )
    if windowed and layout.points is None:
        if len(lengths) > 1:
            raise InputError(
                f"the queries of one call must have one length, but these have from {min(lengths)} to "
                f"{max(lengths)} points; ask for each length by itself"
            )
        table = replace(table, layout=replace(table.layout, padded=True))
    elif like is not None and layout.points is None and len(lengths) > 1:
        table = replace(table, advice="; the queries of one call must have one length")
    return replace(table, layout=replace(table.layout, length=layout.points or length))


def _with_grouping(table: QueryTable, like: Layout) -> QueryTable:
    """Decide which rows of a long table make one query.

    The index's series were split by partition, and here the partition columns may be plain columns, so they
    join the id. A query for windows is instead one stretch of time, and is split only if its times would
    repeat.
    """
    dataset, layout = table.dataset, table.layout
    times = layout.time_columns
    kept = [name for name in among(dataset.schema.names, like.kept) if name not in layout.columns]
    if like.windowed and like.points is None and times:
        whole = open_dataset(
            pa.concat_tables([piece.read([*layout.id, *times]) for piece in dataset.pieces()])
        )
        if not Probe(whole).repeats(layout.id, times):
            if not (layout.has_ids and dataset.partition_columns):
                return table
            return replace(table, layout=_with_ids(table, list(layout.id)), joined=True)
    if layout.kind != "long" or not like.runs_down or not kept or not layout.id:
        return table
    return replace(table, layout=_with_ids(table, [*layout.id, *kept]))


def _with_ids(table: QueryTable, ids: list[str]) -> Layout:
    layout = table.layout
    named = layout_from_roles(
        table.dataset, ColumnRoles(layout.kind, list(layout.values), ids, width=layout.width), ()
    )
    return replace(layout, id=named.id, kept=named.kept, schema=named.schema)


def _first_lengths(table: QueryTable, windowed: bool) -> Counter[int]:
    """Count the lengths of the first queries that have any, before they are resampled."""
    lengths: Counter[int] = Counter()
    for chunk in table.raw():
        found = chunk.signals.lengths
        if (windowed or table.layout.padded) and table.spacing is None:
            unpadded = unpadded_lengths(chunk.signals)
            found = np.where(unpadded > 0, unpadded, found)
            if table.layout.points is None and not np.array_equal(found, chunk.signals.lengths):
                remarks.warn("missing values at the end of a query are taken as padding, and left out")
        lengths.update(found[found > 0].tolist())
        if lengths and not table.layout.runs_down:
            break
    return lengths


def _warn_of_absent_rows(table: QueryTable) -> None:
    """Warn if a query's times are regular but for some pauses, over which its points are closed up."""
    kind = table.layout.time_type
    for chunk in replace(table, by_position=False).raw():
        times, later = chunk.signals.times, chunk.signals.steps()
        assert times is not None
        steps = times[later] - times[later - 1]
        usual = np.quantile(steps, 0.5, method="lower").item() if len(steps) else 0
        absent = np.flatnonzero(steps > 1.5 * usual)
        if len(absent) and 2 * np.sum(abs(steps - usual) < usual / 4) > len(steps):
            before = later[absent[0]] - 1
            remarks.warn(
                "a query has a gap of %s after %s, where rows are missing, and is compared as if it had "
                "none; search with missing='ignore' to leave those points out, or to put missing rows back, "
                "build the index with resample=%r and fill",
                step_text(steps[absent[0]].item(), kind),
                json_value(table.layout.time_array(times[before : before + 1]), 0),
                step_text(usual, kind) if pa.types.is_temporal(kind) else float(usual),
            )
            return


def _as_one_query(table: QueryTable, length: int) -> Dataset:
    """Reread very short rows as one query, if they are clearly its values or its times and values.

    Otherwise raise an error that names the likely cause.
    """
    dataset, layout = table.dataset, table.layout
    commas = may_be_decimals(TableProfile(dataset, LayoutOptions()))
    if not layout.runs_down and not table.named_by and len(dataset.files) == 1:
        values = np.concatenate([chunk.signals.with_nan().values for chunk in table.raw()])
        if len(values) == length * dataset.rows:
            first, last = values[::length], values[length - 1 :: length]
            steps = np.diff(first.astype(np.float64))
            if length == 1:
                return open_dataset(pa.table({"value": to_arrow(last)}))
            # With decimal commas, 3,5 and 4,25 would also seem to be times and values.
            if steps[0] > 0 and np.allclose(steps, steps[0]) and not commas:
                return open_dataset(pa.table({"time": to_arrow(first), "value": to_arrow(last)}))
    if commas:
        advice = f"{IF_DECIMALS}; if one column is the query, set values to it"
    elif table.named_by and layout.kind == "wide":
        advice = f"if each row is a reading, name its columns so, or {option_hint('names=id,time,value')}"
    elif layout.kind == "wide":
        advice = 'if one column is the query, set values to it; if each is one, set layout="columns"'
    elif layout.kind == "list" and not table.named_by:
        advice = 'if each column is a query, set layout="columns"'
    else:
        advice = "each id needs all of its rows"
    where = dataset.location or "the table"
    raise InputError(
        f"{where} would be read as many queries of {length} point(s); {advice}; if they are meant so, "
        f'set layout="{layout.kind}"'
    )


def _query_layout(
    dataset: Dataset, options: LayoutOptions, like: Layout | None, source: Sequence[str]
) -> Layout:
    """Return the layout of a table of queries, without its length."""
    if like is None:
        return layout_from_roles(dataset, assign_roles(dataset, options), ())
    options = replace(options, windowed=like.windowed, merges=like.duplicates != "error")
    revision = next(iter(among(dataset.schema.names, [like.revision or ""])), None)
    options = replace(options, revision=revision)
    own = _SharedColumns(dataset, like, source)
    if like.channels:
        roles = replace(assign_roles(dataset, own.with_channels(options)), channels=like.channels)
        in_source_layout = roles.kind == like.kind
    else:
        in_source_layout = options.layout in (None, like.kind) and own.has_values
        roles = assign_roles(dataset, own.completed(options) if in_source_layout else own.named(options))
    layout = replace(layout_from_roles(dataset, roles, ()), duplicates=like.duplicates, fill=like.fill)
    layout = replace(layout, aggregate=like.aggregate, revision=revision if layout.time else None)
    # A window's query has a length of its own, unless it is one of the signals that were resampled.
    if like.points is not None and (not like.windowed or (in_source_layout and own.has_ids)):
        layout = replace(layout, points=like.points, padded=True)
    return _with_spans(layout, like)


class _SharedColumns:
    """Matches the columns of a table of queries with those of the index's source."""

    def __init__(self, dataset: Dataset, like: Layout, source: Sequence[str]) -> None:
        self._dataset, self._like, self._source = dataset, like, source
        self._kinds = column_types(dataset.schema)
        self._spelling = {fold(name): name for name in self._kinds}
        known = set(map(fold, self._source))
        self._shared = {name for name in self._kinds if fold(name) in known}  # with the source

    def _present(self, names: Sequence[str | None]) -> list[str]:
        found = (name if name in self._kinds else self._spelling.get(fold(name)) for name in names if name)
        return list(dict.fromkeys(filter(None, found)))

    @property
    def has_ids(self) -> bool:
        return self._like.kind == "columns" or bool(self._present(self._like.id))

    @property
    def has_values(self) -> bool:
        """Whether the table has the index's value columns, with types that fit."""
        like, values = self._like, self._present(self._like.values)
        if like.width or not values:
            return False
        if like.kind == "list":
            kind = self._kinds[values[0]]
            return holds_series(kind) and (getattr(kind, "list_size", None) != 1 or like.length == 1)
        # Unnamed columns are only positions, which mean the same only in a table of the same width.
        if set(values) <= set(positional(len(self._kinds))) and len(self._kinds) != len(self._source):
            return False
        if like.kind == "wide" and len(values) < min(2, len(like.values)):
            return False
        return all(holds_numbers(self._kinds[name]) or name in self._dataset.notes for name in values)

    def named(self, options: LayoutOptions) -> LayoutOptions:
        """Add the index's id and time to the options of a table in another layout, if it has them."""
        ids = [name for name in self._present(self._like.id) if not name.startswith("column_")]
        if options.id is None and ids and options.layout != "columns" and options.values is None:
            options = replace(options, id=ids)
        times = [name for name in self._present((self._like.time,)) if name not in ("column_0", "index")]
        is_one_column = len(self._kinds) <= len(ids) + 2 and not any(map(holds_series, self._kinds.values()))
        if times and is_one_column and options.layout is None and options.values is None:
            options = replace(options, time=times)
        return options

    def completed(self, options: LayoutOptions) -> LayoutOptions:
        """Fill in the options that the user left open with the index's own choices."""
        like, ids = self._like, self._present(self._like.id)
        if options.id is None and ids:
            options = replace(options, id=ids)
        if like.runs_down and options.time is None:
            if times := self._present(like.time_columns):
                options = replace(options, time=times)
            elif len(self._shared) == len(self._kinds) and like.time is None:
                options = replace(options, time="")
        if options.values is not None:
            return options
        return replace(options, layout=like.kind, values=self._values(options))

    def with_channels(self, options: LayoutOptions) -> LayoutOptions:
        """Complete the options for an index with channels, whose queries may be in any layout."""
        options = self._select_channels(options)
        has_rows = options.layout != "long" and is_list(self._kinds[options.values[0]])
        return self.completed(replace(options, time="") if has_rows else options)

    def _select_channels(self, options: LayoutOptions) -> LayoutOptions:
        """Set `values` to the columns of the index's channels, in its order."""
        like, kinds, names = self._like, self._kinds, list(self._kinds)
        offered = names if options.values is None else select(options.values, names)
        missing = [name for name in like.channels if not among(offered, [name])]
        if not missing:
            values = find_columns(like.channels, offered)
            if options.values is None:
                self._refuse_extra_channels(options, values)
            if options.values is None or len(values) == len(offered):
                return replace(options, values=values, channels=True)
        as_readings = like.width and any(holds_series(kinds[name]) for name in among(offered, like.values))
        if as_readings and options.layout is None:
            options = replace(options, layout="long")
        holds_all = holds_series if options.layout == "long" else holds_channels
        holders = [name for name in offered if holds_all(kinds[name])]
        if len(holders := among(holders, like.values) or holders) == 1:
            return replace(options, values=holders, channels=like.channels)
        if options.values is None and like.channels == numbered_channels(len(like.channels)):
            offered = [name for name in names if holds_series(kinds[name])]
        elif options.values is None:
            offered = []
        if len(offered) == len(missing) == len(like.channels):
            return replace(options, values=offered, channels=True)
        lack = f"lack {listed(missing)}" if missing else f"are given {len(offered)}"
        raise InputError(
            f"the index has {len(like.channels)} channels, {listed(like.channels)}, but the queries {lack}; "
            f"their columns are {listed(names)}; rename those, or set values to as many others "
            "in that order"
        )

    def _refuse_extra_channels(self, options: LayoutOptions, values: list[str]) -> None:
        """Raise if other columns could be further channels: a query is never cut down silently."""
        ids = [] if options.id is None else select(options.id, list(self._kinds))
        profile = TableProfile(self._dataset, options, {*values, *ids, *self._shared})
        if holds_series(profile.kinds[values[0]]):
            more = [name for name in profile.free if holds_series(profile.kinds[name])]
        else:
            more = [name for name in measurement_columns(profile) if fold(name) != "id"]
        if more:
            raise InputError(
                f"the queries have the index's channels, {listed(self._like.channels)}, and also "
                f"{listed(more)}; set values to {','.join(values)!r:.200} if those are no part of them"
            )

    def _values(self, options: LayoutOptions) -> list[str]:
        """Return the index's value columns and any further ones, so that no query is cut short."""
        like, values = self._like, self._present(self._like.values)
        if like.kind in ("list", "long"):
            return values
        ids = [options.id] if isinstance(options.id, str) else options.id or ()
        more = measurement_columns(TableProfile(self._dataset, options, {*self._shared, *ids}))
        if like.kind == "columns":
            return [name for name in self._kinds if name in {*values, *more}]
        if run := numbered_run(like.values):
            more = [name for name in more if name_shape(name) == name_shape(run[0])]
        elif more:
            names = list(self._kinds)
            raise InputError(
                f"the queries have the index's columns and also {listed(more)}; set values to "
                f"{as_ranges(values, names)!r} if those are no part of them"
            )
        wanted = {*values, *more}
        return in_time_order([name for name in self._kinds if name in wanted]) if more else values


def _with_spans(layout: Layout, like: Layout) -> Layout:
    """Give queries that have times the index's zone, grid and `max_gap`, in the finer of the two units."""
    own, theirs = layout.time_type, like.time_type
    if own is None or theirs is None:
        return layout
    if like.step is None and like.max_gap is None:
        return with_timezone(layout, like.timezone) if is_instant(own) else layout
    if is_number(own) and is_number(theirs):
        kind, scale = own if pa.types.is_floating(own) else theirs, 1
    elif is_number(own) or is_number(theirs) or is_instant(own) != is_instant(theirs):
        raise InputError(
            f"the index's resample and max_gap are for times that are {theirs}, but {layout.time!r} in the "
            f"queries is {own}; convert it, or give the values alone"
        )
    else:
        kind = min(theirs, own, key=tick)
        scale = tick(theirs) // tick(kind)
    return replace(
        with_timezone(replace(layout, time_type=kind), like.timezone),
        slack=like.slack * scale,
        step=None if like.step is None else like.step * scale,
        max_gap=None if like.max_gap is None else like.max_gap * scale,
    )


def as_cube(
    array: np.ndarray, channels: tuple[str, ...], by_reading: bool, whose: str = "the index has"
) -> np.ndarray:
    """Reshape an array to (queries, channels, points). If `by_reading`, its channels are its last axis."""
    count = len(channels)
    if array.ndim in (2, 3):
        cube = array if array.ndim == 3 else array[None]
        cube = cube.swapaxes(1, 2) if by_reading else cube
        if cube.shape[1] == count:
            return cube
        if cube.shape[2] == count:
            advice = "leave out layout" if by_reading else 'swap its last two axes, or set layout="long"'
            raise InputError(
                f"an array of the shape {array.shape} has its axes swapped: a query is ({count} channels, "
                f"points); {advice}"
            )
    raise InputError(
        f"{whose} {count} channels, {listed(channels)}, so a query has the shape ({count}, points) "
        f"and a batch (queries, {count}, points), not {array.shape}"
    )


def bare_matrix(dataset: Dataset) -> np.ndarray | None:
    """Return a single file's numbers if it is only a matrix, with no names for its rows or columns."""
    names, kinds = dataset.schema.names, dataset.schema.types
    is_array = names == ["values"] and holds_series(kinds[0]) and hasattr(kinds[0], "list_size")
    is_text = names == positional(len(names)) and all(map(holds_numbers, kinds))
    if len(dataset.files) > 1 or not dataset.rows or not (is_array or is_text):
        return None
    columns = [column.combine_chunks() for column in dataset.pieces()[0].read().columns]
    return to_rows(columns[0]) if is_array else np.column_stack([numbers(column) for column in columns])


def array_or_source(queries: Any, like: Layout, storage_options: Mapping[str, Any] | None) -> Any:
    """Return queries as an array if they are bare numbers, and otherwise as a source for `open_dataset`.

    `like` is the layout of the index's source.
    """
    queries = as_snapshot(queries, storage_options)
    if isinstance(queries, Dataset | LakeSnapshot) or is_location(queries):
        return queries
    if like.channels and library_of(queries) == "xarray":
        return labelled.for_index(queries, like.channels, like.id, like.time)
    if isinstance(queries, Mapping) and like.kind in ("list", "wide") and _is_record(queries, like):
        return array_or_table([queries])
    if library_of(queries) == "pandas" and queries.ndim == 1 and hasattr(queries, "index"):
        return _from_series(queries, like)
    if library_of(queries) == "polars" and hasattr(queries, "to_frame"):
        queries = queries.to_arrow()
    if isinstance(queries, pa.Scalar) or (
        isinstance(queries, pa.Array | pa.ChunkedArray) and _is_numeric(queries.type)
    ):
        return array_or_lists(queries)
    return array_or_table(queries)


def _is_numeric(kind: pa.DataType) -> bool:
    return is_number(kind.value_type if is_list(kind) else kind) or pa.types.is_boolean(kind)


def _is_record(row: Mapping[Any, Any], like: Layout) -> bool:
    """Return whether a mapping is one row of the source, and not whole columns."""
    cells = {fold(str(name)): cell for name, cell in row.items()}
    cell = next((cells[name] for name in map(fold, like.values) if name in cells), ())
    if like.kind == "wide":
        return not hasattr(cell, "__len__")
    for _ in range(2 if len(like.values) < len(like.channels) else 1):
        if not hasattr(cell, "__len__") or not len(cell):
            return False
        cell = next(iter(cell))
    return not hasattr(cell, "__len__")


def _from_series(series: Any, like: Layout) -> Any:
    """Read a pandas Series as one row of a frame if its labels are column names, else as a column."""
    labels = series.index
    if labels.nlevels == 1 and labels.dtype.kind == "O" and labels.is_unique:
        names = list(map(str, labels))
        is_source_row = not like.runs_down and not set(names).isdisjoint(like.values)
        if is_source_row or (series.dtype.kind != "O" and numbered_run(names) == names and names):
            row = series.to_frame().T.infer_objects()
            return array_or_table(row if isinstance(series.name, str) else row.reset_index(drop=True))
    if type(labels).__name__ == "RangeIndex" and labels.name is None and not isinstance(series.name, str):
        return array_or_lists(series)
    if series.dtype.kind == "b" or (series.dtype.kind == "O" and labels.dtype.kind in "iu"):
        return array_or_lists(series)
    own = like.kind == "columns" and str(series.name) in like.values
    return array_or_table(series if own else series.rename(like.values[0] if like.kind == "long" else None))
