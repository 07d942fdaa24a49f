"""The result of a search."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular
from distindex.errors import InputError
from distindex.index.format.entries import Settings
from distindex.index.protocol.hits import START, START_TIME, Hits
from distindex.index.query.cost import Stats
from distindex.index.query.reading import RawQueries
from distindex.limits import whole_number
from distindex.search.candidates import ranks
from distindex.search.distances import prepared
from distindex.tables.buffers import to_arrow


def hits_table(hits: Hits, asked: RawQueries, settings: Settings) -> pa.Table:
    """Ordered hits in the columns that users see."""
    layout = settings.layout
    queries = hits.matches["query"]
    rows = hits.table() if len(queries) else None

    def stored(name: str, kind: pa.DataType) -> Any:
        return pa.nulls(0, kind) if rows is None else rows[name].combine_chunks()

    columns = {"query": to_arrow(queries), "rank": to_arrow(ranks(queries) + 1)}
    columns |= {
        "id": stored("id", layout.schema.field(0).type),
        "distance": to_arrow(hits.matches["distance"]),
    }
    if settings.windowed:
        columns["start"] = stored(START, pa.int64())
        if layout.time_type is not None:
            columns["start_time"] = stored(START_TIME, layout.time_type)
    reserved = {*columns, *([] if asked.ids is None else ["query_id"])}
    for field in list(layout.schema)[1:]:
        name = field.name
        while name in reserved or (name != field.name and (name in layout.schema.names or name in columns)):
            name += "_data"
        columns[name] = stored(field.name, field.type)
    if asked.ids is not None:
        columns["query_id"] = asked.ids.take(columns["query"])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def unranked_table(hits: Hits, asked: RawQueries, settings: Settings) -> pa.Table:
    """For hits that are only a part of their queries' matches."""
    return hits_table(hits, asked, settings).drop_columns("rank")


class Neighbors(Tabular):
    """Matches, by query and then from the nearest.

    Attributes
    ----------
    exact : bool
        False if `epsilon` or `max_leaves` may have cost a true neighbour. Distances are always true.
    stats : Stats

    Examples
    --------
    >>> hits = index.knn(query, k=3)  # doctest: +SKIP
    >>> hits.ids, hits.distances, hits.to_pandas()  # doctest: +SKIP
    """

    def __init__(
        self,
        hits: Hits,
        asked: RawQueries,
        settings: Settings,
        stats: Stats,
        exact: bool,
        fetch: Callable[[np.ndarray, int], np.ndarray],
    ):
        self._hits = hits
        self._asked = asked
        self._settings = settings
        self._fetch: Callable[[np.ndarray, int], np.ndarray] | None = fetch
        self.stats = stats
        self.exact = exact

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fetch": None}  # the index, and so its credentials, stay behind

    def __len__(self) -> int:
        return len(self._hits)

    @cached_property
    def _table(self) -> pa.Table:
        return hits_table(self._hits, self._asked, self._settings)

    def to_arrow(self) -> pa.Table:
        """``query`` (from 0), ``rank`` (from 1), ``id``, ``distance``, a window's ``start``, kept columns.

        If the queries have ids, ``query_id`` comes last.
        """
        return self._table

    @property
    def ids(self) -> list[Any]:
        """The ``id`` column."""
        return list(self._table["id"].to_pylist())

    @property
    def distances(self) -> np.ndarray:
        """The ``distance`` column."""
        return self._hits.matches["distance"].copy()

    def plot(self, query: int = 0, *, most: int = 10) -> Any:
        """Draw one query with its `most` nearest matches, as they were compared, and return the figure."""
        from distindex.plots.matches import draw_matches

        if whole_number("query", query, 0) >= len(self._asked.values):
            raise InputError(f"there is no query {query}: this result has {len(self._asked.values)}")
        if self._fetch is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        chosen = np.flatnonzero(self._hits.matches["query"] == query)[: whole_number("most", most, 1)]
        asked = self._asked.values[query : query + 1]
        normalize = self._settings.normalize
        series = self._fetch(self._hits.matches[chosen], asked.shape[1])
        rows = self._table.take(to_arrow(chosen)).to_pylist()
        names = [
            f"{row['id']} at {row['start']}" if self._settings.windowed else str(row["id"]) for row in rows
        ]
        return draw_matches(
            prepared(asked, normalize)[0],
            prepared(series, normalize),
            names,
            self.distances[chosen],
            normalize,
        )

    def _title(self) -> str:
        kind = "exact" if self.exact else "approximate"
        asked = "1 query" if len(self._asked.values) == 1 else f"{len(self._asked.values):,} queries"
        return f"Neighbors: {len(self):,} {kind} matches for {asked}, {self.stats.series_read:,} series read"
