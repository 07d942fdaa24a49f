"""Matches with their series' rows, and their one order: distance, then id, partition and position."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.rows import ORIGIN
from distindex.index.format.tracks import TRACK
from distindex.index.protocol.cells import Cells, whole
from distindex.index.where.filter import START_TIME
from distindex.search.candidates import joined, ranks
from distindex.search.matches import ALL, MATCH, NO_MATCHES, nearest
from distindex.tables.buffers import numbers, to_arrow

#: Up to this many rows cost less to slice one by one than to gather.
_FEW = 32
_NO_ROWS = np.empty(0, np.int64)
_NO_TABLES: Mapping[int, Cells] = {}


def take(table: pa.Table, indices: np.ndarray) -> pa.Table:
    return table.take(to_arrow(indices))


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
        tables: Mapping[int, Cells] = _NO_TABLES,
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
        tables: dict[int, Cells] = {}
        before = 0
        for part in parts:
            sources.append(part.sources + before)
            tables |= {source + before: table for source, table in part.tables.items()}
            before += max(part.tables) + 1
        matches = joined([part.matches for part in parts], MATCH)
        return cls(matches, np.concatenate(sources), np.concatenate([part.rows for part in parts]), tables)

    @classmethod
    def merged(cls, parts: list["Hits"], limit: np.ndarray, most: int = ALL) -> "Hits":
        """What `ordered` gives for several parts together, each of which is so already."""
        return parts[0] if len(parts) == 1 else cls.join(parts).ordered(limit, most)

    def select(self, indices: np.ndarray) -> "Hits":
        return Hits(self.matches.take(indices), self.sources[indices], self.rows[indices], self.tables)

    def renumbered(self, queries: np.ndarray) -> "Hits":
        """The same hits, with query i called ``queries[i]``."""
        matches = self.matches.copy()
        matches["query"] = queries[matches["query"]]
        return Hits(matches, self.sources, self.rows, self.tables)

    def trimmed(self) -> "Hits":
        """The same hits with one table of just their own rows."""
        if not self:
            return Hits()
        order = np.argsort(self.sources, kind="stable")
        sources = sorted(self.tables)
        runs = pairwise([*self.sources[order].searchsorted(sources).tolist(), len(order)])
        own = [
            take(self.tables[source].table, self.rows[order[first:stop]])
            for source, (first, stop) in zip(sources, runs, strict=True)
            if first < stop
        ]
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return Hits(self.matches, np.zeros_like(order), rows, {0: Cells(pa.concat_tables(own))})

    def _picks(self) -> Iterator[tuple[Cells, int]]:
        return zip(map(self.tables.__getitem__, self.sources.tolist()), self.rows.tolist(), strict=True)

    def table(self) -> pa.Table:
        """The rows of at least one hit, in the hits' order."""
        if len(self.rows) > _FEW:
            own = self.trimmed()
            return take(own.tables[0].table, own.rows)
        return pa.concat_tables([cells.table.slice(row, 1) for cells, row in self._picks()])

    def columns(self, names: Sequence[str]) -> list[pa.Array]:
        """Some columns of `table`, for less than all of it costs."""
        if len(self.rows) > _FEW:
            tables = {source: Cells(cells.table.select(names)) for source, cells in self.tables.items()}
            return list(map(whole, Hits(self.matches, self.sources, self.rows, tables).table().columns))
        picks = list(self._picks())
        columns = []
        for name in names:
            if name == "id" and (kind := picks[0][0].integer_ids) is not None:
                columns.append(to_arrow(np.array(self.ids(), kind)))
            else:
                columns.append(pa.concat_arrays([cells[name].slice(row, 1) for cells, row in picks]))
        return columns

    def ids(self) -> list[Any]:
        """The first column of `table`, as Python's values."""
        if len(self.rows) > _FEW:
            return list(self.columns(["id"])[0].to_pylist())
        return [cells.id_at(row) for cells, row in self._picks()]

    def ordered(self, limit: np.ndarray, most: int = ALL) -> "Hits":
        """By query and then from the nearest: for each, at most `most` of those within its limit."""
        queries, shards, addresses, distances = (self.matches[name].copy() for name in MATCH.names or ())
        matches, order, any_tie = nearest(queries, shards, addresses, distances, most, limit)
        hits = Hits(matches, self.sources[order], self.rows[order], self.tables)
        return hits.untied(most) if any_tie else hits

    def untied(self, most: int) -> "Hits":
        """Finish ordering hits that are by query and distance, and keep `most` for each query."""
        return self.select(_order_with_ties(self)[ranks(self.matches["query"]) < most])


def _order_with_ties(hits: Hits) -> np.ndarray:
    import pyarrow.compute as pc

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
