"""Matches with their series' rows, and their one order: distance, then id, partition and position."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.rows import ORIGIN
from distindex.index.format.tracks import TRACK
from distindex.search.candidates import joined, ranks
from distindex.search.matches import ALL, MATCH, NO_MATCHES, nearest
from distindex.tables.buffers import numbers, to_arrow

#: The columns that a window's row has after its series' own.
START = "distindex:start"
START_TIME = "distindex:time"
#: Up to this many rows cost less to slice one by one than to gather.
_FEW = 32
_NO_ROWS = np.empty(0, np.int64)


def take(table: pa.Table, indices: np.ndarray) -> pa.Table:
    return table.take(to_arrow(indices))


class Hits:
    """``matches[i]`` is of the series in row ``row[i]`` of `tables`, laid end to end.

    Sorting and cutting touch only the arrays, and the rows that are left are gathered once, at the end.
    """

    __slots__ = ("matches", "row", "tables")

    def __init__(
        self, matches: np.ndarray = NO_MATCHES, row: np.ndarray = _NO_ROWS, tables: Sequence[pa.Table] = ()
    ):
        self.matches = matches
        self.row = row
        self.tables = tables

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.trimmed()
        return Hits, (own.matches, own.row, own.tables)

    def __len__(self) -> int:
        return len(self.row)

    @classmethod
    def join(cls, parts: list["Hits"]) -> "Hits":
        parts = [part for part in parts if part]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        rows = []
        tables: list[pa.Table] = []
        before = 0
        for part in parts:
            rows.append(part.row + before)
            tables += part.tables
            before += sum(map(len, part.tables))
        return cls(joined([part.matches for part in parts], MATCH), np.concatenate(rows), tables)

    def select(self, indices: np.ndarray) -> "Hits":
        return Hits(self.matches.take(indices), self.row[indices], self.tables)

    def renumbered(self, queries: np.ndarray) -> "Hits":
        """The same hits, with query i called ``queries[i]``."""
        matches = self.matches.copy()
        matches["query"] = queries[matches["query"]]
        return Hits(matches, self.row, self.tables)

    def _table_starts(self) -> list[int]:
        return list(accumulate(map(len, self.tables), initial=0))

    def trimmed(self) -> "Hits":
        """The same hits with one table of just their own rows."""
        if not self:
            return Hits()
        order = np.argsort(self.row)
        wanted = self.row[order]
        starts = self._table_starts()
        runs = pairwise(wanted.searchsorted(starts).tolist())
        own = [
            take(table, wanted[first:stop] - start)
            for table, start, (first, stop) in zip(self.tables, starts[:-1], runs, strict=True)
            if first < stop
        ]
        return Hits(self.matches, np.argsort(order), [pa.concat_tables(own)])

    def table(self) -> pa.Table:
        """The rows of at least one hit, in the hits' order."""
        if len(self) > _FEW:
            own = self.trimmed()
            return take(own.tables[0], own.row)
        starts = self._table_starts()
        slices = []
        for row in self.row.tolist():
            number = bisect_right(starts, row) - 1
            slices.append(self.tables[number].slice(row - starts[number], 1))
        return pa.concat_tables(slices)

    def ordered(self, limit: np.ndarray, most: int = ALL) -> "Hits":
        """By query and then from the nearest: for each, at most `most` of those within its limit."""
        order, any_tie = nearest(np.array(self.matches), most, limit)
        hits = self.select(order)
        if not any_tie:
            return hits
        order = _order_with_ties(hits)
        return hits.select(order[ranks(hits.matches["query"]) < most])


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
