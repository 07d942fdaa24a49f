"""Batch kNN: search for files of queries of any size, and write the results as Parquet, one part at a time.

A part's file name is a hash of everything that determines its content: the index's shards, the search's
options and the rows of its queries. So a part that exists is correct, and an interrupted batch resumes by
writing only the missing ones.
"""

import logging
import math
import os
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.arrays import free_name, numbers, to_arrow
from distindex.engine import require_visible
from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.format.batch_folder import FORMAT, claim, digest, earlier_search, mark_whole, part_name
from distindex.index.format.bundles import bundle_rows
from distindex.index.format.manifest import Manifest
from distindex.index.handle import Index
from distindex.index.query.alike import Alike, Channels
from distindex.index.query.queries import QueryReader, RawQueries
from distindex.index.session import Points, Reference, Session
from distindex.index.shards.cache import CacheLimits
from distindex.index.where.filter import Filter
from distindex.index.where.released import continues_released
from distindex.limits import MAX_K, MAX_RESULT_ROWS, one_of, true_or_false, whole_number
from distindex.search.distances import Normalization
from distindex.store.objects import Store
from distindex.tables import Dataset, Piece, open_dataset
from distindex.tables.inference.profile import LayoutOptions
from distindex.tables.listing import warn_of_order_by_name

log = logging.getLogger(__name__)

#: By default a part has at most this many values of queries, and this many rows of results.
PART_VALUES = 1 << 22
PART_ROWS = 1 << 20
#: A task takes up to this many parts, so that a row group is not decoded from its start for each.
_MOST_PARTS = 16
#: A task takes several parts only if each CPU still gets this many tasks, so that all finish together.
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
    exclusion: Points | None = None,
    warp: Points | float | None = None,
    normalize: Normalization | None = None,
    scale: tuple[float, float] | None = None,
    shift: float | None = None,
    channels: Channels | None = None,
    missing: str | None = None,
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
    idle_timeout: str | timedelta | None = None,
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
    k, where, epsilon, max_leaves, exclusion, warp, normalize, scale, shift, channels, missing
        As for `Index.knn`.
    layout, values, id, read_options
        How to read the queries, as for `build`.
    part_size : int, optional
        Queries in a part. By default as many as give 4 million values, or a million rows of results.
    mode : {"resume", "overwrite"}
        What to do with results for another version, search or set of queries: refuse, or replace the
        parts that the change touches.
    version, storage_options, engine, cache_dir, cache_size, memory, idle_timeout, progress
        As for `open`.

    Examples
    --------
    >>> batch_knn("s3://lake/ecg.index", "s3://lake/queries/", "s3://lake/hits/", k=5)  # doctest: +SKIP
    Batched(version=7, queries=2000000, written=123, reused=0)
    """
    one_of("mode", mode, ("resume", "overwrite"))
    true_or_false("progress", progress)
    k = whole_number("k", k, 1, MAX_K)
    folder = Store(output, storage_options)
    store = Store(uri, storage_options)
    limits = CacheLimits.of(cache_dir, cache_size, memory, idle_timeout)
    with closing(Session.open(store, version, engine, limits, progress=False)) as session:
        index = Index(session)
        manifest = session.snapshot.manifest
        dataset = open_dataset(
            queries,
            storage_options=storage_options,
            read_options=read_options,
            exclude=folder.uri,
            text=[id] if isinstance(id, str) else list(manifest.settings.layout.id if id is None else id),
            by_number=False,
        )
        if dataset.snapshot is None:
            remedy = "`query` counts in that order, so give a list of the files for another"
            warn_of_order_by_name(dataset.location, (file.path for file in dataset.files), remedy)
        alike = Alike(session.points("warp", warp), normalize, scale, shift, channels, missing)
        reader = _open_queries(
            dataset,
            session.reader(manifest, alike).portable(),
            LayoutOptions(layout, values, id),
            read_options,
            folder,
        )
        exclusion = session.points("exclusion", exclusion)
        options: dict[str, Any] = {"epsilon": epsilon, "max_leaves": max_leaves, "exclusion": exclusion}
        measure = alike.measure(manifest.settings, reader.shape[-1])
        checked = session.snapshot.scope(where).where
        # This checks the arguments before anything in the folder is touched.
        index.knn(np.empty((0, *reader.shape)), k, where=checked, **options, **alike._asdict())
        size = _part_size(part_size, math.prod(reader.shape), k)
        search = {
            # Identify the index by its folders, whose names are never reused and which a vacuum keeps.
            "index": digest(
                sorted([*manifest.shards.names, *(one.name for one in manifest.deleted.values())])
            ),
            "k": k,
            "where": filter_name(where, checked, earlier_search(folder, "where"), store, manifest),
            **{name: None if value is None else np.asarray(value).item() for name, value in options.items()},
            **measure.options(manifest.settings.normalize),
            "layout": _reading_digest(reader, read_options),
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
        names = _part_names(reader, size, search, dataset)
        done = claim(folder, record, names, mode == "overwrite")

        wanted = {number: name for number, name in enumerate(names) if name not in done}
        job = _BatchJob(reader, size, {"k": k, "where": checked, **options, **alike._asdict()}, folder)
        parts = _run_parts(job, session, wanted)
        for number in track(parts, total=len(wanted), label="searching", unit="part", progress=progress):
            log.info("wrote part %d of %d", number + 1, len(names))
        mark_whole(folder, names)
        return Batched(index.version, reader.count, len(wanted), len(done))


class BatchQueries:
    """The queries of a batch, numbered through their files in order.

    Where each row is a query, only the wanted rows are read. Queries in a long table are all read at once.
    """

    def __init__(self, dataset: Dataset, reader: QueryReader, request: LayoutOptions):
        if dataset.location is None:
            raise InputError("a batch takes its queries from files; for those in memory, use knn")
        if not dataset.rows:
            raise InputError(f"there are no queries in {dataset.location}")
        self._dataset = dataset
        self._reader = reader
        self._table = reader.table(dataset, request)
        self._starts = [0, *accumulate(file.rows for file in dataset.files)]
        self._whole = list(self._table.chunks()) if self._table.layout.runs_down else None
        #: The shape of one query.
        self.shape = (*reader.point_shape, self._table.layout.length or 0)
        self.count = self._starts[-1] if self._whole is None else sum(len(ids) for _, ids in self._whole)

    @property
    def reading(self) -> dict[str, Any]:
        """The layout that the queries are read with, without the fields that the index determines."""
        return replace(self._table.layout, fill=None, duplicates="error", points=None, padded=False).to_json()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        """Yield the rows from which the queries ``start:stop`` are read."""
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
        """Yield the number, queries and ids of each wanted part.

        Consecutive parts are read in one pass, because a row group can only be decoded from its start.
        """
        for _, pairs in groupby(enumerate(wanted), key=lambda pair: pair[1] - pair[0]):
            run = [number for _, number in pairs]
            at = run[0] * size
            held = []
            for matrix, ids in self._chunks(at, (run[-1] + 1) * size):
                while len(matrix):
                    taken = min(size - at % size, len(matrix))
                    held.append((matrix[:taken], ids[:taken]))
                    matrix, ids = matrix[taken:], ids[taken:]
                    at += taken
                    if at % size == 0 or at == self.count:
                        matrices, names = zip(*held, strict=True)
                        yield (
                            (at - 1) // size,
                            self._reader.of_table(np.concatenate(matrices), self._table),
                            pa.concat_arrays(names),
                        )
                        held = []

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
    queries: QueryReader,
    request: LayoutOptions,
    read_options: Mapping[str, Any] | None,
    output: Store,
) -> BatchQueries:
    """Open the queries. If the output was begun with queries named by position, keep naming them so."""
    reader = BatchQueries(dataset, queries, request)
    if request.id is not None or not reader.reading["id"]:
        return reader
    earlier = earlier_search(output, "layout")
    if earlier not in (None, _reading_digest(reader, read_options)):
        with suppress(InputError):
            by_position = BatchQueries(dataset, queries, replace(request, id=[]))
            if earlier == _reading_digest(by_position, read_options):
                return by_position
    return reader


def _reading_digest(reader: BatchQueries, read_options: Mapping[str, Any] | None) -> str:
    return digest([reader.reading, repr(sorted((read_options or {}).items()))])


def _part_size(given: int | None, length: int, k: int) -> int:
    if given is None:
        return max(1, min(PART_VALUES // length, PART_ROWS // k))
    return whole_number("part_size", given, 1, MAX_RESULT_ROWS // k)


def _part_names(reader: BatchQueries, size: int, search: dict[str, Any], dataset: Dataset) -> list[str]:
    """Return the file name of each part."""
    names = []
    for number, start in enumerate(range(0, reader.count, size)):
        rows = [[*one.file.to_json(), one.start, one.stop] for one in reader.pieces(start, start + size)]
        names.append(part_name(number, digest([FORMAT, search, dataset.location, rows])))
    return names


def filter_name(
    where: Any, checked: Filter | None, earlier: str | None, index: Store, manifest: Manifest
) -> str | None:
    """Return the filter's digest, or the `earlier` one if release 0.1 gave it to an equivalent filter."""
    if checked is None:
        return None
    if earlier in (None, checked.digest):
        return checked.digest
    schema = manifest.settings.layout.schema
    rows = (bundle_rows(index, bundle) for bundle in manifest.bundles if bundle.shards)
    is_same = continues_released(str(earlier), where, checked, schema, rows)
    return earlier if is_same else checked.digest


class _BatchJob(NamedTuple):
    """What all the parts of a batch share."""

    queries: BatchQueries
    size: int  # of a part
    options: Mapping[str, Any]  # for `Index.knn`
    output: Store


def _run_parts(batch: _BatchJob, session: Session, names: dict[int, str]) -> Iterator[int]:
    """Write the parts that have these numbers and names, and yield each number when it is written.

    On a cluster, tasks write the parts, and all call the same workers. On one machine, a single part already
    keeps the cores busy.
    """
    if not names:
        return
    if session.coordinator().workers.in_process:
        yield from _search_and_write(batch, session, names)
        return
    engine = session.engine
    shared = engine.share(batch)
    wanted = list(names.items())
    each = max(1, min(_MOST_PARTS, len(wanted) // (_TASKS_EACH * engine.width)))
    calls = (
        (shared, session.lend(session.coordinator()), dict(wanted[at : at + each]))
        for at in range(0, len(wanted), each)
    )
    with closing(engine.map(_parts_task, calls)) as results:
        for done in results:
            yield from done


def _parts_task(batch: _BatchJob, index: Reference, names: dict[int, str]) -> list[int]:
    require_visible(batch.output)
    return list(_search_and_write(batch, Session.of(index), names))


def _search_and_write(batch: _BatchJob, session: Session, names: dict[int, str]) -> Iterator[int]:
    index = Index(session)
    for number, matrix, ids in batch.queries.parts(list(names), batch.size):
        hits = index.knn(RawQueries(matrix), **batch.options)
        batch.output.write(names[number], _part_bytes(hits.to_arrow(), number * batch.size, ids))
        yield number


def _part_bytes(hits: pa.Table, first: int, ids: pa.Array) -> pa.Buffer:
    """Encode a part's results as Parquet, with the queries' ids and their numbers in the whole batch."""
    names = hits.column_names
    spare = free_name("query_id", names)
    hits = hits.rename_columns([spare if name == "query_id" else name for name in names])
    own = hits["query"].combine_chunks()
    table = hits.set_column(0, "query", to_arrow(numbers(own) + first))
    sink = pa.BufferOutputStream()
    pq.write_table(table.add_column(1, "query_id", ids.take(own)), sink, write_page_checksum=True)
    return sink.getvalue()
