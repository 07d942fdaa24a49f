"""The result of a search: its table, its arrays and its plots."""

from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator, Request, Stats
from distindex.index.query.lookup import StoredQuery, matched_series
from distindex.index.query.queries import RawQueries
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of, whole_number
from distindex.locks import cached_property
from distindex.search.candidates import ranks
from distindex.tables.schemas import numpy_type

_VIEWS = ("overlay", "timeline", "alignment")
_SHORT = 100


def _stored_columns(hits: Hits, settings: IndexSettings) -> dict[str, pa.Array]:
    """Return the id, a window's start, and the kept columns, by the names under which they are stored."""
    layout = settings.layout
    names = layout.schema.names
    if settings.windowed:
        names[1:1] = [START] if layout.time_type is None else [START, START_TIME]
    if hits:
        return dict(zip(names, hits.columns(names), strict=True))
    kinds = {START: pa.int64(), START_TIME: layout.time_type}
    kinds |= {field.name: field.type for field in layout.schema}
    return {name: pa.nulls(0, kinds[name]) for name in names}


def _numbering(queries: np.ndarray) -> tuple[pa.Array, pa.Array]:
    """Return the columns ``query`` and ``rank``."""
    return to_arrow(queries), to_arrow(ranks(queries) + 1)


@cache
def _short_numbering(count: int) -> tuple[pa.Array, pa.Array]:
    """Return the `_numbering` of one query's matches. Results share it, as Arrow's arrays never change."""
    return _numbering(np.zeros(count, np.int64))


def hits_table(hits: Hits, asked: RawQueries, settings: IndexSettings) -> pa.Table:
    """Return ordered hits as the table that users see."""
    is_short = len(asked.values) == 1 and len(hits) <= _SHORT
    query, rank = _short_numbering(len(hits)) if is_short else _numbering(hits.matches["query"].copy())
    stored = _stored_columns(hits, settings)
    columns = {
        "query": query,
        "rank": rank,
        "id": stored.pop("id"),
        "distance": to_arrow(hits.matches["distance"]),
    }
    if START in stored:
        columns["start"] = stored.pop(START)
    if START_TIME in stored:
        columns["start_time"] = stored.pop(START_TIME)
    for own_name, column in stored.items():
        name = own_name
        while (
            name in columns
            or (name == "query_id" and asked.ids is not None)
            or (name != own_name and name in stored)
        ):
            name += "_data"
        columns[name] = column
    if asked.ids is not None:
        columns["query_id"] = asked.ids.take(columns["query"])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def unranked_table(hits: Hits, asked: RawQueries, settings: IndexSettings) -> pa.Table:
    """Return the table of hits that are only some of their queries' matches, and so have no rank."""
    return hits_table(hits, asked, settings).drop_columns("rank")


class Neighbors(Tabular):
    """Matches, by query and then from the nearest.

    Attributes
    ----------
    exact : bool
        False if `epsilon` or `max_leaves` may have cost a true neighbour. Distances are always true.

    Examples
    --------
    >>> hits = index.knn(query, k=3)  # doctest: +SKIP
    >>> hits.ids, hits.distances, hits.to_pandas()  # doctest: +SKIP
    >>> for row in hits:  # doctest: +SKIP
    ...     print(row["id"], row["distance"])
    """

    def __init__(
        self,
        hits: Hits,
        asked: RawQueries,
        request: Request,
        exact: bool,
        k: int | None = None,
        origin: StoredQuery | None = None,
    ):
        self._origin = origin
        self._hits = hits
        self._asked = asked
        self._coordinator: Coordinator | None = request.coordinator
        self._settings = request.coordinator.settings
        self._measure = request.measure
        self._cost = request.cost
        self._k = k
        self.exact = exact

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_coordinator": None}  # the index, and so its credentials, stay behind

    def __len__(self) -> int:
        return len(self._hits)

    @cached_property
    def stats(self) -> Stats:
        """What the call cost."""
        return Stats.of(self._cost)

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
        return self._hits.ids()

    @property
    def distances(self) -> np.ndarray:
        """The ``distance`` column."""
        return self._hits.matches["distance"].copy()

    def to_numpy(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the ids, each with a row for each query and k columns.

        For `Index.within`, k is the most matches that any query has. A query that has fewer is padded with
        inf and None, and the ids are then objects.

        Examples
        --------
        >>> distances, ids = index.knn(queries, k=5).to_numpy()  # doctest: +SKIP
        """
        queries = self._hits.matches["query"]
        shape = (len(self._asked.values), self._k or int(ranks(queries).max(initial=-1)) + 1)
        if len(queries) == shape[0] * shape[1]:
            return self.distances.reshape(shape), self._id_vector().reshape(shape)
        places = queries, ranks(queries)
        distances = np.full(shape, np.inf)
        distances[places] = self._hits.matches["distance"]
        ids = np.full(shape, None, object)
        ids[places] = np.fromiter(self.ids, object, len(queries))
        return distances, ids

    def _id_vector(self) -> np.ndarray:
        kind = self._settings.layout.schema.field(0).type
        is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        return np.fromiter(self.ids, numpy_type(kind) if is_number else object, len(self))

    @property
    def _source(self) -> Coordinator:
        if self._coordinator is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        return self._coordinator

    def series(self) -> np.ndarray:
        """The matched series or windows in their own units, one for each row of the result.

        The shape is (rows, points), or with channels (rows, channels, points). They are read from the index,
        which must still be open.

        Examples
        --------
        >>> index.knn(query, k=5).series().mean(axis=0)  # doctest: +SKIP
        """
        return matched_series(self._source, self._hits.matches, self._asked.values.shape[-1])

    def plot(
        self,
        query: int = 0,
        *,
        most: int = 10,
        ax: Any = None,
        view: str = "overlay",
        rank: int = 1,
        units: str = "compared",
    ) -> Any:
        """Draw one query's nearest matches, with a panel for each channel, and return the figure.

        Parameters
        ----------
        query : int
            Which query, from 0.
        most : int
            How many matches.
        ax : Matplotlib axes, optional
            Draw there, and not in a new figure. With channels, one for each.
        view : {"overlay", "timeline", "alignment"}
            The matches over the query; windows marked on their whole signals, by time if there are times; or
            one match, with lines to the points of the query that its own were paired with by `warp`.
        rank : int
            Which match "alignment" shows.
        units : {"compared", "original"}
            As they were compared, which is z-normalised unless the index is not; or as they are stored. A
            timeline of several signals scales each into a lane, unless this is "original".

        Examples
        --------
        >>> index.knn(query, k=5).plot(view="timeline")  # doctest: +SKIP
        """
        from distindex.index.query import drawing

        original = drawing.is_original(units)
        one_of("view", view, _VIEWS)
        if whole_number("query", query, 0) >= len(self._asked.values):
            raise InputError(f"there is no query {query}: this result has {len(self._asked.values)}")
        if view == "timeline" and not self._settings.windowed:
            raise InputError("a timeline marks windows on their signals, but this index has whole series")
        own = np.flatnonzero(self._hits.matches["query"] == query)
        if view != "alignment":
            chosen = own[: whole_number("most", most, 1)]
        elif not len(chosen := own[whole_number("rank", rank, 1) - 1 : rank]):
            raise InputError(f"there is no match of rank {rank}: query {query} has {len(own)}")
        hits = self._hits.select(chosen)
        asked = self._asked.values[query]
        if view == "timeline":
            return drawing.timeline(self._source, hits, asked.shape[-1], ax, original)
        if view == "overlay":
            return drawing.overlay(self._source, hits, asked, ax, original)
        return drawing.alignment(self._source, hits, asked, ax, original, rank, self._measure)

    def _title(self) -> str:
        matches = counted(len(self), "match", "matches")
        queries = counted(len(self._asked.values), "query", "queries")
        search = "exact" if self.exact else "approximate"
        return f"Neighbors: {matches} for {queries} ({search} search, {self.stats.series_read:,} series read)"
