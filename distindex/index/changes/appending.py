"""Append series that are not in the source. The index then holds the only copy of them.

Whole series, and signals that do not cross partitions, are built into new bundles. Where signals are stored
in parts, new readings may continue one. They are then copied into own files of the index, in the partitions
of those signals, and give what a build would if the source had gained those files.
"""

import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, strings, to_arrow
from distindex.errors import InputError, StoreError
from distindex.index.format.catalog import committable
from distindex.index.format.entries import OWN, Bundle, IndexSettings, OwnFile
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundles
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.index.ingest.overlay import new_path, read_tables, write_own_file
from distindex.index.ingest.partitions import PartitionPlanner
from distindex.index.ingest.planning import BuildContext, BundleContent, ReadContent, TaskRunner, plan
from distindex.index.ingest.rewriting import live_series, replace_bundles
from distindex.index.ingest.skipping import log_left_out
from distindex.index.ingest.tiers import AS_GIVEN, TierBuilder, plan_merges
from distindex.index.reports import Appended, left_out
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.store.versions import UnknownOutcomeError
from distindex.tables import Dataset, Layout, Piece, SourceFile, open_dataset
from distindex.tables.formats import labelled
from distindex.tables.formats.memory import ArrayReader, library_of
from distindex.tables.names import MEMORY, align, listed, path_stem
from distindex.tables.partitions import HIVE_NULL, partition_scalar, partition_values
from distindex.tables.schemas import is_number
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.readings import factorize
from distindex.tables.series.times import read_times, repeated_hours

log = logging.getLogger(__name__)

T = TypeVar("T", Bundle, OwnFile)

#: A version remembers the keys of this many appends.
REMEMBERED_KEYS = 1000
#: A task copies about this many rows of a table with ids.
_PIECE_ROWS = 1 << 22
#: For each partition column, the folder name of each value that the index has.
_PartitionFolders = dict[str, dict[Any, str]]


def append(
    committer: Committer, data: Any, key: str | None, read_options: Any, like: Manifest | None = None
) -> tuple[Manifest, Appended]:
    """Append `data` in one commit, unless an earlier append had the same `key`.

    The lists that the latest version shares with the manifest `like` are not read again.
    """
    if key is not None and not isinstance(key, str):
        raise InputError(f"key must be text, not {key!r:.40}")
    run = _Append(committer, data, key, read_options, like)
    try:
        outcome = committer.run(run.draft)
    except UnknownOutcomeError as error:
        if key is not None:
            raise
        raise StoreError(
            f"{error.what}; look at the index's history before you append this data again, or give each "
            "append a key, which makes that safe"
        ) from None
    base, manifest = outcome.base, outcome.manifest
    assert base is not None
    new = _newly_left_out(base, manifest) if base.joined else run.bundles
    log_left_out(new)
    return manifest, Appended(manifest.version, manifest.count - base.count, left_out(new).get("bad rows", 0))


def _newly_left_out(base: Manifest, manifest: Manifest) -> list[Bundle]:
    """Return a bundle that stands for the new ones, less what the bundles that they replace had left out."""
    old = base.folders
    new = [bundle for bundle in manifest.bundles if bundle.name not in old]
    counts = Counter(left_out(manifest.bundles)) - Counter(left_out(base.bundles))
    known = {file.path for file in base.files}
    rows = [row for bundle in new for row in bundle.skipped_rows if row["file"] not in known]
    return [replace(bundle, left_out=counts, skipped_rows=rows) for bundle in new[:1]]


class _NewData(NamedTuple):
    """The data to append, opened so that it reads as the index's source did."""

    dataset: Dataset
    layout: Layout  # the index's, or one that reads this data into the same kind of rows


class _Append:
    """One append through all its attempts. What it has written is reused after a conflict."""

    def __init__(
        self, committer: Committer, data: Any, key: str | None, read_options: Any, like: Manifest | None
    ):
        self._committer = committer
        self._like = like
        self._catalog = committer.catalog
        self._open = partial(_open_new_data, data, index=self._catalog.store, read_options=read_options)
        self._key = None if key is None else hex_checksum(key.encode(errors="surrogateescape"))
        self._settings: IndexSettings | None = None
        self._new: _NewData | None = None
        self._numbering: _Numbering | None = None
        self._files: list[OwnFile] = []
        self._mergeable: set[str] = set()  # the bundles of the first attempt's version
        self.bundles: list[Bundle] = []

    def _can_reuse(self, written: list[T], base: Manifest) -> bool:
        """Return whether an earlier attempt wrote these, and no vacuum has condemned or deleted any since."""
        names = [one.name for one in written]
        return bool(names) and committable(written, base.condemned, self._catalog.folders(names)) == written

    def draft(self) -> Draft:
        base = self._committer.latest(self._like)
        if self._key is not None and self._key in list(base.own.keys)[-REMEMBERED_KEYS:]:
            self.bundles = []
            return Draft(base, base)
        if self._new is None or self._settings is None:
            self._new = self._open(manifest=base)
            self._settings = base.settings
        elif base.settings.layout != self._settings.layout:
            raise InputError("the index was built anew with other columns during this append; run it again")
        if not self._new.dataset.rows:
            return Draft(base, base)
        self._catalog.log.check_can_commit()
        self._mergeable = self._mergeable or set(base.shards.names)
        keys = base.own.keys
        if self._key is not None:  # old ones go many at a time, since that writes all their lists again
            keys = [*(keys if len(keys) < 2 * REMEMBERED_KEYS else keys[-REMEMBERED_KEYS:]), self._key]
        draft = successor(base, operation="append", own=replace(base.own, keys=keys))
        if base.joined is None:
            return Draft(base, self._with_bundles(draft, self._new))
        return Draft(base, self._with_readings(base, draft, self._new))

    def _with_readings(self, base: Manifest, draft: Manifest, new: _NewData) -> Manifest:
        """Return the draft with own files of the new data, and with their bundles."""
        runner = self._committer.runner
        folders = _partition_folders(base)
        if not self._can_reuse(self._files, base):
            self._files = _copy_readings(runner, base, new.dataset, folders)
        is_empty = base.joined is not None and not base.joined.signals
        if is_empty and base.source.location is None and not base.settings.layout.has_ids:
            # The one signal was deleted, and the new one takes its path.
            draft = replace(draft, bundles=[], own=replace(draft.own, files=()))
        planned = partial(self._committer.planned, base)
        tiers = TierBuilder(runner, tuple(folders), planned, self._mergeable, self._catalog.parts)
        return tiers.add(draft, self._files)

    def _with_bundles(self, draft: Manifest, new: _NewData) -> Manifest:
        """Return the draft with bundles of the new data, and with undersized appended bundles merged."""
        numbering = _Numbering.of(draft, new)
        is_unchanged = (numbering, draft.settings) == (self._numbering, self._settings)
        if not (is_unchanged and self._can_reuse(self.bundles, draft)):
            self._numbering = numbering
            self._settings = draft.settings
            self.bundles = self._build(draft.settings, new)
        if not any(bundle.shards for bundle in self.bundles):
            log_left_out(self.bundles)
            raise InputError("nothing is left to append: every row of the data is bad")
        own = [live_series(draft, bundle) for bundle in draft.bundles if draft.is_own(bundle)]
        own = [one for one in own if one.bundle.name in self._mergeable]
        tasks = plan_merges(
            own, [live_series(draft, bundle) for bundle in self.bundles], draft.settings.shard_size
        )
        bundles = replace_bundles(self._committer.runner, draft, [*draft.bundles, *self.bundles], tasks)
        numbered = draft.own.numbered if numbering is None else numbering.stop
        return replace(draft, bundles=bundles, own=replace(draft.own, numbered=numbered))

    def _build(self, settings: IndexSettings, new: _NewData) -> list[Bundle]:
        runner = self._committer.runner
        reading = replace(settings, layout=new.layout)
        with closing(BuildContext(runner, new.dataset, reading)) as context:
            planner = PartitionPlanner(context, [])
            _, tasks = plan(planner.pools[0], [], reading)
            readers = planner.readers(tasks)
            if self._numbering is not None:
                readers = (partial(self._numbering.renumber, read) for read in readers)
            return build_bundles(runner, secrets.token_hex(8), settings, readers, [OWN] * len(tasks))


def _open_new_data(data: Any, manifest: Manifest, index: Store, read_options: Any) -> _NewData:
    """Open the data, and check that it has every column that the index reads."""
    layout = manifest.settings.layout
    source = manifest.source
    open_data = partial(
        open_dataset,
        storage_options=index.options,
        read_options=source.read_options if read_options is None else read_options,
        text=layout.id,
        exclude=index.uri,
    )
    if layout.channels and library_of(data) == "xarray":
        data = labelled.for_index(data, layout.channels, layout.id, layout.time, layout.kept)
    plain = open_data(data)
    is_array = plain.location is None and isinstance(plain.whole_files()[0].reader, ArrayReader)
    if is_array and not (layout.runs_down or layout.id or layout.kept):
        return _NewData(plain, replace(layout, kind="list", values=("values",)))
    if layout.kind == "columns" and manifest.joined is None:
        layout = _with_new_columns(layout, plain, source.schema)
    partition_columns = _partition_folders(manifest) if manifest.joined else {}
    wanted = list(dict.fromkeys([*layout.columns, *partition_columns]))
    present = align(plain.schema.names, source.schema.names)
    if plain.rows and (lacking := [name for name in wanted if name not in present]):
        has = "an array has only values" if is_array else f"it has {listed(plain.schema.names)}"
        raise InputError(f"the data lacks the column(s) {listed(lacking)}, which the index reads; {has}")
    if added := [
        name for name in present if name not in (*source.schema.names, *wanted, *plain.index_columns)
    ]:
        log.warning("the index does not keep the column(s) %s of the appended data", listed(added))
    if is_array:
        return _NewData(plain, layout)
    # Data in memory may be a stream, which gives its rows only once.
    again = data if plain.location is not None else plain.whole_files()[0].read()
    return _NewData(open_data(again, like=source.schema), layout)


def _with_new_columns(layout: Layout, data: Dataset, source: pa.Schema) -> Layout:
    """Adapt a layout in which each column is a series to the columns of the new data."""
    if layout.width is not None:
        kind = data.schema.field(0).type
        return replace(layout, width=kind.list_size) if pa.types.is_fixed_size_list(kind) else layout
    others = {*source.names, *data.index_columns, *data.partition_columns} - set(layout.values)
    named = zip(align(data.schema.names, source.names), data.schema.types, strict=True)
    values = tuple(name for name, kind in named if is_number(kind) and name not in others)
    return replace(layout, values=values or layout.values)


class _Numbering(NamedTuple):
    """Ids for appended series, where series are named by position: they continue the index's count."""

    firsts: dict[str, int]  # the number of each file's first series
    stop: int

    @classmethod
    def of(cls, manifest: Manifest, new: _NewData) -> "_Numbering | None":
        """Return the numbering of the new series, or None if they have ids of their own."""
        layout = manifest.settings.layout
        has_integer_ids = pa.types.is_integer(layout.schema.field(0).type)
        if (
            layout.id
            or layout.joins_files
            or not (has_integer_ids or (new.dataset.location is None and not layout.has_ids))
        ):
            return None
        first = numbers_taken(manifest)
        files = new.dataset.files
        edges = (first + offsets_of(np.array([_id_count(file, new.layout) for file in files]))).tolist()
        return cls({file.path: at for file, at in zip(files, edges, strict=False)}, edges[-1])

    def renumber(self, read: ReadContent) -> BundleContent:
        """Call `read`, and replace the ids of its series by their numbers."""
        block = read().block
        if not len(block):
            return BundleContent(block)
        files = block.origin["file"].combine_chunks()
        firsts = np.array([self.firsts.get(path, 0) for path in files.dictionary.to_pylist()], np.int64)
        field = block.rows.schema.field(0)
        has_integer_ids = pa.types.is_integer(field.type)
        own = block.rows[field.name] if has_integer_ids else block.origin["row"]
        counted = firsts[numbers(files.indices)] + numbers(own.combine_chunks())
        ids = (
            to_arrow(counted)
            if has_integer_ids
            else strings([f"{MEMORY}:{number}" for number in counted.tolist()])
        )
        return BundleContent(replace(block, rows=block.rows.set_column(0, field, ids)))


def numbers_taken(manifest: Manifest) -> int:
    """Return how many ids by position the source and the appends have taken."""
    layout = manifest.settings.layout
    is_counted = not layout.id and pa.types.is_integer(layout.schema.field(0).type)
    in_source = sum(_id_count(file, layout) for file in manifest.source.files) if is_counted else 0
    return max(manifest.own.numbered or 0, in_source)


def _id_count(file: SourceFile, layout: Layout) -> int:
    """Return how many positional ids a file takes."""
    return (layout.width or 1) if layout.runs_down else file.rows


def _copy_readings(
    runner: TaskRunner, base: Manifest, dataset: Dataset, folders: _PartitionFolders
) -> list[OwnFile]:
    """Copy the dataset into the index's store, as own files."""
    layout = base.settings.layout
    calls = [
        (runner.store, runner.prefix, layout, folders, piece, _path_maker(base, piece))
        for piece in dataset.pieces(_PIECE_ROWS if layout.has_ids else None)
    ]
    return list(chain.from_iterable(runner.run(_copy_piece, calls, "copying")))


def _path_maker(base: Manifest, piece: Piece) -> Callable[[], str]:
    """Return what names the own files of a piece. Where no column has ids, a path names its signal."""
    layout = base.settings.layout
    if not layout.has_ids and base.source.location is None:  # all continue the one signal
        return partial(str, base.source.files[0].path)
    if not layout.by_stem:
        return new_path
    if piece.stored is not None:
        return partial(new_path, piece.file.path)
    stems = {path_stem(file.path): file.path for file in base.source.files}
    if len(stems) > 1:
        log.warning(
            "the signals of this index are named by their files, so readings from memory begin a new one; to "
            "continue one, append a file that is named as its files are"
        )
        return new_path
    return partial(new_path, *stems.values())


def _copy_piece(
    store: Store,
    prefix: str,
    layout: Layout,
    folders: _PartitionFolders,
    piece: Piece,
    path: Callable[[], str],
) -> list[OwnFile]:
    """A task: write a piece as one own file for each partition."""
    whole = pa.concat_tables(read_tables(piece, layout, folders), promote_options="permissive")
    found = []
    for partition, table in _by_partition(whole, folders):
        tag = AS_GIVEN if _has_repeated_hour(table, layout, piece) else secrets.token_hex(8)
        found.append(
            write_own_file(store, prefix, [table], SourceFile(path(), table.nbytes, tag, partition, 0))
        )
    return found


def _has_repeated_hour(table: pa.Table, layout: Layout, piece: Piece) -> bool:
    """Return whether any time is a local one that comes twice, when the clocks go back."""
    columns = (read_times(batch, layout, piece.file.path) for batch in table.to_batches() if layout.timezone)
    return any(column.type != layout.time_type and repeated_hours(column, layout).any() for column in columns)


def _partition_folders(manifest: Manifest) -> _PartitionFolders:
    """Return the folder names that the index's files use, so that new readings are given the same ones."""
    schema = manifest.source.schema.remove_metadata().serialize().to_pybytes()
    found: _PartitionFolders = {}
    for partition in dict.fromkeys(file.partition for file in manifest.files):
        for name, value, folder in _folder_values(partition, schema):
            found.setdefault(name, {})[value] = folder
    return found


@lru_cache(1 << 16)
def _folder_values(partition: str, schema: bytes) -> list[tuple[str, Any, str]]:
    """Return the column, the value and the name of each folder of a partition, under a serialised schema."""
    fields = pa.ipc.read_schema(pa.py_buffer(schema))
    found = []
    for folder in filter(None, partition.split("/")):
        [(name, text)] = partition_values(folder).items()
        [name] = align([name], fields.names)
        found.append((name, partition_scalar(text, fields.field(name)).as_py(), folder))
    return found


def _by_partition(table: pa.Table, folders: _PartitionFolders) -> Iterator[tuple[str, pa.Table]]:
    """Split a table by its partition columns, and yield each partition's path and rows."""
    if not folders:
        yield "", table
        return
    groups, firsts = factorize([table[name].combine_chunks() for name in folders])
    for number, first in enumerate(firsts.tolist()):
        partition = "/".join(
            _folder_name(name, table[name][first].as_py(), known) for name, known in folders.items()
        )
        yield partition, table.take(to_arrow(np.flatnonzero(groups == number)))


def _folder_name(name: str, value: Any, known: dict[Any, str]) -> str:
    text = HIVE_NULL if value is None else quote(str(value), safe="")
    return known.get(value, f"{quote(name, safe='')}={text}")
