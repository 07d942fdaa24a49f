"""Nearest neighbours for files of queries of any size, written as Parquet a part at a time."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.format.batch_folder import FORMAT, claim, digest, earlier_search, mark_whole, part_name
from distindex.index.format.manifest import Manifest
from distindex.index.handle import Index
from distindex.index.holding import Holding
from distindex.index.query.arguments import checked_radius
from distindex.index.routines.batch_filter import filter_name
from distindex.index.routines.batch_parts import Batch, written_parts
from distindex.index.routines.batch_queries import BatchQueries
from distindex.index.worker.service import Room
from distindex.limits import MAX_K, MAX_RESULT_ROWS, one_of, whole_number
from distindex.store.objects import Store
from distindex.tables import Dataset, open_dataset
from distindex.tables.inferring.survey import Request

log = logging.getLogger(__name__)

#: By default a part has at most this many values of queries, and this many rows of results.
PART_VALUES = 1 << 22
PART_ROWS = 1 << 20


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


def _reading(asked: BatchQueries, read_options: Mapping[str, Any] | None) -> str:
    return digest([asked.reading, repr(sorted((read_options or {}).items()))])


def _queries(
    dataset: Dataset,
    manifest: Manifest,
    request: Request,
    read_options: Mapping[str, Any] | None,
    output: Store,
) -> BatchQueries:
    """A folder in which the queries were so far named by position, for want of `id`, goes on that way."""
    asked = BatchQueries(dataset, manifest, request)
    if request.id is not None or not asked.reading["id"]:
        return asked
    earlier = earlier_search(output, "layout")
    if earlier not in (None, _reading(asked, read_options)):
        with suppress(InputError):
            unnamed = BatchQueries(dataset, manifest, replace(request, id=[]))
            if earlier == _reading(unnamed, read_options):
                return unnamed
    return asked


def _part_names(asked: BatchQueries, size: int, search: dict[str, Any], dataset: Dataset) -> list[str]:
    """A part is named for all that decides its content, so one that is there is right."""
    names = []
    for number, start in enumerate(range(0, asked.count, size)):
        rows = [[*one.file.to_json(), one.start, one.stop] for one in asked.pieces(start, start + size)]
        names.append(part_name(number, digest([FORMAT, search, dataset.location, rows])))
    return names


def _part_size(given: int | None, length: int, k: int) -> int:
    if given is None:
        return max(1, min(PART_VALUES // length, PART_ROWS // k))
    return whole_number("part_size", given, 1, MAX_RESULT_ROWS // k)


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
    warp: int | float | None = None,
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
    k, where, epsilon, max_leaves, exclusion, warp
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
    k = whole_number("k", k, 1, MAX_K)
    folder = Store(output, storage_options)
    store = Store(uri, storage_options)
    room = Room.of(cache_dir, cache_size, memory)
    with closing(Holding.opening(store, version, engine, room, progress=False)) as holding:
        index = Index(holding)
        manifest = holding.overview.manifest
        dataset = open_dataset(
            queries,
            storage_options=storage_options,
            read_options=read_options,
            exclude=folder.uri,
            text=[id] if isinstance(id, str) else list(manifest.settings.layout.id if id is None else id),
        )
        asked = _queries(dataset, manifest, Request(layout, values, id), read_options, folder)
        options: dict[str, Any] = {"epsilon": epsilon, "max_leaves": max_leaves, "exclusion": exclusion}
        # Only a radius above 0 is recorded, so that the release's folders keep their names.
        if radius := checked_radius(warp, asked.shape[-1]):
            options["warp"] = radius
        checked = holding.overview.scopes.of(where).where
        # This checks the arguments before anything in the folder is touched.
        index.knn(np.empty((0, *asked.shape)), k, where=checked, **options)
        size = _part_size(part_size, math.prod(asked.shape), k)
        search = {
            # By its shards, whose names are never reused: a vacuum changes the version and no answer.
            "index": digest(
                sorted([*manifest.shards.names, *(one.name for one in manifest.deleted.values())])
            ),
            "k": k,
            "where": filter_name(where, checked, earlier_search(folder, "where"), store, manifest),
            **{name: None if value is None else np.asarray(value).item() for name, value in options.items()},
            "layout": _reading(asked, read_options),
            "part_size": size,
        }
        record = {
            "kind": "batch",
            "format": FORMAT,
            "index": index.uri,
            "version": index.version,
            "search": search,
            "queries": digest([dataset.location, [file.to_json() for file in dataset.files]]),
        }
        names = _part_names(asked, size, search, dataset)
        done = claim(folder, record, names, mode == "overwrite")

        wanted = {number: name for number, name in enumerate(names) if name not in done}
        parts = written_parts(
            Batch(asked, size, {"k": k, "where": checked, **options}, folder), holding, wanted
        )
        for number in track(parts, total=len(wanted), label="searching", unit="part", progress=progress):
            log.info("wrote part %d of %d", number + 1, len(names))
        mark_whole(folder, names)
        return Batched(index.version, asked.count, len(wanted), len(done))
