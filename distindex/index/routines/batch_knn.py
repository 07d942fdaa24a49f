"""Nearest neighbours for files of queries of any size, written as Parquet a part at a time."""

import logging
import math
import os
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.format.batch_folder import FORMAT, claim, digest, earlier_search, mark_whole, part_name
from distindex.index.format.bundles import bundle_rows
from distindex.index.format.manifest import Manifest
from distindex.index.handle import Index
from distindex.index.holding import Holding, Loan
from distindex.index.query.arguments import checked_radius
from distindex.index.query.reading import checked_queries, query_table
from distindex.index.where.filter import Filter
from distindex.index.where.released import continues_released
from distindex.index.worker.service import Room
from distindex.limits import MAX_K, MAX_RESULT_ROWS, one_of, whole_number
from distindex.store.objects import Store
from distindex.tables import Dataset, Piece, open_dataset
from distindex.tables.buffers import numbers, to_arrow
from distindex.tables.inference.profile import LayoutOptions

log = logging.getLogger(__name__)

#: By default a part has at most this many values of queries, and this many rows of results.
PART_VALUES = 1 << 22
PART_ROWS = 1 << 20
#: A task takes up to this many parts, so that a row group is not decoded from its start for each.
_MOST_PARTS = 16
#: Before it takes more than one, each CPU has this many tasks, so that all end at about the same time.
_TASKS_EACH = 4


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
        asked = _open_queries(dataset, manifest, LayoutOptions(layout, values, id), read_options, folder)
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
            "layout": _reading_digest(asked, read_options),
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
        parts = _run_parts(
            _BatchJob(asked, size, {"k": k, "where": checked, **options}, folder), holding, wanted
        )
        for number in track(parts, total=len(wanted), label="searching", unit="part", progress=progress):
            log.info("wrote part %d of %d", number + 1, len(names))
        mark_whole(folder, names)
        return Batched(index.version, asked.count, len(wanted), len(done))


class BatchQueries:
    """Queries numbered through their files in order.

    Where each row is a query, only the wanted rows are read. Queries that run down the rows are read whole.
    """

    def __init__(self, dataset: Dataset, manifest: Manifest, request: LayoutOptions):
        if dataset.location is None:
            raise InputError("a batch takes its queries from files; for those in memory, use knn")
        if not dataset.rows:
            raise InputError(f"there are no queries in {dataset.location}")
        self._dataset = dataset
        self._table = query_table(dataset, manifest, request)
        self._starts = [0, *accumulate(file.rows for file in dataset.files)]
        self._whole = list(self._table.chunks()) if self._table.layout.runs_down else None
        #: Of one query.
        self.shape = (*self._table.layout.point_shape, self._table.layout.length or 0)
        self.count = self._starts[-1] if self._whole is None else sum(len(ids) for _, ids in self._whole)

    @property
    def reading(self) -> dict[str, Any]:
        """How the queries are read, apart from what the index itself settles."""
        return replace(self._table.layout, fill=None, duplicates="error", points=None, padded=False).to_json()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """The rows that the queries ``start:stop`` are read from."""
        if self._whole is not None:
            yield from self._dataset.pieces()
            return
        while start < min(stop, self.count):
            number = bisect_right(self._starts, start) - 1
            file = self._dataset.files[number]
            first = self._starts[number]
            yield self._dataset.piece(file.path, start - first, min(stop - first, file.rows))
            start = first + file.rows

    def parts(self, wanted: Sequence[int], size: int) -> Iterator[tuple[int, np.ndarray, pa.Array]]:
        """Each wanted part's number, queries and ids.

        Neighbouring parts are read in one pass, because a row group can only be decoded from its start.
        """
        for _, pairs in groupby(enumerate(wanted), key=lambda pair: pair[1] - pair[0]):
            run = [number for _, number in pairs]
            number = run[0]
            matrices: list[np.ndarray] = []
            ids: list[pa.Array] = []
            lacking = min(size, self.count - number * size)
            for matrix, names in self._chunks(run[0] * size, (run[-1] + 1) * size):
                while len(matrix):
                    taken = min(lacking, len(matrix))
                    matrices.append(matrix[:taken])
                    ids.append(names[:taken])
                    matrix = matrix[taken:]
                    names = names[taken:]
                    lacking -= taken
                    if not lacking:
                        yield number, np.concatenate(matrices), pa.concat_arrays(ids)
                        number += 1
                        matrices = []
                        ids = []
                        lacking = min(size, self.count - number * size)

    def _chunks(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, pa.Array]]:
        if self._whole is None:
            yield from self._table.chunks(list(self.pieces(start, stop)))
            return
        for matrix, ids in self._whole:
            rows = slice(max(start, 0), max(stop, 0))
            yield matrix[rows], ids[rows]
            start -= len(matrix)
            stop -= len(matrix)


def _open_queries(
    dataset: Dataset,
    manifest: Manifest,
    request: LayoutOptions,
    read_options: Mapping[str, Any] | None,
    output: Store,
) -> BatchQueries:
    """A folder in which the queries were so far named by position, for want of `id`, goes on that way."""
    asked = BatchQueries(dataset, manifest, request)
    if request.id is not None or not asked.reading["id"]:
        return asked
    earlier = earlier_search(output, "layout")
    if earlier not in (None, _reading_digest(asked, read_options)):
        with suppress(InputError):
            unnamed = BatchQueries(dataset, manifest, replace(request, id=[]))
            if earlier == _reading_digest(unnamed, read_options):
                return unnamed
    return asked


def _reading_digest(asked: BatchQueries, read_options: Mapping[str, Any] | None) -> str:
    return digest([asked.reading, repr(sorted((read_options or {}).items()))])


def _part_size(given: int | None, length: int, k: int) -> int:
    if given is None:
        return max(1, min(PART_VALUES // length, PART_ROWS // k))
    return whole_number("part_size", given, 1, MAX_RESULT_ROWS // k)


def _part_names(asked: BatchQueries, size: int, search: dict[str, Any], dataset: Dataset) -> list[str]:
    """A part is named for all that decides its content, so one that is there is right."""
    names = []
    for number, start in enumerate(range(0, asked.count, size)):
        rows = [[*one.file.to_json(), one.start, one.stop] for one in asked.pieces(start, start + size)]
        names.append(part_name(number, digest([FORMAT, search, dataset.location, rows])))
    return names


def filter_name(
    where: Any, checked: Filter | None, earlier: str | None, index: Store, manifest: Manifest
) -> str | None:
    """The filter's digest, or the `earlier` name if release 0.1 gave it that one and kept the same series."""
    if checked is None:
        return None
    if earlier in (None, checked.digest):
        return checked.digest
    schema = manifest.settings.layout.schema
    is_same = continues_released(str(earlier), where, checked, schema, _rows(index, manifest))
    return earlier if is_same else checked.digest


def _rows(index: Store, manifest: Manifest) -> Iterator[pa.Table]:
    return (bundle_rows(index, bundle) for bundle in manifest.bundles if bundle.shards)


class _BatchJob(NamedTuple):
    """What all the parts share."""

    queries: BatchQueries
    size: int  # of a part
    options: Mapping[str, Any]  # for `Index.knn`
    output: Store


def _run_parts(batch: _BatchJob, holding: Holding, names: dict[int, str]) -> Iterator[int]:
    """Write the parts that have these numbers and names, and give each number when that is done.

    On a cluster, tasks do that, and they all call the workers of `holding`. One machine is kept busy by a
    part at a time.
    """
    if not names:
        return
    if holding.snapshot().crew.in_process:
        yield from _search_and_write(batch, holding, names)
        return
    engine = holding.engine
    shared = engine.share(batch)
    wanted = list(names.items())
    each = max(1, min(_MOST_PARTS, len(wanted) // (_TASKS_EACH * engine.width)))
    calls = (
        (shared, Loan.of(holding.snapshot()), dict(wanted[at : at + each]))
        for at in range(0, len(wanted), each)
    )
    results: Any = engine.map(_parts_task, calls)
    with closing(results):
        for done in results:
            yield from done


def _parts_task(batch: _BatchJob, loan: Loan, names: dict[int, str]) -> list[int]:
    return list(_search_and_write(batch, Holding.borrowing(loan), names))


def _search_and_write(batch: _BatchJob, holding: Holding, names: dict[int, str]) -> Iterator[int]:
    index = Index(holding)
    for number, matrix, ids in batch.queries.parts(list(names), batch.size):
        hits = index.knn(checked_queries(matrix, holding.overview.settings), **batch.options)
        batch.output.write(names[number], _part_bytes(hits.to_arrow(), number * batch.size, ids))
        yield number


def _part_bytes(hits: pa.Table, first: int, ids: pa.Array) -> pa.Buffer:
    """The result of `knn`, with its queries numbered through the whole batch and named."""
    names = hits.column_names
    spare = "query_id"
    while spare in names:
        spare += "_data"
    hits = hits.rename_columns([spare if name == "query_id" else name for name in names])
    own = hits["query"].combine_chunks()
    table = hits.set_column(0, "query", to_arrow(numbers(own) + first))
    sink = pa.BufferOutputStream()
    pq.write_table(table.add_column(1, "query_id", ids.take(own)), sink, write_page_checksum=True)
    return sink.getvalue()
