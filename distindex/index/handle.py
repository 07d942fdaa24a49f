"""An open index, and the searches that it answers."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from distindex.display import counted, html_table
from distindex.errors import InputError
from distindex.index.ingest.losses import left_out
from distindex.index.mined import Mined
from distindex.index.protocol.hits import Hits
from distindex.index.query.arguments import checked_exclusion, checked_metric, checked_wanted
from distindex.index.query.chunks import Chunk, Request, in_chunks
from distindex.index.query.cost import Cost
from distindex.index.query.details import details
from distindex.index.query.distribution import METHODS, Count, Histogram, count, histogram
from distindex.index.query.export import write_parquet
from distindex.index.query.knn_apart import nearest_apart
from distindex.index.query.lookup import stored_series, stored_subject
from distindex.index.query.neighbors import Neighbors, unranked_table
from distindex.index.query.reading import RawQueries, checked_queries, raw_queries
from distindex.index.query.similar import itself
from distindex.index.query.snapshot import Snapshot
from distindex.index.query.within import within, within_batches
from distindex.limits import MAX_RESULT_ROWS, non_negative, one_of, whole_number
from distindex.store.objects import Store


def _neighbors(
    request: Request, asked: RawQueries, hits: Hits, exact: bool, k: int | None = None
) -> Neighbors:
    return Neighbors(hits, asked, request.snapshot, request.cost, exact, k, request.metric.radius)


class Index(Mined):
    """A snapshot of one version of an index. Get one from `distindex.build` or `distindex.open`.

    Threads may share it. Closing it, or leaving its ``with`` block, frees its workers.
    It pickles and copies as a reference to its version, with its storage options, and the copy opens that
    version when it is first used.

    Wherever a method takes `where`, that is a ``pyarrow.compute`` expression, filters such as
    ``[("site", "=", "oslo")]``, or text such as ``"site = oslo and day >= 3"``.
    """

    @property
    def _snapshot(self) -> Snapshot:
        return self._holding.snapshot()

    def __len__(self) -> int:
        return self._manifest.count

    @property
    def length(self) -> int:
        """Of a series, or of a window; 1 with ``window="any"``, whose ``len`` counts its points."""
        return self._manifest.settings.length

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, in the order that queries have them; none for series of one plain channel."""
        return tuple(self._manifest.settings.layout.channels)

    @property
    def skipped(self) -> int:
        """How many bad rows ``on_bad="skip"`` left out of this version."""
        return left_out(self._manifest.bundles).get("bad rows", 0)

    def info(self) -> dict[str, Any]:
        """The settings and sizes of this version, and what was left out of it."""
        return {"uri": self.uri, **details(self._manifest)}

    def __repr__(self) -> str:
        settings = self._manifest.settings
        if not settings.trees:
            what = f"{counted(len(self), 'point')} of signals"
        elif settings.windowed:
            what = f"{counted(len(self), 'window')} of length {self.length}"
        else:
            what = f"{len(self):,} series of length {self.length}"
        size = f"{what} in {counted(len(self._manifest.shards), 'shard')}"
        return f"<Index {self.uri!r}, version {self.version}: {size}>"

    def _repr_html_(self) -> str:
        return html_table("Index", [], [item for item in self.info().items() if item[0] != "skipped_rows"])

    def read_queries(
        self,
        queries: Any,
        *,
        layout: str | None = None,
        values: Any = None,
        read_options: Mapping[str, Any] | None = None,
        with_ids: bool = False,
    ) -> Any:
        """Queries as a checked matrix. Call this first if they need `layout`, `values` or `read_options`.

        `with_ids` gives a pair instead, the matrix and the queries' ids or None, which any search takes.
        """
        asked = raw_queries(
            queries,
            self._manifest,
            values,
            layout=layout,
            storage_options=self._catalog.store.options,
            read_options=read_options,
        )
        return asked if with_ids else asked.values

    def _request(
        self, queries: Any, where: Any, warp: Any = None, snapshot: Snapshot | None = None
    ) -> tuple[Request, RawQueries]:
        holding = self._holding
        snapshot = snapshot or holding.snapshot()  # read once, since another thread may move to a new version
        asked = raw_queries(queries, snapshot.manifest, storage_options=holding.catalog.store.options)
        length = asked.values.shape[-1]
        metric = checked_metric(snapshot.settings, warp, length)
        snapshot = snapshot.reaching(length)
        scope = snapshot.scopes.of(where)
        return Request(snapshot, scope, metric, asked.values, Cost(), holding.progress), asked

    def _one_query(self, query: Any, where: Any) -> Chunk:
        request, _ = self._request(query, where)
        if len(request.queries) != 1:
            raise InputError(f"this takes one query, not {len(request.queries)}")
        return request.whole()

    def knn(
        self,
        queries: Any,
        k: int = 10,
        *,
        where: Any = None,
        epsilon: float = 0.0,
        max_leaves: int | None = None,
        exclusion: int | None = None,
        warp: int | float | None = None,
    ) -> Neighbors:
        """The k nearest series to each query; fewer if there are not k.

        Parameters
        ----------
        queries : array, table, frame, path or URI
            One query (1-D) or many. An index of windows takes any length.
        k : int
            How many for each query.
        where : optional
            Applies before the nearest are taken.
        epsilon : float
            Accept distances up to ``1 + epsilon`` times the true ones of the same rank, for speed.
        max_leaves : int, optional
            Search only this many leaves, over all shards. 1 is the DSTree paper's heuristic search.
        exclusion : int, optional
            For windows: leave out a match that starts within this many points of a better one of the same
            series. By default a quarter of the query's length; 0 for none.
        warp : int or float, optional
            Compare under dynamic time warping, with this Sakoe-Chiba radius: an int is points, and a float
            up to 1 a share of the length, rounded up. 0 is Euclidean.

        Examples
        --------
        >>> index.knn(query, k=5, where=[("site", "=", "oslo")]).to_pandas()  # doctest: +SKIP
        """
        request, asked = self._request(queries, where, warp)
        wanted = checked_wanted(request, k, epsilon, max_leaves)
        apart = checked_exclusion(request.snapshot.settings, exclusion, default=request.length // 4)
        hits = in_chunks(request, partial(nearest_apart, wanted=wanted, exclusion=apart), wanted.k)
        return _neighbors(request, asked, hits, wanted.is_exact, int(k))

    def similar(
        self,
        id: Any,
        k: int = 10,
        *,
        start: Any = None,
        length: int | None = None,
        where: Any = None,
        id_where: Any = None,
        exclusion: int | None = None,
        warp: int | float | None = None,
    ) -> Neighbors:
        """The k nearest to a stored series or window, without itself.

        `id`, `start`, `length` and `id_where` name it as for `get`; `where` and `warp` are as for `knn`.
        Windows of its own signal that start within `exclusion` of it are left out too.

        Examples
        --------
        >>> index.similar("pump-7", k=5, warp=0.05)  # doctest: +SKIP
        """
        snapshot = self._snapshot
        subject = stored_subject(snapshot, id, id_where, start, length)
        queries = checked_queries(subject.values[None], snapshot.settings)
        request, asked = self._request(queries, where, warp, snapshot)
        wanted = checked_wanted(request, k, epsilon=0.0, max_leaves=None)
        apart = checked_exclusion(request.snapshot.settings, exclusion, default=request.length // 4)
        hits = nearest_apart(request.whole(), wanted, apart, itself(snapshot, subject, apart))
        return _neighbors(request, asked, hits, True, int(k))

    def within(
        self,
        queries: Any,
        radius: float,
        *,
        where: Any = None,
        exclusion: int = 0,
        limit: int = MAX_RESULT_ROWS,
        warp: int | float | None = None,
    ) -> Neighbors:
        """Every series at most `radius` from each query, exactly.

        More than `limit` matches in all, after exclusion, are refused with LimitError; `within_batches` and
        `write_within` have no limit. `queries`, `where`, `exclusion` and `warp` are as for `knn`.

        Examples
        --------
        >>> index.within(query, index.histogram(query).quantile(0.001).estimate)  # doctest: +SKIP
        """
        request, asked = self._request(queries, where, warp)
        apart = checked_exclusion(request.snapshot.settings, exclusion, default=0)
        hits = within(request, non_negative("radius", radius), apart, whole_number("limit", limit, 1))
        return _neighbors(request, asked, hits, exact=True)

    def within_batches(
        self, queries: Any, radius: float, *, where: Any = None, warp: int | float | None = None
    ) -> Iterator[pa.Table]:
        """The matches of `within` as tables of bounded size. They come in no order, and so have no rank.

        `queries`, `radius`, `where` and `warp` are as for `within`.
        """
        request, asked = self._request(queries, where, warp)
        batches = within_batches(request, non_negative("radius", radius))
        return (unranked_table(hits, asked, request.snapshot.settings) for hits in batches)

    def write_within(
        self,
        queries: Any,
        radius: float,
        output: str | os.PathLike[str],
        *,
        where: Any = None,
        warp: int | float | None = None,
    ) -> int:
        """Write the tables of `within_batches` to one Parquet file, and count its rows.

        `output` is a path or URI. `queries`, `radius`, `where` and `warp` are as for `within`.
        """
        asked = self.read_queries(queries, with_ids=True)
        schema = unranked_table(Hits(), asked, self._manifest.settings).schema
        tables = self.within_batches(asked, radius, where=where, warp=warp)
        return write_parquet(tables, schema, Store(output, self._catalog.store.options))

    def count(self, query: Any, radius: float, *, where: Any = None, exact: bool = False) -> Count:
        """Guaranteed bounds on how many series that pass `where` are at most `radius` from a query.

        No raw series is read, unless `exact`, which reads those that the bounds leave undecided.

        Examples
        --------
        >>> index.count(query, 4.0)  # doctest: +SKIP
        Count(lower=1180, estimate=1262, upper=1349)
        """
        return count(self._one_query(query, where), non_negative("radius", radius), bool(exact))

    def histogram(
        self, query: Any, bins: Any = 50, *, where: Any = None, method: str = "codes", level: float = 1.0
    ) -> Histogram:
        """The distribution of distances from a query, with guaranteed bounds for every bin.

        Parameters
        ----------
        query : array
            One query, in any form that `knn` takes.
        bins : int or sequence of float
            How many even bins between the global bounds, or their edges.
        where : optional
            Only the series that pass are counted.
        method : {"codes", "tree", "exact"}
            "tree" uses only the nodes' bounds, and "codes" each series'; neither reads a raw series.
            "exact" reads those whose interval crosses an edge.
        level : float
            For "tree": the share of the tree's height at which it is cut.

        Examples
        --------
        >>> index.histogram(query).quantile(0.001)  # doctest: +SKIP
        Quantile(lower=5.81, estimate=5.93, upper=6.06)
        """
        method = one_of("method", method, tuple(METHODS))
        level = non_negative("level", level, 1)
        return histogram(self._one_query(query, where), bins, method, level)

    def get(self, ids: Any, *, where: Any = None, start: Any = None, length: int | None = None) -> Any:
        """Series in their original units: a vector for one id, and a matrix for a list of ids.

        An index of windows gives whole signals (a list of them for a list of ids) or, with `start`, the
        window that starts there, which is how a query is named by id and start. A whole number is a point of
        the signal, and anything else a time. An id that fits several series is an error; `where` narrows it.

        A signal that runs across partitions comes whole, or from the partitions that pass `where`. A
        window has `length` points: by default the index's, or with ``window="any"`` all that are left.

        Examples
        --------
        >>> index.knn(index.get("pump-7", where="day = 2026-03-01"))  # doctest: +SKIP
        """
        return stored_series(self._snapshot, ids, where, start, length)
