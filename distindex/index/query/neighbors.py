"""The result of a search: its table, its arrays and its plots."""

from collections.abc import Callable
from datetime import timedelta
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow, with_users_columns
from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator, Request, Stats
from distindex.index.query.lookup import StoredQuery, as_match, matched_series
from distindex.index.query.queries import RawQueries
from distindex.index.where.filter import START, START_TIME
from distindex.limits import one_of, whole_number
from distindex.locks import cached_property
from distindex.search.candidates import ranks
from distindex.tables.schemas import numpy_type

_VIEWS = ("overlay", "timeline", "alignment")
_SHORT = 100
#: The columns that name a match in the tables of its measures and its context.
_NAMING = ["query", "rank", "id"]
#: No signal has more, and sums of this still fit 64 bits.
_MOST_POINTS = 2**48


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
    if asked.ids is None:
        return with_users_columns(columns, stored)
    table = with_users_columns(columns, stored, reserved=["query_id"])
    return table.append_column("query_id", asked.ids.take(columns["query"]))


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
        points: Callable[[str, Any], Any] | None = None,
    ):
        self._origin = origin
        self._to_points = points  # converts an option that is a span of time
        self._where = request.scope.where
        self._hits = hits
        self._asked = asked
        self._coordinator: Coordinator | None = request.coordinator
        self._settings = request.coordinator.settings
        self._measure = request.measure
        self._cost = request.cost
        self._k = k
        self.exact = exact

    def __getstate__(self) -> dict[str, Any]:
        # The index, and so its credentials, stay behind.
        return vars(self) | dict.fromkeys(("_coordinator", "_to_points", "_origin", "_where"))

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

    def _points(self, option: str, value: Any, least: int = 0) -> int:
        """Check an option that is a number of points, or a span of time."""
        value = value if self._to_points is None else self._to_points(option, value)
        return min(whole_number(option, value, least), _MOST_POINTS)

    def _origin_match(self) -> np.ndarray | None:
        return None if self._origin is None else as_match(self._source, self._origin)

    def measures(self) -> pa.Table:
        """The level and size of each match in its own units, and its correlation with the query.

        After ``query``, ``rank`` and ``id`` come ``mean``, ``std`` and ``correlation``. They are over the
        points that the query has. The correlation is Pearson's, point by point even under `warp`, and is null
        if either side is constant. With channels, each one that was compared has those columns and its part
        of the distance, as in ``mean_x`` and ``distance_x``; the squares of the parts add up.

        Examples
        --------
        >>> index.knn(query, k=5).measures().to_pandas()  # doctest: +SKIP
        """
        from distindex.index.query.surroundings import measures

        columns = measures(self._source, self._hits.matches, self._asked.values, self._measure)
        return pa.table({name: self._table[name] for name in _NAMING} | columns)

    def context(self, before: int | str | timedelta = 0, after: int | str | timedelta = 0) -> pa.Table:
        """The points of each match in their own units, with so many `before` and `after` it.

        The columns are ``query``, ``rank``, ``id``, ``offset`` (in points, from the match's start), ``time``
        (null if there are no times), and ``value`` or every channel. An index that was built with `fill` adds
        ``filled``. There is no row where the signal has no value, as beyond its ends.

        Parameters
        ----------
        before, after : int, str or timedelta
            A number of points, or a span such as ``"6h"`` if the signals have one step.

        Examples
        --------
        >>> index.knn(query, k=5).context(before="1h", after="6h").to_pandas()  # doctest: +SKIP
        """
        from distindex.index.query.surroundings import context

        source = self._source
        first = -self._points("before", before)
        stop = self._asked.values.shape[-1] + self._points("after", after)
        return context(source, self._hits.matches, self._table.select(_NAMING), first, stop)

    def forecast(self, horizon: int | str | timedelta) -> pa.Table:
        """What followed each query's matches, in the query's units.

        Each match is shifted, and scaled, as far as the search's `normalize` did. The columns are ``query``,
        ``step`` (from 1), the ``median``, the tenth and ninetieth percentiles as ``low`` and ``high``, any
        ``channel``, and how many ``matches`` count at that step. With none, the three values are null.

        A match counts until its signal ends, or has a gap beyond `max_gap`, or passes the latest `end_time`
        that the search's filter allows. After `Index.similar`, it also stops where it reaches the very points
        that are forecast.

        Parameters
        ----------
        horizon : int, str or timedelta
            How many points, or a span such as ``"6h"`` if the signals have one step.

        Examples
        --------
        >>> index.knn(today, k=20, where="end_time < '2026-03-01'").forecast("1d")  # doctest: +SKIP
        """
        from distindex.index.query.surroundings import Forecaster

        source = self._source
        if not self._settings.windowed:
            raise InputError(
                "a forecast is what followed the matches, but this index has whole series; build with window"
            )
        steps = self._points("horizon", horizon, 1)
        forecaster = Forecaster(source, self._asked.values, self._measure, self._where, self._origin_match())
        return forecaster.table(self._hits, steps)

    def plot(
        self,
        query: int = 0,
        *,
        most: int = 10,
        ax: Any = None,
        view: str = "overlay",
        rank: int = 1,
        units: str = "compared",
        before: int | str | timedelta = 0,
        after: int | str | timedelta = 0,
    ) -> Any:
        """Draw one query's nearest matches, with a panel for each channel, and return the figure.

        The query of `Index.similar` is named. Values that the build's `fill` made up have a ring.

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
            As they were compared, under the search's `normalize`; or as they are stored. A timeline of
            several signals scales each into a lane, unless this is "original".
        before, after : int, str or timedelta
            Also draw so many points, or such a span, around each window. The overlay then has an axis of
            time, if its signals have one step.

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
        source = self._source
        around = self._points("before", before), self._points("after", after)
        if view == "alignment" and any(around):
            raise InputError(
                "an alignment shows only the points that were compared; leave out before and after"
            )
        own = np.flatnonzero(self._hits.matches["query"] == query)
        if view != "alignment":
            chosen = own[: whole_number("most", most, 1)]
        elif not len(chosen := own[whole_number("rank", rank, 1) - 1 : rank]):
            raise InputError(f"there is no match of rank {rank}: query {query} has {len(own)}")
        asked, hits = self._asked.values[query], self._hits.select(chosen)
        first_rank = rank if view == "alignment" else 1
        plot = drawing.SearchPlot(source, self._measure, asked, self._origin_match(), hits, first_rank)
        if view == "alignment":
            return plot.alignment(ax, original)
        return (plot.timeline if view == "timeline" else plot.overlay)(ax, original, *around)

    def _title(self) -> str:
        matches = counted(len(self), "match", "matches")
        queries = counted(len(self._asked.values), "query", "queries")
        search = "exact" if self.exact else "approximate"
        return f"Neighbors: {matches} for {queries} ({search} search, {self.stats.series_read:,} series read)"
