"""Measured matches, and their one order: distance, then id, partition and position."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.files import ORIGIN
from distindex.search.candidates import LOWER, NONE, POSITION, QUERY, joined, ranks
from distindex.tables.buffers import numbers, to_arrow

#: The columns that a window's row has after its series' own.
START, START_TIME = "distindex:start", "distindex:time"


def take(table: pa.Table, indices: np.ndarray) -> pa.Table:
    return table.take(to_arrow(indices))


class Hits(NamedTuple):
    """Candidates whose bounds are both the distance, and for each a row of ``rows[row[i]]``.

    Sorting and cutting touch only the arrays; the table is put in order once, at the end.
    """

    measured: np.ndarray
    row: np.ndarray
    rows: list[pa.Table]

    @classmethod
    def none(cls) -> "Hits":
        return cls(NONE, np.empty(0, np.int64), [])

    @classmethod
    def join(cls, parts: list["Hits"]) -> "Hits":
        parts = [part for part in parts if len(part.row)]
        if len(parts) < 2:
            return parts[0] if parts else cls.none()
        before = np.cumsum([0, *(sum(map(len, part.rows)) for part in parts)])
        row = np.concatenate([part.row + offset for part, offset in zip(parts, before, strict=False)])
        return cls(joined([part.measured for part in parts]), row, [t for part in parts for t in part.rows])

    def select(self, which: np.ndarray) -> "Hits":
        return Hits(self.measured[which], self.row[which], self.rows)

    def table(self) -> pa.Table:
        """The rows of at least one hit, in the hits' order."""
        return take(pa.concat_tables(self.rows), self.row)

    def trimmed(self) -> "Hits":
        """The same hits, letting go of the rows of those that were cut."""
        return Hits(self.measured, np.arange(len(self.row)), [self.table()]) if len(self.row) else Hits.none()

    def best(self, k: int) -> "Hits":
        """In order, and at most `k` for each query unless k is 0."""
        hits = self.select(nearest(self.measured, k))
        keys = hits.measured[:, [QUERY, LOWER]]
        if (keys[1:] == keys[:-1]).all(axis=1).any():
            hits = hits.select(_order_with_ties(hits))
            return hits.select(ranks(hits.measured[:, QUERY]) < k) if k else hits
        return hits


def nearest(measured: np.ndarray, k: int) -> np.ndarray:
    """The indices of each query's k nearest and all that tie with the last, by query and distance."""
    order = np.lexsort((measured[:, LOWER], measured[:, QUERY]))
    if not k or len(order) <= k:
        return order
    queries, distances = measured[order, QUERY], measured[order, LOWER]
    kth = np.minimum(queries.searchsorted(queries) + k, queries.searchsorted(queries, "right")) - 1
    return order[distances <= distances[kth]]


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
