"""An open index: the public face of everything in this package."""

from __future__ import annotations

import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import html_table
from distindex.engine import Engine
from distindex.errors import InputError, LimitError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.building import Builder, Refreshed, left_out
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Batch
from distindex.index.query import distribution, searches
from distindex.index.query.distribution import Count, Histogram
from distindex.index.query.lookup import series_by_id, series_of_hits
from distindex.index.query.neighbors import Neighbors, Stats, hits_table
from distindex.index.query.reading import query_matrix
from distindex.index.query.snapshot import Cost, Scope, Snapshot, Workers
from distindex.index.upkeep.history import History, history, restore
from distindex.index.upkeep.vacuum import Vacuumed, vacuum
from distindex.index.upkeep.verification import Verified, verify
from distindex.limits import MAX_K, MAX_RESULT_ROWS, non_negative, one_of, whole_number
from distindex.search.distances import prepared
from distindex.store.objects import Store


class Index:
    """A snapshot of one version of an index. Get one from `distindex.build` or `distindex.open`.

    Threads may share it. Closing it, or leaving its ``with`` block, frees its workers.

    Wherever a method takes `where`, that is a ``pyarrow.compute`` expression, filters such as
    ``[("site", "=", "oslo")]``, or text such as ``"site = oslo and day >= 3"``.
    """

    def __init__(
        self,
        catalog: Catalog,
        manifest: Manifest,
        engine: Engine,
        cache_dir: str | None,
        cache_size: int | None,
        progress: bool | None,
    ):
        self._catalog, self._engine, self._progress = catalog, engine, progress
        self._workers = Workers(catalog, engine, cache_dir, cache_size)
        self._snapshot = Snapshot(manifest, self._workers)

    def close(self) -> None:
        """Free the workers. Results that were already returned stay valid."""
        self._workers.close()

    def __enter__(self) -> Index:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self._snapshot.manifest.count

    @property
    def uri(self) -> str:
        return self._catalog.store.uri

    @property
    def version(self) -> int:
        return self._snapshot.manifest.version

    @property
    def length(self) -> int:
        """Of a series, or of a window."""
        return self._snapshot.settings.length

    @property
    def skipped(self) -> int:
        """How many bad rows ``on_bad="skip"`` left out of this version."""
        return left_out(self._snapshot.manifest.bundles).get("bad rows", 0)

    def info(self) -> dict[str, Any]:
        """The settings and sizes of this version, and what was left out of it."""
        manifest, settings = self._snapshot.manifest, self._snapshot.settings
        shards = [bundle.shards[part] for bundle, part in manifest.shards]
        windows = {"windows": len(self), "stride": settings.stride} if settings.stride else {}
        return {
            "uri": self.uri,
            "version": self.version,
            "series": sum(bundle.series for bundle in manifest.bundles),
            **windows,
            "length": self.length,
            "normalize": settings.normalize,
            "layout": settings.layout.kind,
            "columns": {field.name: str(field.type) for field in settings.layout.schema},
            "source": manifest.source.location,
            "files": len(manifest.source.files),
            "shards": len(shards),
            "transforms": dict(Counter(shard.transform for shard in shards if shard.count)),
            "leaves": sum(shard.leaves for shard in shards),
            "height": max(shard.height for shard in shards),
            "bytes": sum(size for bundle in manifest.bundles for size, _ in bundle.objects.values()),
            "left_out": left_out(manifest.bundles),
            "skipped_rows": [row for bundle in manifest.bundles for row in bundle.skipped_rows][:100],
        }

    def __repr__(self) -> str:
        what = "windows" if self._snapshot.settings.stride else "series"
        size = f"{len(self):,} {what} of length {self.length} in {len(self._snapshot.places):,} shards"
        return f"<Index {self.uri!r}, version {self.version}: {size}>"

    def _repr_html_(self) -> str:
        return html_table("Index", [], [item for item in self.info().items() if item[0] != "skipped_rows"])

    def read_queries(
        self, queries: Any, *, values: Any = None, read_options: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """Queries as a checked matrix. Call this first if a file of them needs `values` or `read_options`."""
        options = {"storage_options": self._catalog.store.options, "read_options": read_options}
        return query_matrix(queries, self._snapshot.settings, values, **options)

    def _one_query(self, query: Any, where: Any) -> tuple[Snapshot, Batch, Scope]:
        snapshot, matrix = self._snapshot, self.read_queries(query)
        if len(matrix) != 1:
            raise InputError(f"this takes one query, not {len(matrix)}")
        scope = snapshot.scope(where)
        return snapshot, Batch(prepared(matrix, snapshot.settings.normalize), scope.where), scope

    def _exclusion(self, given: int | None, default: int) -> int:
        if not self._snapshot.settings.stride:
            if given:
                raise InputError("exclusion applies only to an index of windows")
            return 0
        return whole_number("exclusion", default if given is None else given, 0)

    def _neighbors(
        self, snapshot: Snapshot, hits: Hits, queries: np.ndarray, cost: Cost, exact: bool
    ) -> Neighbors:
        return Neighbors(
            hits, queries, snapshot.settings, Stats.of(cost), exact, partial(series_of_hits, snapshot)
        )

    def knn(
        self,
        queries: Any,
        k: int = 10,
        *,
        where: Any = None,
        epsilon: float = 0.0,
        max_leaves: int | None = None,
        exclusion: int | None = None,
    ) -> Neighbors:
        """The k nearest series to each query; fewer if there are not k.

        Parameters
        ----------
        queries : array, table, frame, path or URI
            One query (1-D) or many. An index of windows takes any length.
        k : int
        where : optional
            Applies before the nearest are taken.
        epsilon : float
            Accept distances up to ``1 + epsilon`` times the true ones of the same rank, for speed.
        max_leaves : int, optional
            Search only this many leaves, over all shards. 1 is the DSTree paper's heuristic search.
        exclusion : int, optional
            For windows: leave out a match that starts within this many points of a better one of the same
            series. By default a quarter of the query's length; 0 for none.

        Examples
        --------
        >>> index.knn(query, k=5, where=[("site", "=", "oslo")]).to_pandas()  # doctest: +SKIP
        """
        snapshot, matrix, cost = self._snapshot, self.read_queries(queries), Cost()
        k, epsilon = whole_number("k", k, 1, MAX_K), non_negative("epsilon", epsilon, 1e6)
        if matrix.shape[1] != self.length:  # the FFT scan has no leaves, and nothing to gain by being rough
            epsilon, max_leaves = 0.0, None
        else:
            k = min(k, len(self))
        if len(matrix) * k > MAX_RESULT_ROWS:
            raise LimitError(
                f"{len(matrix):,} queries with k = {k:,} exceed the limit of {MAX_RESULT_ROWS:,} rows in one "
                "result; ask in parts, or use the batch job"
            )
        if max_leaves is not None and whole_number("max_leaves", max_leaves, 1) >= snapshot.leaves:
            max_leaves = None
        hits = searches.nearest(
            snapshot,
            matrix,
            snapshot.scope(where),
            cost,
            self._progress,
            k=k,
            epsilon=epsilon,
            max_leaves=max_leaves and int(max_leaves),
            exclusion=self._exclusion(exclusion, matrix.shape[1] // 4),
        )
        return self._neighbors(snapshot, hits, matrix, cost, not epsilon and max_leaves is None)

    def within(
        self,
        queries: Any,
        radius: float,
        *,
        where: Any = None,
        exclusion: int = 0,
        limit: int = MAX_RESULT_ROWS,
    ) -> Neighbors:
        """Every series at most `radius` from each query, exactly.

        More than `limit` matches in all are refused with LimitError; `within_batches` and `write_within`
        have no limit. The other options are those of `knn`.

        Examples
        --------
        >>> index.within(query, index.histogram(query).quantile(0.001).estimate)  # doctest: +SKIP
        """
        snapshot, matrix, cost = self._snapshot, self.read_queries(queries), Cost()
        hits = searches.within(
            snapshot,
            matrix,
            snapshot.scope(where),
            cost,
            self._progress,
            radius=non_negative("radius", radius),
            exclusion=self._exclusion(exclusion, 0),
            most=whole_number("limit", limit, 1),
        )
        return self._neighbors(snapshot, hits, matrix, cost, True)

    def within_batches(self, queries: Any, radius: float, *, where: Any = None) -> Iterator[pa.Table]:
        """The matches of `within` as tables of bounded size. They come in no order, and so have no rank."""
        snapshot, radius = self._snapshot, non_negative("radius", radius)
        batches = searches.within_batches(snapshot, self.read_queries(queries), snapshot.scope(where), radius)
        return (hits_table(hits, snapshot.settings).drop_columns("rank") for hits in batches)

    def write_within(
        self, queries: Any, radius: float, output: str | os.PathLike[str], *, where: Any = None
    ) -> int:
        """Write the tables of `within_batches` to one Parquet file at a path or URI, and count its rows."""
        import pyarrow.parquet as pq

        schema, rows = hits_table(Hits(), self._snapshot.settings).drop_columns("rank").schema, 0
        with tempfile.NamedTemporaryFile(suffix=".parquet") as draft:
            with pq.ParquetWriter(draft.name, schema) as writer:
                for table in self.within_batches(queries, radius, where=where):
                    writer.write_table(table)
                    rows += table.num_rows
            Store(output, self._catalog.store.options).upload("", draft.name)
        return rows

    def count(self, query: Any, radius: float, *, where: Any = None, exact: bool = False) -> Count:
        """Guaranteed bounds on how many series are at most `radius` from a query.

        No raw series is read, unless `exact`, which reads those that the bounds leave undecided.

        Examples
        --------
        >>> index.count(query, 4.0)  # doctest: +SKIP
        Count(lower=1180, estimate=1262, upper=1349)
        """
        return distribution.count(*self._one_query(query, where), non_negative("radius", radius), bool(exact))

    def histogram(
        self, query: Any, bins: Any = 50, *, where: Any = None, method: str = "codes", level: float = 1.0
    ) -> Histogram:
        """The distribution of distances from a query, with guaranteed bounds for every bin.

        Parameters
        ----------
        query : array
        bins : int or sequence of float
            How many even bins between the global bounds, or their edges.
        where : optional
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
        method, level = one_of("method", method, ("codes", "tree", "exact")), non_negative("level", level, 1)
        return distribution.histogram(*self._one_query(query, where), bins, method, level)

    def get(self, ids: Any, *, where: Any = None, start: int | None = None) -> Any:
        """Series in their original units: a vector for one id, and a matrix for a list of ids.

        An index of windows gives whole signals (a list of them for a list of ids) or, with `start`, the
        window that starts there, which is how a query is named by id and start. An id that fits several
        series is an error; `where` narrows it.

        Examples
        --------
        >>> index.knn(index.get("pump-7", where="day = 2026-03-01"))  # doctest: +SKIP
        """
        snapshot, many = self._snapshot, np.iterable(ids) and not isinstance(ids, str | bytes)
        if start is not None and not snapshot.settings.stride:
            raise InputError("start applies only to an index of windows")
        given = list(ids) if many else [ids]
        found = series_by_id(snapshot, given, where)
        if start is not None:
            stop = whole_number("start", start, 0) + self.length
            for name, signal in zip(given, found, strict=True):
                if len(signal) < stop:
                    raise InputError(
                        f"the series {name!r} has {len(signal):,} points, so no window starts at {start:,}"
                    )
            found = [signal[start:stop].copy() for signal in found]
        elif snapshot.settings.stride and many:
            return found
        return (np.stack(found) if found else np.empty((0, self.length))) if many else found[0]

    def refresh(self) -> Refreshed:
        """Rebuild the shards whose source files were added, changed or removed, and move to the new version.

        With no change, nothing is built or committed. Several refreshes may run at once.

        Examples
        --------
        >>> index.refresh()  # doctest: +SKIP
        Refreshed(version=8, built=1, reused=99, dropped=0, skipped=0)
        """
        manifest, report = Builder(self._catalog, self._engine, self._progress).refresh()
        self._snapshot = Snapshot(manifest, self._workers)
        return report

    def history(self) -> History:
        """Every version of the index, oldest first."""
        return history(self._catalog)

    def restore(self, version: int) -> int:
        """Commit an earlier version's content as a new version, move to it, and return its number."""
        manifest = restore(self._catalog, whole_number("version", version, 1))
        self._snapshot = Snapshot(manifest, self._workers)
        return manifest.version

    def verify(self, *, since: int | None = None) -> Verified:
        """Read every object and test every shard's bounds; raise CorruptError, naming what is damaged.

        With `since`, the shards that this earlier version already had are passed over.
        """
        since = None if since is None else whole_number("since", since, 1)
        return verify(self._catalog, self._snapshot.manifest, self._engine, since, self._progress)

    def vacuum(
        self,
        *,
        retain: timedelta = timedelta(days=7),
        grace: timedelta = timedelta(days=1),
        dry_run: bool = True,
    ) -> Vacuumed:
        """Delete what no retained version needs. By default, only say what would go.

        Parameters
        ----------
        retain : timedelta
            Keep every version that was the latest at some time this recent. The latest always stays.
        grace : timedelta
            Keep uncommitted shards this recent, which a running writer may still want.
        dry_run : bool
        """
        return vacuum(self._catalog, retain, grace, bool(dry_run))
