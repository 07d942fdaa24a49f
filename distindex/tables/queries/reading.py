"""Queries from a file or a table, read as an index reads its series, in bounded chunks."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import to_arrow
from distindex.tables.dataset import Dataset, open_dataset
from distindex.tables.inferring.doubts import FEW_POINTS, IF_DECIMALS, is_narrow, may_be_decimals
from distindex.tables.inferring.inference import plain_layout
from distindex.tables.inferring.probe import Probe
from distindex.tables.inferring.survey import Request, Roles, Survey
from distindex.tables.names import among
from distindex.tables.options import settle
from distindex.tables.pieces import Piece
from distindex.tables.queries.layout import Searched, query_layout
from distindex.tables.series.blocks import checked, raw_chunks
from distindex.tables.series.ids import joined_ids
from distindex.tables.series.layout import Layout
from distindex.tables.series.long import long_series
from distindex.tables.series.padding import unpadded_lengths
from distindex.tables.series.problems import Problems
from distindex.tables.series.signals import Chunk

log = logging.getLogger(__name__)

_CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class QueryTable:
    """Queries and how they are read. Make one with `open_queries`.

    Attributes
    ----------
    layout : Layout
        Its length is that of every query.
    named_by : tuple of str
        The id columns. Any others in `layout.id` only keep series of one id apart.
    joined : bool
        A query runs on through the table's partitions.
    by_position : bool
        Times only order the rows, since the index has none.
    advice : str
        Ends the error for a bad query.
    """

    dataset: Dataset
    layout: Layout
    named_by: tuple[str, ...] = ()
    joined: bool = False
    by_position: bool = False
    advice: str = ""

    @property
    def has_ids(self) -> bool:
        """Whether the user named the queries. If not, their ids are their positions."""
        return bool(self.named_by) or (self.layout.kind == "columns" and not self.layout.width)

    def chunks(self, pieces: Sequence[Piece] | None = None) -> Iterator[tuple[np.ndarray, pa.Array]]:
        """Yield queries, one in each row, and their ids: all of them, or those in some pieces.

        With channels, a query has the shape (channels, points).
        """
        length, problems = self.layout.length, Problems("error", self.advice)
        assert length is not None
        step = max(1, _CHUNK_VALUES // (length * self.layout.point_values))
        for chunk in self.raw(pieces):
            chunk = checked(chunk, self.layout, problems)
            queries = chunk.signals.values.reshape(-1, length, *self.layout.point_shape).swapaxes(1, -1)
            ids = self._ids(chunk.rows)
            for at in range(0, len(queries), step):
                yield queries[at : at + step], ids.slice(at, step)

    def raw(self, pieces: Sequence[Piece] | None = None) -> Iterator[Chunk]:
        pieces, problems = self.dataset.pieces() if pieces is None else pieces, Problems("error", advice="")
        if self.joined:
            chunks = long_series(pieces, self.layout, problems, (0, 1))
        else:
            chunks = raw_chunks(pieces, self.layout, problems)
        for chunk in chunks:
            yield replace(chunk, signals=replace(chunk.signals, times=None)) if self.by_position else chunk

    def _ids(self, rows: pa.RecordBatch) -> pa.Array:
        if self.named_by == self.layout.id or not self.named_by or len(self.layout.id) == 1:
            return rows.column(0)
        parts = [rows.column(1 + self.layout.kept.index(name)) for name in self.named_by]
        return parts[0] if len(parts) == 1 else joined_ids(parts, "the queries")


def open_queries(dataset: Dataset, request: Request, searched: Searched | None = None) -> QueryTable:
    """Work out how a table that has rows holds its queries. They may differ from an index's length."""
    request = replace(request, queries=True, length=request.length if searched is None else searched.length)
    layout = query_layout(dataset, request, searched)
    table = QueryTable(dataset, layout, layout.id)
    if searched is not None and layout.runs_down:
        table = _grouped(replace(table, by_position=searched.layout.time is None), searched)
    windowed = searched is not None and searched.layout.windowed
    lengths = _first_lengths(table, windowed)
    if not lengths:
        raise InputError(
            f"the column {layout.values[0]!r} holds no queries: its first rows are null or empty"
        )
    length = max(lengths, key=lambda each: (each == request.length, lengths[each], each))
    told = request.values is not None or request.layout is not None or bool(layout.channels)
    many = max(lengths.total(), 0 if layout.runs_down else dataset.rows) > max(lengths)
    if max(lengths) <= FEW_POINTS and many and length != request.length and not told:
        return open_queries(_as_one_query(table, length), Request(), searched)
    is_bare = layout.kind == "list" and not table.named_by and not told
    if (
        is_bare
        and (windowed or layout.points)
        and length != request.length
        and is_narrow(dataset.rows, length)
    ):
        log.warning(
            'each row is read as a query of %d points; if each column is one, set layout="columns"', length
        )
    if windowed and layout.points is None:
        table = _of_one_length(table, lengths)
    elif searched is not None and layout.points is None and len(lengths) > 1:
        table = replace(table, advice="; the queries of one call must have one length")
    return replace(table, layout=replace(table.layout, length=layout.points or length))


def _grouped(table: QueryTable, searched: Searched) -> QueryTable:
    """The source's series are cut by its partitions, which in a table of queries may be plain columns.

    A window's query is instead one stretch of time, and is cut only if its times would repeat.
    """
    dataset, layout, like = table.dataset, table.layout, searched.layout
    times = list(filter(None, [layout.time, layout.clock]))
    kept = [name for name in among(dataset.schema.names, like.kept) if name not in layout.columns]
    if like.windowed and like.points is None and times:
        whole = open_dataset(
            pa.concat_tables([piece.read([*layout.id, *times]) for piece in dataset.pieces()])
        )
        if not Probe(whole).repeats(layout.id, times):
            joined = layout.has_ids and bool(dataset.partition_columns)
            if not joined:
                return table
            return replace(table, layout=_renamed(table, list(layout.id)), joined=True)
    if layout.kind != "long" or not like.runs_down or not kept or not layout.id:
        return table
    return replace(table, layout=_renamed(table, [*layout.id, *kept]))


def _renamed(table: QueryTable, ids: list[str]) -> Layout:
    layout = table.layout
    named = plain_layout(table.dataset, Roles(layout.kind, list(layout.values), ids, width=layout.width), ())
    return replace(layout, id=named.id, kept=named.kept, schema=named.schema)


def _first_lengths(table: QueryTable, windowed: bool) -> Counter[int]:
    """Count the lengths of the first queries that have any, before they are resampled."""
    lengths: Counter[int] = Counter()
    for chunk in table.raw():
        found = chunk.signals.lengths
        if windowed or table.layout.padded:
            unpadded = unpadded_lengths(chunk.signals)
            found = np.where(unpadded > 0, unpadded, found)
            if table.layout.points is None and not np.array_equal(found, chunk.signals.lengths):
                log.warning("missing values at the end of a query are taken as padding, and left out")
        lengths.update(found[found > 0].tolist())
        if lengths and not table.layout.runs_down:
            break
    return lengths


def _of_one_length(table: QueryTable, lengths: Counter[int]) -> QueryTable:
    if len(lengths) > 1:
        raise InputError(
            f"the queries of one call must have one length, but these have from {min(lengths)} to "
            f"{max(lengths)} points; ask for each length by itself"
        )
    return replace(table, layout=replace(table.layout, padded=True))


def _as_one_query(table: QueryTable, length: int) -> Dataset:
    """Read very short rows as one query if they are plainly its values, or its times and values."""
    dataset, layout = table.dataset, table.layout
    commas = may_be_decimals(Survey(dataset, Request()))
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
        advice = f"if each row is a reading, name its columns so, or {settle('names=id,time,value')}"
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
    dataset = open_dataset(data, storage_options=storage_options, read_options=read_options)
    if dataset.rows:
        for queries, ids in open_queries(dataset, Request(values=values, length=length)).chunks():
            yield queries.astype(np.float64), ids
