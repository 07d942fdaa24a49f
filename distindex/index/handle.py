"""`Index`: an open index, with every call that searches, mines, changes or looks after it.

All but searching is imported late, so that a search starts sooner.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

import numpy as np
import pyarrow as pa

from distindex.display import counted, html_table
from distindex.errors import InputError
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.hits import Hits
from distindex.index.query.alike import Alike, Channels
from distindex.index.query.coordinator import Coordinator, Request
from distindex.index.query.distribution import METHODS, Count, Histogram, count, histogram
from distindex.index.query.exclusion import nearest_apart, trivial_matches
from distindex.index.query.knn import KnnOptions, in_batches, nearest
from distindex.index.query.lookup import stored_query, stored_series
from distindex.index.query.neighbors import Neighbors, unranked_table
from distindex.index.query.queries import RawQueries, checked_exclusion
from distindex.index.query.ranges import within, within_batches, write_parquet
from distindex.index.reports import (
    Appended,
    Compacted,
    Deleted,
    Erased,
    Refreshed,
    Repaired,
    details,
    left_out,
)
from distindex.index.session import Points, Reference, Session
from distindex.limits import MAX_RESULT_ROWS, non_negative, one_of, true_or_false, whole_number
from distindex.search.distances import Normalization
from distindex.search.measure import Measure, Queries
from distindex.store.objects import Store

if TYPE_CHECKING:
    from distindex.index.mining.anomalies import Anomalies
    from distindex.index.mining.plan import MiningOptions
    from distindex.index.mining.results import Discords, Motifs, SelfJoin
    from distindex.index.mining.self_join import SelfJoined
    from distindex.index.upkeep.history import History
    from distindex.index.upkeep.vacuum import Vacuumed
    from distindex.index.upkeep.verification import Verified

log = logging.getLogger(__name__)

T = TypeVar("T")


def _explain_no_hits(request: Request, length: int) -> bool:
    """Warn if a search that found nothing had nothing to compare with, and return whether so."""
    from distindex.index.query.emptiness import warn_if_no_candidates

    return not request.cost.traffic.series and warn_if_no_candidates(
        request.coordinator, request.scope, length
    )


def _explain_no_neighbours(request: Request, length: int) -> bool:
    """The same for a search with no radius, which finds something unless the limits rule everything out."""
    if _explain_no_hits(request, length):
        return True
    if request.measure.has_limits:
        log.warning("nothing was found, because scale or shift rule out all that could match")
    return request.measure.has_limits


class Index:
    """A snapshot of one version of an index. Get one from `distindex.build` or `distindex.open`.

    Threads may share it. Closing it, or leaving its ``with`` block, frees its workers.
    It pickles and copies as a reference to its version, with its storage options, and the copy opens that
    version when it is first used.

    Wherever a method takes `where`, that is a ``pyarrow.compute`` expression, filters such as
    ``[("site", "=", "oslo")]``, or text such as ``"site = oslo and day >= 3"``.
    Wherever one takes a number of points, it takes a span such as ``"6h"`` too, if the signals have one step.
    """

    def __init__(self, held: Session | Reference, remove: Callable[[], object] | None = None):
        self._held = held
        self._remove = remove  # a temporary index's folder; a copy does not get this

    def __reduce__(self) -> tuple[Any, ...]:
        held = self._held
        return type(self), (held if isinstance(held, Reference) else held.reference(),)

    @property
    def _session(self) -> Session:
        # Not while unpickling: an error there would kill a pool's process, and not reach the caller.
        if isinstance(self._held, Reference):
            self._held = Session.of(self._held)
        elif self._held.is_inherited:
            self._held = self._held.for_child()
        return self._held

    @property
    def _manifest(self) -> Manifest:
        return self._session.snapshot.manifest

    @property
    def _catalog(self) -> Catalog:
        return self._session.catalog

    def close(self) -> None:
        """Free the workers, and remove the index if it is temporary. Results keep their tables."""
        if isinstance(self._held, Session):
            self._session.close()
        if self._remove is not None:
            self._remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def uri(self) -> str:
        """Where the index lies."""
        return self._catalog.store.uri

    @property
    def version(self) -> int:
        """The version that is open. `reload` moves to the latest."""
        return self._manifest.version

    @property
    def source(self) -> str | list[str] | None:
        """Where a refresh reads from; None if the index was built from data in memory."""
        return self._manifest.source.location

    def __len__(self) -> int:
        return self._manifest.count

    @property
    def length(self) -> int:
        """Of a series, or of a window; 1 with ``window="any"``. With no tree, ``len`` counts points."""
        return self._manifest.settings.default_length or 1

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, in the order that queries have them; none for series of one plain channel."""
        return tuple(self._manifest.settings.layout.channels)

    @property
    def skipped(self) -> int:
        """How many bad rows ``on_bad="skip"`` left out of this version."""
        return left_out(self._manifest.bundles).get("bad rows", 0)

    def info(self) -> dict[str, Any]:
        """The settings and sizes of this version, and what was left out of it.

        Every option of `build` that an index stores is there under its own name. ``across`` has the columns
        that were taken, and ``columns`` the type of the id and of each kept column.
        """
        from distindex.index.ingest.options import stored_options

        manifest = self._manifest
        return {"uri": self.uri, **details(manifest, vars(stored_options(manifest)))}

    def signals(self) -> pa.Table:
        """A row for each signal, in order of id, which shows how it was read.

        The columns are ``id``; ``points``, missing ones included; ``windows``; ``first_time`` and
        ``last_time``; the usual ``step`` between its times; ``gaps``; and any partition columns that signals
        do not run across. A gap lies between two known values that have missing ones between them, or that
        are more than `max_gap` apart, which by default is one and a half steps. ``windows`` is null with
        ``window="any"``. Whole series have neither windows nor times.

        Examples
        --------
        >>> index.signals().to_pandas().query("windows == 0")  # doctest: +SKIP
        """
        session = self._session
        return session.inventory(session.snapshot.manifest).table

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
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> Any:
        """Queries as a checked matrix. Call this first if they need `layout`, `values` or `read_options`.

        `with_ids` gives a pair instead, the matrix and the queries' ids or None, which any search takes.
        `channels` and `missing` must be those of the search.
        """
        reader = self._session.reader(self._manifest, Alike(channels=channels, missing=missing))
        asked = reader.read(queries, values, layout, self._catalog.store.options, read_options)
        return asked if true_or_false("with_ids", with_ids) else asked.values

    # Searching

    def _measure(self, settings: IndexSettings, length: int, alike: Alike) -> Measure:
        """Return what "alike" means for a call. Every search, count and mining call asks here."""
        if alike.warp is not None:
            alike = alike._replace(warp=self._session.points("warp", alike.warp))
        return alike.measure(settings, length)

    def _exclusion(self, request: Request, given: Any, default: int) -> int:
        points = None if given is None else self._session.points("exclusion", given)
        return checked_exclusion(request.coordinator.settings, points, default)

    def _request(
        self, queries: Any, where: Any, alike: Alike, coordinator: Coordinator | None = None
    ) -> tuple[Request, RawQueries]:
        session = self._session
        # It is taken once, as another thread may move the session to a new version.
        coordinator = coordinator or session.coordinator()
        reader = session.reader(coordinator.manifest, alike)
        try:
            asked = reader.read(queries, storage_options=session.catalog.store.options)
        except InputError as error:
            if re.search(r"layout=|set values|read.option", str(error)):  # which searches do not take
                error.args = (f"{error}; give such options to read_queries, and search for what it returns",)
            raise
        length = asked.values.shape[-1]
        measure = self._measure(coordinator.settings, length, alike)
        if measure.missing and not np.isnan(asked.values).any():  # the trees then serve
            measure = replace(measure, missing=False)
        return Request.of(coordinator, where, measure, length, session.progress), asked

    def _one_query(self, query: Any, where: Any, alike: Alike) -> tuple[Request, Queries]:
        request, (raw, _) = self._request(query, where, alike)
        if len(raw) != 1:
            raise InputError(f"this takes one query, not {len(raw)}")
        return request, request.measure.prepare(raw)

    def knn(
        self,
        queries: Any,
        k: int = 10,
        *,
        where: Any = None,
        epsilon: float = 0.0,
        max_leaves: int | None = None,
        exclusion: Points | None = None,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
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
        exclusion : int or span, optional
            For windows: leave out a match that starts within this many points of a better one of the same
            series. By default a quarter of the query's length; 0 for none.
        warp : int, float or span, optional
            Compare under dynamic time warping, with this Sakoe-Chiba radius: an int is points, and a float
            up to 1 a share of the length, rounded up. 0 is Euclidean.
        normalize : {True, "mean", False}, optional
            Compare z-normalised shapes, each series less its mean, or the values. By default the index's.
        scale : (float, float), optional
            Only matches whose standard deviation is between these multiples of the query's, in every channel.
        shift : float, optional
            Only matches whose mean is within this of the query's, in every channel.
        channels : list of str, or mapping, optional
            Compare only these, or weigh their squared distances so. The query has them in this order, or is
            a table with them.
        missing : {"error", "ignore"}, optional
            "ignore" leaves out the query's NaN points on both sides, and lays a query that has times on the
            signals' step. It does not go with `warp`.

        Examples
        --------
        >>> index.knn(query, k=5, where=[("site", "=", "oslo")]).to_pandas()  # doctest: +SKIP
        """
        request, asked = self._request(
            queries, where, Alike(warp, normalize, scale, shift, channels, missing)
        )
        raw = asked.values
        options = KnnOptions.of(request, raw, k, epsilon, max_leaves)
        apart = self._exclusion(request, exclusion, default=raw.shape[-1] // 4)
        search = partial(nearest, options=options)
        if apart:
            search = partial(nearest_apart, options=options, exclusion=apart)
        hits = in_batches(request, raw, search, options.k)
        if not hits and len(raw):
            _explain_no_neighbours(request, raw.shape[-1])
        return Neighbors(hits, asked, request, options.is_exact, int(k), points=self._session.points)

    def similar(
        self,
        id: Any,
        k: int = 10,
        *,
        start: Any = None,
        length: Points | None = None,
        where: Any = None,
        id_where: Any = None,
        exclusion: Points | None = None,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> Neighbors:
        """The k nearest to a stored series or window, without itself.

        `id`, `start`, `length` and `id_where` name it as for `get`; the other options are as for `knn`.
        Windows of its own signal that start within `exclusion` of it are left out too.

        Examples
        --------
        >>> index.similar("pump-7", k=5, warp=0.05)  # doctest: +SKIP
        """
        coordinator = self._session.coordinator()
        alike = Alike(warp, normalize, scale, shift, channels, missing)
        points = self._session.points("length", length)
        stored = stored_query(coordinator, id, id_where, start, points, alike.ignores_missing)
        queries = self._session.reader(coordinator.manifest, alike).stored(stored.values)
        request, asked = self._request(queries, where, alike, coordinator)
        raw = asked.values
        options = KnnOptions.of(request, raw, k, epsilon=0.0, max_leaves=None)
        apart = self._exclusion(request, exclusion, default=raw.shape[-1] // 4)
        trivial = trivial_matches(coordinator, stored, apart)
        hits = nearest_apart(request, request.measure.prepare(raw), options, apart, trivial)
        if not hits and not _explain_no_neighbours(request, raw.shape[-1]):
            near = f", or starts within the exclusion of {apart:,} points of it" if apart else ""
            log.warning("nothing was found, because all that could match is the query itself%s", near)
        return Neighbors(hits, asked, request, True, int(k), stored, self._session.points)

    def within(
        self,
        queries: Any,
        radius: float,
        *,
        where: Any = None,
        exclusion: Points = 0,
        limit: int = MAX_RESULT_ROWS,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> Neighbors:
        """Every series at most `radius` from each query, exactly.

        More than `limit` matches in all, after exclusion, are refused with LimitError; `within_batches` and
        `write_within` have no limit. `queries` and the other options are as for `knn`.

        Examples
        --------
        >>> index.within(query, index.histogram(query).quantile(0.001).estimate)  # doctest: +SKIP
        """
        request, asked = self._request(
            queries, where, Alike(warp, normalize, scale, shift, channels, missing)
        )
        apart = self._exclusion(request, exclusion, default=0)
        hits = within(
            request, asked.values, non_negative("radius", radius), apart, whole_number("limit", limit, 1)
        )
        if not hits and len(asked.values):
            _explain_no_hits(request, asked.values.shape[-1])
        return Neighbors(hits, asked, request, exact=True, points=self._session.points)

    def within_batches(
        self,
        queries: Any,
        radius: float,
        *,
        where: Any = None,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> Iterator[pa.Table]:
        """The matches of `within` as tables of bounded size. They come in no order, and so have no rank.

        The arguments are as for `within`.
        """
        request, asked = self._request(
            queries, where, Alike(warp, normalize, scale, shift, channels, missing)
        )
        batches = within_batches(request, asked.values, non_negative("radius", radius))

        def tables() -> Iterator[pa.Table]:
            hits = None
            for hits in batches:
                yield unranked_table(hits, asked, request.coordinator.settings)
            if hits is None and len(asked.values):
                _explain_no_hits(request, asked.values.shape[-1])

        return tables()

    def write_within(
        self,
        queries: Any,
        radius: float,
        output: str | os.PathLike[str],
        *,
        where: Any = None,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> int:
        """Write the tables of `within_batches` to one Parquet file, and count its rows.

        `output` is a path or URI. The other arguments are as for `within`.
        """
        asked = self.read_queries(queries, with_ids=True, channels=channels, missing=missing)
        schema = unranked_table(Hits(), asked, self._manifest.settings).schema
        tables = self.within_batches(
            asked, radius, where=where, **Alike(warp, normalize, scale, shift, channels, missing)._asdict()
        )
        return write_parquet(tables, schema, Store(output, self._catalog.store.options))

    def count(
        self,
        query: Any,
        radius: float,
        *,
        where: Any = None,
        exact: bool = False,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
    ) -> Count:
        """Guaranteed bounds on how many series that pass `where` are at most `radius` from a query.

        No raw series is read, unless `exact`, which reads those that the bounds leave undecided. The other
        options are as for `knn`.

        Examples
        --------
        >>> index.count(query, 4.0)  # doctest: +SKIP
        Count(lower=1180, estimate=1262, upper=1349)
        """
        exact = true_or_false("exact", exact)
        request, prepared = self._one_query(
            query, where, Alike(warp, normalize, scale, shift, channels, missing)
        )
        found = count(request, prepared, non_negative("radius", radius), exact)
        if not found.upper:
            _explain_no_hits(request, prepared.length)
        return found

    def histogram(
        self,
        query: Any,
        bins: Any = 50,
        *,
        where: Any = None,
        method: str = "codes",
        level: float = 1.0,
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        missing: str | None = None,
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
        warp, normalize, scale, shift, channels, missing : optional
            As for `knn`. The tree has no bounds under these, so "tree" is then the same as "codes". What
            `scale` and `shift` rule out is not counted.

        Examples
        --------
        >>> index.histogram(query).quantile(0.001)  # doctest: +SKIP
        Quantile(lower=5.81, estimate=5.93, upper=6.06)
        """
        method = one_of("method", method, METHODS)
        level = non_negative("level", level, 1)
        request, prepared = self._one_query(
            query, where, Alike(warp, normalize, scale, shift, channels, missing)
        )
        found = histogram(request, prepared, bins, method, level)
        if not found.total:
            _explain_no_neighbours(request, prepared.length)
        return found

    def get(self, ids: Any, *, where: Any = None, start: Any = None, length: Points | None = None) -> Any:
        """Series in their original units: a vector for one id, and a matrix for a list of ids.

        An index of windows gives whole signals (a list of them for a list of ids) or, with `start`, the
        window that starts there, which is how a query is named by id and start. A whole number is a point of
        the signal, and anything else a time: that of a reading or, with `resample`, any inside a cell. An id
        that fits several series is an error; `where` narrows it.

        A signal that runs across partitions comes whole, or from the partitions that pass `where`. A
        window has `length` points: by default the index's, or with ``window="any"`` all that are left.

        Examples
        --------
        >>> index.knn(index.get("pump-7", where="day = 2026-03-01"))  # doctest: +SKIP
        """
        session = self._session
        return stored_series(session.coordinator(), ids, where, start, session.points("length", length))

    def correlated(
        self,
        id: Any,
        k: int = 10,
        *,
        start: Any = None,
        length: Points | None = None,
        lag: Points = 0,
        sign: str = "positive",
        on: str = "values",
        where: Any = None,
        id_where: Any = None,
        channel: str | None = None,
        overlap: float = 0.5,
    ) -> pa.Table:
        """What else moved: the k signals that correlate most with one, over the same span of time.

        The table has ``id``, Pearson's ``correlation``, its ``lag``, the ``points`` that were paired, and the
        kept columns, strongest first. Signals are aligned by time. A warning names any that are left out.

        Parameters
        ----------
        id, start, length, id_where
            The signal and its span, as for `get`. By default all of it. Whole series take no span.
        k : int
            How many others.
        lag : int or span
            Each is taken at its best lag up to this, either way. A lag is positive if the other follows.
        sign : {"positive", "negative", "both"}
            Whether the strongest correlation is the greatest, the least, or the greatest in size.
        on : {"values", "changes", "returns"}
            Compare the values, their differences from one point to the next, or those as a share.
        where : optional
            A filter for the readings of the others.
        channel : str, optional
            The one to compare, if the index has channels.
        overlap : float
            The least share of the span's known points that another signal must have too.

        Examples
        --------
        >>> index.correlated("pump-7", start="2026-03-09", length="1d", lag="1h")  # doctest: +SKIP
        """
        from distindex.index.correlation import correlated

        span = {"start": start, "length": length, "id_where": id_where, "channel": channel}
        return correlated(
            self._session, id, k, lag=lag, sign=sign, on=on, where=where, overlap=overlap, **span
        )

    # Mining

    def _mining_options(self, alike: Alike, **options: Any) -> MiningOptions:
        from distindex.index.mining.plan import MiningOptions

        return MiningOptions(measure_for=partial(self._measure, alike=alike), **options)

    @overload
    def self_join(self, k: int = 1, *, output: None = None, **options: Any) -> SelfJoin: ...
    @overload
    def self_join(self, k: int = 1, *, output: str | os.PathLike[str], **options: Any) -> SelfJoined: ...
    def self_join(  # type: ignore[misc]
        self,
        k: int = 1,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: Points | None = None,
        length: Points | Sequence[Points] | None = None,
        skip_flat: bool | float = False,
        skip_flat_neighbors: bool | float = False,
        against: str = "all",
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        output: str | os.PathLike[str] | None = None,
        mode: str = "resume",
    ) -> SelfJoin | SelfJoined:
        """The k nearest neighbours of every series or window, exactly. With k = 1, the matrix profile.

        A subject is never its own neighbour. One that has no neighbour has no row.

        Parameters
        ----------
        k : int
            How many for each subject.
        where, among : optional
            Filters for the subjects, and for their possible neighbours. Both default to everything.
        exclusion : int or span, optional
            For windows: those of a subject's own signal that start within this many points of it are no
            neighbours. By default a quarter of the length.
        length : int, span or a list of them, optional
            For windows: their points, if not the index's. An index with ``window="any"`` needs it. With a
            list, each length is mined by itself, and rows have a column ``length``.
        skip_flat, skip_flat_neighbors : bool or float
            Leave out the subjects, or the neighbours, that are constant or span no more than this.
        against : {"all", "past", "own", "own past"}
            For windows: a neighbour must end before its subject starts, be of the same signal, or both.
        warp, normalize, scale, shift, channels : optional
            As for `knn`, with the subject as the query. With `warp`, `scale` or `shift`, each window takes
            a search of its own, which is far slower.
        output : path or URI, optional
            A folder to write Parquet parts to, for a result of any size. ``_SUCCESS`` appears once all are
            written, and a run that was stopped goes on from its finished parts.
        mode : {"resume", "overwrite"}
            What to do with another run's results in `output`: refuse, or replace them.

        Examples
        --------
        >>> index.self_join(k=10, output="s3://lake/neighbours/")  # doctest: +SKIP
        SelfJoined(version=7, subjects=1000000, written=244, reused=0)
        """
        from distindex.index.mining.self_join import self_join

        options = self._mining_options(
            Alike(warp, normalize, scale, shift, channels),
            where=where,
            among=among,
            exclusion=exclusion,
            length=length,
            skip_flat=skip_flat,
            skip_flat_neighbors=skip_flat_neighbors,
            against=against,
        )
        return self_join(self._session, options, k, output, mode)

    def motifs(
        self,
        k: int = 10,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: Points | None = None,
        length: Points | Sequence[Points] | None = None,
        skip_flat: bool | float = False,
        skip_flat_neighbors: bool | float = False,
        against: str = "all",
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
    ) -> Motifs:
        """The k most alike pairs, exactly; fewer if there are not k.

        These are the rows of ``self_join(1)`` by rising distance. A row is passed over if either member is
        within `exclusion` of a member of an earlier motif. The options are those of `self_join`. Rows of
        several lengths are ranked by distance over the root of the length.

        Examples
        --------
        >>> index.motifs(5, skip_flat=True).to_pandas()  # doctest: +SKIP
        """
        from distindex.index.mining.motifs import motifs

        options = self._mining_options(
            Alike(warp, normalize, scale, shift, channels),
            where=where,
            among=among,
            exclusion=exclusion,
            length=length,
            skip_flat=skip_flat,
            skip_flat_neighbors=skip_flat_neighbors,
            against=against,
        )
        return motifs(self._session, options, k)

    def discords(
        self,
        k: int = 10,
        *,
        where: Any = None,
        among: Any = None,
        exclusion: Points | None = None,
        length: Points | Sequence[Points] | None = None,
        skip_flat: bool | float = False,
        skip_flat_neighbors: bool | float = False,
        against: str = "all",
        warp: Points | float | None = None,
        normalize: Normalization | None = None,
        scale: tuple[float, float] | None = None,
        shift: float | None = None,
        channels: Channels | None = None,
        nth: int = 1,
    ) -> Discords:
        """The k series or windows that are farthest from their nearest neighbours, exactly.

        These are the rows of ``self_join(1)`` by falling distance. A row is passed over if its subject is
        within `exclusion` of an earlier discord. The options are those of `self_join`, and several lengths
        are ranked as for `motifs`.

        With `nth`, up to 1,000, a subject is ranked by its n-th neighbour, each being more than `exclusion`
        from the nearer ones. So a fault that came twice is found with ``nth=2``.

        Examples
        --------
        >>> index.discords(3, where="day = 2026-03-09", among="day < 2026-03-09")  # doctest: +SKIP
        """
        from distindex.index.mining.discords import discords

        options = self._mining_options(
            Alike(warp, normalize, scale, shift, channels),
            where=where,
            among=among,
            exclusion=exclusion,
            length=length,
            skip_flat=skip_flat,
            skip_flat_neighbors=skip_flat_neighbors,
            against=against,
        )
        return discords(self._session, options, k, nth)

    def anomalies(
        self,
        k: int = 10,
        *,
        where: Any = None,
        against: str = "own",
        length: Points | Sequence[Points] | None = None,
        normalize: Normalization | None = None,
        channels: Channels | None = None,
    ) -> Anomalies:
        """The k most unusual events, and a score for every point. No option is needed.

        A score is a window's exact distance to its fifth nearest neighbour, over the distance that is usual
        for its signal. So about 1 is quiet, in any units. Whole series are compared with each other.

        Parameters
        ----------
        k : int
            How many events.
        where : optional
            The windows whose points are scored. It changes no score.
        against : {"own", "own past", "all", "past"}
            What a window is compared with. With "own past", later data changes no score of a point whose
            windows are whole.
        length : int, span or a list of them, optional
            By default 128 points, or fewer for a short signal, whatever the index's window.
        normalize : bool or "mean", optional
            By default the values are compared as they are, whatever the index's own.
        channels : names, or a mapping from names to weights, optional
            Each is scored by itself, and a point has the highest of those scores.

        Examples
        --------
        >>> index.anomalies(3, where="day = 2026-03-10", against="own past").plot()  # doctest: +SKIP
        """
        from distindex.index.mining.anomalies import anomalies

        return anomalies(
            self._session,
            k,
            where=where,
            against=against,
            length=length,
            normalize=normalize,
            channels=channels,
        )

    def suggest_length(self, id: Any = None, *, id_where: Any = None) -> pa.Table:
        """Likely lengths for mining, the best first: the periods at which signals repeat.

        The table has ``length`` in points, its ``span`` of time, a ``score`` up to 1, and how many
        ``signals`` have that period. With no `id`, a sample of the signals is used. `id_where` is as for
        `similar`.

        Examples
        --------
        >>> index.discords(length=index.suggest_length()["length"][0].as_py())  # doctest: +SKIP
        """
        from distindex.index.mining.periods import suggest_length

        return suggest_length(self._session, id, id_where)

    def segments(self, id: Any, k: int, *, length: Points | None = None, id_where: Any = None) -> pa.Table:
        """The k - 1 places at which a signal's behaviour changes, by FLUSS, the clearest first.

        The table has ``start``, ``start_time`` and ``crossings``, which is 0 at a clean break and 1 where
        there is none. `length` is as for `self_join`, and `id_where` as for `similar`.

        Examples
        --------
        >>> index.segments("pump-7", 3, length="1d")  # doctest: +SKIP
        """
        from distindex.index.mining.structure import segments

        return segments(self._session, id, k, length, id_where)

    def chains(self, id: Any, *, length: Points | None = None, id_where: Any = None) -> pa.Table:
        """The longest chain of a signal's windows in which each drifts a little from the one before.

        The table has ``start``, ``start_time`` and the ``distance`` from the window before, in order of time.
        `length` is as for `self_join`, and `id_where` as for `similar`.

        Examples
        --------
        >>> index.chains("pump-7", length="1d")  # doctest: +SKIP
        """
        from distindex.index.mining.structure import chains

        return chains(self._session, id, length, id_where)

    # Changing and upkeep

    def _moved(self, manifest: Manifest, report: T) -> T:
        self._session.move_to(manifest)
        return report

    def refresh(
        self, source: Any = None, *, on_bad: str | None = None, max_skipped: int | float | str | None = None
    ) -> Refreshed:
        """Rebuild the shards whose source files were added, changed or removed, and move to the new version.

        With no change, nothing is built or committed. Several refreshes may run at once.

        Parameters
        ----------
        source : path, glob, URI, list of those, Delta or Iceberg table or Arrow dataset, optional
            Where the source is from now on. The shards of files that are the same there are reused.
        on_bad : {"error", "skip"}, optional
            For this refresh alone; by default as the index was built. "skip" leaves out bad rows, and sets
            aside files that cannot be read, which the next refresh tries again.
        max_skipped : int, float or str, optional
            Commit nothing if more would be skipped of the new and changed files: a number of rows, or a
            share such as ``0.01`` or ``"1%"``.

        Examples
        --------
        >>> index.refresh(on_bad="skip", max_skipped=0.01)  # doctest: +SKIP
        Refreshed(version=8, built=1, reused=99, dropped=0, skipped=0)
        """
        return self._moved(*self._session.builder.refresh(source, on_bad, max_skipped, self._manifest))

    def rebuild(self, **changed_options: Any) -> Refreshed:
        """Build every shard again under the stored settings, and move to the new version.

        `changed_options` are those of `build` that say how to read and index the source; the others stay.
        Series that have no source are built from the index's own copy.

        Examples
        --------
        >>> index.rebuild(shard_size=100_000)  # doctest: +SKIP
        Refreshed(version=9, built=12, reused=0, dropped=100, skipped=0)
        """
        return self._moved(*self._session.builder.rebuild(changed_options))

    def repair(self, *, since: int | None = None) -> Repaired:
        """Verify the latest version, build its damaged shards again, and move to the result.

        With nothing damaged, nothing is committed. `since` is as for `verify`.

        Examples
        --------
        >>> index.repair()  # doctest: +SKIP
        Repaired(version=10, repaired=1)
        """
        from distindex.index.upkeep.verification import find_damage

        session = self._session
        since = None if since is None else whole_number("since", since, 1)
        _, damage = find_damage(
            session.catalog, session.catalog.latest(), session.engine, since, session.progress
        )
        return self._moved(*session.builder.repair(set(damage)))

    def append(
        self, data: Any, *, key: str | None = None, read_options: Mapping[str, Any] | None = None
    ) -> Appended:
        """Add series that are not in the source, in one commit, and move to the new version.

        They outlive refreshes and rebuilds. If the index names series by position, theirs go on counting.

        Parameters
        ----------
        data
            Anything that `build` takes, with the columns that the index reads.
        key : str, optional
            Names this append. If one of the last thousand had the same key, nothing is added, so a job that
            may be run twice is safe.
        read_options : mapping, optional
            For text files; by default those of the build.

        Examples
        --------
        >>> index.append(frame, key="2026-03-01")  # doctest: +SKIP
        Appended(version=9, added=1000, skipped=0)
        """
        from distindex.index.changes.appending import append

        committer = self._session.builder.committer()
        return self._moved(*append(committer, data, key, read_options, like=self._manifest))

    def delete(self, where: Any) -> Deleted:
        """Take the series that pass `where` out of every answer, and move to the new version.

        Their values stay in the shards until `compact` or `erase`, and older versions still show them. A
        series of the source stays deleted until its file changes.

        Examples
        --------
        >>> index.delete("id in (7, 8)")  # doctest: +SKIP
        Deleted(version=10, deleted=2)
        """
        from distindex.index.changes.deleting import delete

        return self._moved(*delete(self._session.builder.committer(), where))

    def compact(self, *, share: float = 0.5) -> Compacted:
        """Write again the shards of which more than `share` is deleted, and move to the new version."""
        from distindex.index.changes.compacting import compact

        return self._moved(*compact(self._session.builder.committer(), non_negative("share", share, 1)))

    def erase(self, where: Any = None) -> Erased:
        """Delete the series that pass `where`, and remove from the store all that the index no longer shows.

        Every older version expires. Afterwards no object of the index holds the id or the values of a series
        that was deleted, now or before, or that a refresh dropped.

        Examples
        --------
        >>> index.erase("id = patient-7")  # doctest: +SKIP
        Erased(version=13, deleted=1, objects=41)
        """
        from distindex.index.changes.compacting import erase

        return self._moved(*erase(self._session.builder.committer(), where))

    def reload(self) -> int:
        """Move to the latest version, and return its number. Nothing is written, and warm shards stay warm.

        Examples
        --------
        >>> index.reload()  # doctest: +SKIP
        9
        """
        if isinstance(self._held, Reference):  # whose own version may have been vacuumed by now
            self._held = replace(self._held, version=Catalog(self._held.store).versions()[-1])
        elif self._catalog.log.latest() != self.version:
            self._session.move_to(self._catalog.latest(like=self._manifest))
        return self.version

    def history(self) -> History:
        """Every version of the index, oldest first."""
        from distindex.index.upkeep.history import history

        return history(self._catalog)

    def restore(self, version: int) -> int:
        """Commit an earlier version's content as a new version, move to it, and return its number."""
        from distindex.index.changes.restoring import restore

        manifest = restore(self._session.builder.committer(), whole_number("version", version, 1))
        self._session.move_to(manifest)
        return manifest.version

    def verify(self, *, since: int | None = None) -> Verified:
        """Read every object and test every shard's bounds; raise CorruptError, naming what is damaged.

        With `since`, the shards that this earlier version already had are passed over.
        """
        from distindex.index.upkeep.verification import verify

        since = None if since is None else whole_number("since", since, 1)
        return verify(self._catalog, self._manifest, self._session.engine, since, self._session.progress)

    def vacuum(
        self,
        *,
        retain: str | timedelta = timedelta(days=7),
        grace: str | timedelta = timedelta(days=1),
        dry_run: bool = True,
    ) -> Vacuumed:
        """Delete what no retained version needs. By default, only say what would go.

        Parameters
        ----------
        retain : str or timedelta
            Keep every version that was the latest at some time this recent. The latest always stays.
        grace : str or timedelta
            Keep uncommitted shards this recent, which a running writer may still want.
        dry_run : bool
            False really deletes.
        """
        from distindex.index.upkeep.vacuum import vacuum

        return vacuum(self._catalog, retain, grace, true_or_false("dry_run", dry_run))
