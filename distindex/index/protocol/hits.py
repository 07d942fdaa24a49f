"""Measured matches, and their one order: distance, then id, partition and position."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.objects import ORIGIN
from distindex.search.candidates import LOWER, NONE, POSITION, QUERY, joined, nearest, ranks
from distindex.tables.buffers import numbers, to_arrow

#: The columns that a window's row has after its series' own.
START, START_TIME = "distindex:start", "distindex:time"
#: Up to this many rows cost less to slice one by one than to gather.
_FEW = 32
_NO_ROWS = np.empty(0, np.int64)


def take(table: pa.Table, indices: np.ndarray) -> pa.Table:
    return table.take(to_arrow(indices))


class Hits:
    """Candidates whose bounds are both the distance. Hit i has row ``row[i]`` of `rows`, laid end to end.

    Sorting and cutting touch only the arrays, and the rows that are left are gathered once, at the end.
    """

    __slots__ = ("measured", "row", "rows")

    def __init__(
        self, measured: np.ndarray = NONE, row: np.ndarray = _NO_ROWS, rows: Sequence[pa.Table] = ()
    ):
        self.measured, self.row, self.rows = measured, row, rows

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.trimmed()
        return Hits, (own.measured, own.row, own.rows)

    def __len__(self) -> int:
        return len(self.row)

    @classmethod
    def join(cls, parts: list["Hits"]) -> "Hits":
        parts = [part for part in parts if part]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        before = accumulate((sum(map(len, part.rows)) for part in parts), initial=0)
        row = np.concatenate([part.row + offset for part, offset in zip(parts, before, strict=False)])
        return cls(joined([part.measured for part in parts]), row, [t for part in parts for t in part.rows])

    def select(self, which: np.ndarray) -> "Hits":
        return Hits(self.measured[which], self.row[which], self.rows)

    def trimmed(self) -> "Hits":
        """The same hits with one table of just their own rows."""
        if not self:
            return Hits()
        order, starts = np.argsort(self.row), list(accumulate(map(len, self.rows), initial=0))
        wanted = self.row[order]
        runs = zip(self.rows, starts, pairwise(wanted.searchsorted(starts).tolist()), strict=False)
        own = [take(table, wanted[a:b] - start) for table, start, (a, b) in runs if a < b]
        return Hits(self.measured, np.argsort(order), [pa.concat_tables(own)])

    def table(self) -> pa.Table:
        """The rows of at least one hit, in the hits' order."""
        if len(self) > _FEW:
            own = self.trimmed()
            return take(own.rows[0], own.row)
        starts = list(accumulate(map(len, self.rows), initial=0))
        sources = [(bisect_right(starts, row) - 1, row) for row in self.row.tolist()]
        return pa.concat_tables([self.rows[i].slice(row - starts[i], 1) for i, row in sources])

    def best(self, k: int, limit: np.ndarray) -> "Hits":
        """In order: those within each query's limit, and at most `k` of them unless k is 0."""
        order, tied = nearest(np.array(self.measured), k, limit)
        hits = self.select(order)
        if not tied:
            return hits
        hits = hits.select(_order_with_ties(hits))
        return hits.select(ranks(hits.measured[:, QUERY]) < k) if k else hits


def _order_with_ties(hits: Hits) -> np.ndarray:
    import pyarrow.compute as pc

    rows = hits.table()
    query, distance, position = (to_arrow(hits.measured[:, column]) for column in (QUERY, LOWER, POSITION))
    partition, file, row = (rows[name] for name in ORIGIN)
    keys = [query, distance, rows["id"], partition.cast(pa.string()), file.cast(pa.string()), row, position]
    table = pa.table(keys, names=list(map(str, range(len(keys)))))
    return numbers(pc.sort_indices(table, [(name, "ascending") for name in table.column_names])).astype(
        np.int64
    )
