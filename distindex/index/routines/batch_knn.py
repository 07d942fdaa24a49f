"""Nearest neighbours for files of queries of any size, written as Parquet a part at a time."""

import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.engine.progress import track
from distindex.errors import AlreadyExistsError, CorruptError, InputError, NotFoundError, StoreError
from distindex.index import opening
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.query.reading import checked_queries
from distindex.index.query.scope import Scopes
from distindex.index.routines.batch_filter import filter_name
from distindex.index.routines.batch_queries import BatchQueries
from distindex.limits import MAX_K, MAX_RESULT_ROWS, one_of, whole_number
from distindex.store.checksums import hex_checksum, seal, unseal
from distindex.store.objects import Store
from distindex.tables import Dataset, open_dataset
from distindex.tables.buffers import numbers, to_arrow
from distindex.tables.series.survey import Request

log = logging.getLogger(__name__)

FORMAT = 1
#: Parquet readers pass over names that begin with an underscore.
RECORD, FINISHED = "_batch.json", "_SUCCESS"
#: By default a part has at most this many values of queries, and this many rows of results.
PART_VALUES, PART_ROWS = 1 << 22, 1 << 20
_PART = re.compile(r"part-\d{8,}-[0-9a-f]{16}\.parquet")


@dataclass(frozen=True)
class Batched:
    """What a batch did.

    Attributes
    ----------
    version : int
        The version of the index that answered.
    queries : int
    written, reused : int
        Parts. Those that an earlier run had finished are reused.
    """

    version: int
    queries: int
    written: int
    reused: int


def _digest(value: Any) -> str:
    return hex_checksum(json.dumps(value, sort_keys=True).encode())


def _reading(asked: BatchQueries, read_options: Mapping[str, Any] | None) -> str:
    return _digest([asked.reading, repr(sorted((read_options or {}).items()))])


def _queries(
    dataset: Dataset,
    manifest: Manifest,
    request: Request,
    read_options: Mapping[str, Any] | None,
    output: Store,
) -> BatchQueries:
    """A folder in which the queries were so far named by position, for want of `id`, goes on that way."""
    asked = BatchQueries(dataset, manifest, request)
    if request.id is None and asked.reading["id"] and output.info(RECORD) is not None:
        with suppress(InputError, CorruptError, KeyError):
            earlier = unseal(output.read(RECORD), output.url(RECORD))["search"]["layout"]
            if earlier != _reading(asked, read_options):
                unnamed = BatchQueries(dataset, manifest, replace(request, id=[]))
                return unnamed if earlier == _reading(unnamed, read_options) else asked
    return asked


def _refusal(output: Store, earlier: dict[str, Any], record: dict[str, Any]) -> str | None:
    """Why the folder's earlier run is not this one, if it is not."""
    if earlier.get("format") != FORMAT:
        return f"{output.uri} holds a batch in format {earlier.get('format')}"
    before, now = earlier["search"], record["search"]
    reasons = {
        "index": f"version {earlier['version']} of {earlier['index']} (give that version to finish it)",
        "where": "another filter",
        "layout": "other columns of the queries",
    }
    changed = [reasons.get(name, f"{name} = {before[name]}") for name in now if before[name] != now[name]]
    if earlier["queries"] != record["queries"]:
        changed.append("other files of queries")
    return f"{output.uri} holds results for {', '.join(changed)}" if changed else None


def _earlier_filter(output: Store) -> str | None:
    try:
        return str(unseal(output.read(RECORD), output.url(RECORD))["search"]["where"])
    except (NotFoundError, StoreError, KeyError):  # which `_claim` reports, where it matters
        return None


def _claim(output: Store, record: dict[str, Any], names: list[str], overwrite: bool) -> set[str]:
    """Make the folder this run's, and return the parts that are already there."""
    keys = {info.key for info in output.list()}
    if foreign := sorted(key for key in keys if not _PART.fullmatch(key) and not key.startswith(("_", "."))):
        raise AlreadyExistsError(
            f"{output.url(foreign[0])} is no part of a batch; give a new or empty folder"
        )
    stale = sorted(set(filter(_PART.fullmatch, keys)) - set(names))
    if not overwrite:
        refusal = f"{output.url(stale[0])} belongs to another batch" if stale else None
        if RECORD in keys and any(map(_PART.fullmatch, keys)):
            refusal = _refusal(output, unseal(output.read(RECORD), output.url(RECORD)), record) or refusal
        if refusal:
            raise AlreadyExistsError(f"{refusal}; use another folder, or mode 'overwrite' to replace them")
    if FINISHED in keys and (stale or not keys >= set(names)):
        output.delete([FINISHED])
    output.delete(stale)
    output.write(RECORD, seal(record))
    return keys & set(names)


def _part_bytes(hits: pa.Table, first: int, ids: pa.Array) -> pa.Buffer:
    """The result of `knn`, with its queries numbered through the whole batch and named."""
    names, spare = hits.column_names, "query_id"
    while spare in names:
        spare += "_data"
    hits = hits.rename_columns([spare if name == "query_id" else name for name in names])
    own = hits["query"].combine_chunks()
    table = hits.set_column(0, "query", to_arrow(numbers(own) + first))
    sink = pa.BufferOutputStream()
    pq.write_table(table.add_column(1, "query_id", ids.take(own)), sink, write_page_checksum=True)
    return sink.getvalue()


def batch_knn(
    uri: str | os.PathLike[str],
    queries: Any,
    output: str | os.PathLike[str],
    *,
    k: int = 10,
    where: Any = None,
    epsilon: float = 0.0,
    max_leaves: int | None = None,
    exclusion: int | None = None,
    layout: str | None = None,
    values: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    part_size: int | None = None,
    mode: str = "resume",
    version: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    cache_dir: str | os.PathLike[str] | None = None,
    cache_size: int | str | None = None,
    memory: int | str | None = None,
    progress: bool | None = None,
) -> Batched:
    """Search for every query in some files, holding only one part of the queries and results at a time.

    The results have the columns of `Index.knn`, and ``query_id``. ``_SUCCESS`` appears once all are written.
    A run that was stopped goes on from its finished parts when it is run again.

    Parameters
    ----------
    uri : path or URI
        The index.
    queries : path, glob, URI or list of those
        Read as `Index.knn` reads them. Unless each row is a query, they are all held in memory.
    output : path or URI
        A folder for the results alone.
    k, where, epsilon, max_leaves, exclusion
        As for `Index.knn`.
    layout, values, id, read_options
        How to read the queries, as for `build`.
    part_size : int, optional
        Queries in a part. By default as many as give 4 million values, or a million rows of results.
    mode : {"resume", "overwrite"}
        What to do with results for another version, search or set of queries: refuse, or replace the
        parts that the change touches.
    version, storage_options, engine, cache_dir, cache_size, memory, progress
        As for `open`.

    Examples
    --------
    >>> batch_knn("s3://lake/ecg.index", "s3://lake/queries/", "s3://lake/hits/", k=5)  # doctest: +SKIP
    Batched(version=7, queries=2000000, written=123, reused=0)
    """
    one_of("mode", mode, ("resume", "overwrite"))
    k, store = whole_number("k", k, 1, MAX_K), Store(output, storage_options)
    with opening.open(
        uri, version=version, storage_options=storage_options, engine=engine, cache_dir=cache_dir,
        cache_size=cache_size, memory=memory, progress=False,
    ) as index:  # fmt: skip
        manifest = Catalog(Store(uri, storage_options)).read(index.version)
        dataset = open_dataset(
            queries, storage_options=storage_options, read_options=read_options, exclude=store.uri,
            text=[id] if isinstance(id, str) else list(manifest.settings.layout.id if id is None else id),
        )  # fmt: skip
        asked = _queries(dataset, manifest, Request(layout, values, id), read_options, store)
        options: dict[str, Any] = {"epsilon": epsilon, "max_leaves": max_leaves, "exclusion": exclusion}
        checked = Scopes(manifest).of(where).where
        # With no queries this only checks the arguments, before anything in the folder is touched.
        index.knn(
            checked_queries(np.empty((0, asked.length)), manifest.settings), k, where=checked, **options
        )
        size = max(1, min(PART_VALUES // asked.length, PART_ROWS // k))
        if part_size is not None:
            size = whole_number("part_size", part_size, 1, MAX_RESULT_ROWS // k)
        search = {
            # By its shards, whose names are never reused: a vacuum changes the version and no answer.
            "index": _digest(sorted(bundle.name for bundle in manifest.bundles)),
            "k": k,
            "where": filter_name(
                where, checked, _earlier_filter(store), Store(uri, storage_options), manifest
            ),
            **{name: None if value is None else np.asarray(value).item() for name, value in options.items()},
            "layout": _reading(asked, read_options),
            "part_size": size,
        }
        # A part is named for all that decides its content, so one that is there is right.
        names = []
        for number, start in enumerate(range(0, asked.count, size)):
            rows = [[*one.file.to_json(), one.start, one.stop] for one in asked.pieces(start, start + size)]
            names.append(f"part-{number:08d}-{_digest([FORMAT, search, dataset.location, rows])}.parquet")
        files = _digest([dataset.location, [file.to_json() for file in dataset.files]])
        record = {"kind": "batch", "format": FORMAT, "index": index.uri, "version": index.version}
        done = _claim(store, record | {"search": search, "queries": files}, names, mode == "overwrite")
        wanted = [number for number, name in enumerate(names) if name not in done]
        parts = track(
            asked.parts(wanted, size), total=len(wanted), label="searching", unit="part", progress=progress
        )
        for number, matrix, ids in parts:
            hits = index.knn(
                checked_queries(matrix, manifest.settings), k, where=checked, **options
            ).to_arrow()
            store.write(names[number], _part_bytes(hits, number * size, ids))
            log.info("wrote part %d of %d", number + 1, len(names))
        if {info.key for info in store.list() if _PART.fullmatch(info.key)} != set(names):
            store.delete([FINISHED])  # the rival's, which this run's parts have made untrue
            raise StoreError(f"another batch wrote to {store.uri} during this one; give each its own folder")
        store.write(FINISHED, b"")
        return Batched(index.version, asked.count, len(wanted), len(done))
