"""Matches together with the stored rows of their series, and the one order of results.

Results are ordered by query and distance. Ties go by id, partition and position in the source.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.index.format.bundles import ORIGIN
from distindex.index.format.parts import TRACK
from distindex.index.where.filter import START_TIME
from distindex.locks import cached_property, lazy_import
from distindex.search.candidates import ALL, MATCH, NO_MATCHES, joined, nearest, ranks
from distindex.tables.schemas import numpy_type

#: Up to this many rows cost less to slice one by one than to gather.
_FEW = 32
_NO_ROWS = np.empty(0, np.int64)
_NO_TABLES: Mapping[int, "RowTable"] = {}


def take(table: pa.Table, indices: np.ndarray) -> pa.Table:
    return table.take(to_arrow(indices))


def _one_chunk(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class RowTable(dict[str, pa.Array]):
    """An Arrow table of series' rows. It keeps the columns that it has unpacked, so a few cells are cheap."""

    def __init__(self, table: pa.Table):
        self.arrow = table

    def __missing__(self, name: str) -> pa.Array:
        return self.setdefault(name, _one_chunk(self.arrow.column(name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return RowTable, (self.arrow,)

    @property
    def nbytes(self) -> int:
        return int(self.arrow.nbytes)

    @cached_property
    def integer_ids(self) -> np.dtype | None:
        """The type of the ids, if they are whole numbers."""
        ids = self["id"]
        return numpy_type(ids.type) if pa.types.is_integer(ids.type) and not ids.null_count else None

    @cached_property
    def id_at(self) -> Callable[[int], Any]:
        """A function from a row to its id, as a Python value."""
        ids = self["id"]
        return (lambda row: ids[row].as_py()) if self.integer_ids is None else numbers(ids).item


class Hits:
    """``matches[i]`` is of the series in the row ``rows[i]`` of ``tables[sources[i]]``.

    Sorting and cutting touch only the arrays, and the rows that are left are gathered once, at the end.
    """

    __slots__ = ("matches", "rows", "sources", "tables")

    def __init__(
        self,
        matches: np.ndarray = NO_MATCHES,
        sources: np.ndarray = _NO_ROWS,
        rows: np.ndarray = _NO_ROWS,
        tables: Mapping[int, RowTable] = _NO_TABLES,
    ):
        self.matches = matches
        self.sources = sources
        self.rows = rows
        self.tables = tables

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.trimmed()
        return Hits, (own.matches, own.sources, own.rows, own.tables)

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def join(cls, parts: list["Hits"]) -> "Hits":
        parts = [part for part in parts if part]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        sources = []
        tables: dict[int, RowTable] = {}
        before = 0
        for part in parts:
            sources.append(part.sources + before)
            tables |= {source + before: table for source, table in part.tables.items()}
            before += max(part.tables) + 1
        matches = joined([part.matches for part in parts], MATCH)
        return cls(matches, np.concatenate(sources), np.concatenate([part.rows for part in parts]), tables)

    @classmethod
    def merged(cls, parts: list["Hits"], limit: np.ndarray, most: int = ALL) -> "Hits":
        """Merge parts that are each `ordered` already."""
        return parts[0] if len(parts) == 1 else cls.join(parts).ordered(limit, most)

    def select(self, indices: np.ndarray) -> "Hits":
        return Hits(self.matches.take(indices), self.sources[indices], self.rows[indices], self.tables)

    def renumbered(self, queries: np.ndarray) -> "Hits":
        """Return the same hits, with query i renumbered as ``queries[i]``."""
        matches = self.matches.copy()
        matches["query"] = queries[matches["query"]]
        return Hits(matches, self.sources, self.rows, self.tables)

    def trimmed(self) -> "Hits":
        """Return the same hits with one table of only their own rows, which is cheap to keep or to send."""
        if not self:
            return Hits()
        order = np.argsort(self.sources, kind="stable")
        sources = sorted(self.tables)
        runs = pairwise([*self.sources[order].searchsorted(sources).tolist(), len(order)])
        own = [
            take(self.tables[source].arrow, self.rows[order[first:stop]])
            for source, (first, stop) in zip(sources, runs, strict=True)
            if first < stop
        ]
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return Hits(self.matches, np.zeros_like(order), rows, {0: RowTable(pa.concat_tables(own))})

    def _picks(self) -> Iterator[tuple[RowTable, int]]:
        return zip(map(self.tables.__getitem__, self.sources.tolist()), self.rows.tolist(), strict=True)

    def table(self) -> pa.Table:
        """Return the hits' rows, in their order. There must be at least one."""
        if len(self.rows) > _FEW:
            own = self.trimmed()
            return take(own.tables[0].arrow, own.rows)
        return pa.concat_tables([table.arrow.slice(row, 1) for table, row in self._picks()])

    def columns(self, names: Sequence[str]) -> list[pa.Array]:
        """Return some columns of `table`, without gathering the others."""
        if len(self.rows) > _FEW:
            tables = {source: RowTable(table.arrow.select(names)) for source, table in self.tables.items()}
            return list(map(_one_chunk, Hits(self.matches, self.sources, self.rows, tables).table().columns))
        picks = list(self._picks())
        columns = []
        for name in names:
            if name == "id" and (kind := picks[0][0].integer_ids) is not None:
                columns.append(to_arrow(np.array(self.ids(), kind)))
            else:
                columns.append(pa.concat_arrays([table[name].slice(row, 1) for table, row in picks]))
        return columns

    def ids(self) -> list[Any]:
        """Return the hits' ids as Python values."""
        if len(self.rows) > _FEW:
            return list(self.columns(["id"])[0].to_pylist())
        if len(self.tables) == 1:
            (table,) = self.tables.values()
            return list(map(table.id_at, self.rows.tolist()))
        return [table.id_at(row) for table, row in self._picks()]

    def ordered(self, limit: np.ndarray, most: int = ALL) -> "Hits":
        """Sort by query and distance, and keep each query's `most` nearest within its `limit`."""
        queries, shards, addresses, distances = (self.matches[name].copy() for name in MATCH.names or ())
        matches, order, any_tie = nearest(queries, shards, addresses, distances, most, limit)
        hits = Hits(matches, self.sources[order], self.rows[order], self.tables)
        return hits.untied(most) if any_tie else hits

    def untied(self, most: int) -> "Hits":
        """Break the ties of hits that are sorted by query and distance, and keep `most` for each query."""
        return self.select(_order_with_ties(self)[ranks(self.matches["query"]) < most])


def _order_with_ties(hits: Hits) -> np.ndarray:
    pc = lazy_import("pyarrow.compute")
    rows = hits.table()
    partition, file, row = (rows[name] for name in ORIGIN)
    keys = {
        "query": to_arrow(hits.matches["query"]),
        "distance": to_arrow(hits.matches["distance"]),
        "id": rows["id"],
        "partition": partition.cast(pa.string()),
        "file": file.cast(pa.string()),
        "row": row,
        "address": to_arrow(hits.matches["address"]),
    }
    if TRACK in rows.column_names:  # a signal's windows go by time, whatever its partitions are called
        keys |= {"partition": rows[TRACK], "file": rows[START_TIME]}
    table = pa.Table.from_arrays(list(keys.values()), list(keys))
    return numbers(pc.sort_indices(table, [(name, "ascending") for name in keys])).astype(np.int64)
