"""Adding series that are not in the source. The index's copy of them is then the only one that it knows."""

import logging
import secrets
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, StoreError
from distindex.index.format.catalog import committable
from distindex.index.format.entries import OWN, Bundle, IndexSettings, OwnFile
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.bundles import build_bundle
from distindex.index.ingest.committing import Committer, Draft, successor
from distindex.index.ingest.overlay import own_piece, read_tables, write_own_file
from distindex.index.ingest.partitions import PartitionPlanner
from distindex.index.ingest.planning import BuildContext, BundleContent, ReadContent, plan
from distindex.index.ingest.rewriting import live_series, plan_merges
from distindex.index.ingest.skipping import log_left_out
from distindex.index.reports import Appended, left_out
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.store.versions import UnknownOutcomeError
from distindex.tables import Dataset, Layout, Piece, SourceFile, open_dataset
from distindex.tables.buffers import numbers, strings, to_arrow
from distindex.tables.formats.memory import ArrayReader
from distindex.tables.names import MEMORY, align, listed
from distindex.tables.partitions import HIVE_NULL, partition_scalar, partition_values
from distindex.tables.schemas import is_number
from distindex.tables.series.ragged import offsets_of
from distindex.tables.series.readings import factorize

log = logging.getLogger(__name__)

T = TypeVar("T", Bundle, OwnFile)

#: A version remembers the keys of this many appends.
REMEMBERED_KEYS = 1000
#: A task holds about this many rows of a table with ids.
_PIECE_ROWS = 1 << 22
#: For each partition column, the folder that each value is known to have.
_PartitionFolders = dict[str, dict[Any, str]]


def append(committer: Committer, data: Any, key: str | None, read_options: Any) -> tuple[Manifest, Appended]:
    if key is not None and not isinstance(key, str):
        raise InputError(f"key must be text, not {key!r:.40}")
    run = _Append(committer, data, key, read_options)
    try:
        outcome = committer.run(run.draft)
    except UnknownOutcomeError as error:
        if key is not None:
            raise
        raise StoreError(
            f"{error.what}; look at the index's history before you append this data again, or give each "
            "append a key, which makes that safe"
        ) from None
    log_left_out(run.bundles)
    base, manifest = outcome.base, outcome.manifest
    assert base is not None
    skipped = _bad_rows(manifest.bundles) - _bad_rows(base.bundles) if base.joined else _bad_rows(run.bundles)
    return manifest, Appended(manifest.version, manifest.count - base.count, skipped)


def _bad_rows(bundles: Iterable[Bundle]) -> int:
    return left_out(bundles).get("bad rows", 0)


class _NewData(NamedTuple):
    dataset: Dataset
    layout: Layout  # the index's, or one that reads this data into the same kind of rows


class _Append:
    """One append, over all its attempts. What it has written is used again after a race is lost."""

    def __init__(self, committer: Committer, data: Any, key: str | None, read_options: Any):
        self._committer = committer
        self._catalog = committer.catalog
        self._open = partial(_open_new_data, data, index=self._catalog.store, read_options=read_options)
        self._key = None if key is None else hex_checksum(key.encode(errors="surrogateescape"))
        self._settings: IndexSettings | None = None
        self._new: _NewData | None = None
        self._numbering: _Numbering | None = None
        self._files: list[OwnFile] = []
        self.bundles: list[Bundle] = []

    def _are_usable(self, written: list[T], base: Manifest) -> bool:
        if not written:
            return False
        return (
            committable(written, base.condemned, self._catalog.folders(one.name for one in written))
            == written
        )

    def draft(self) -> Draft:
        base = self._committer.latest()
        if self._key in base.own.keys:
            self.bundles = []
            return Draft(base, base)
        if self._new is None or self._settings is None:
            self._new = self._open(
                manifest=base, needed=list(_partition_folders(base)) if base.joined else []
            )
            self._settings = base.settings
        elif base.settings.layout != self._settings.layout:
            raise InputError("the index was built anew with other columns during this append; run it again")
        if not self._new.dataset.rows:
            return Draft(base, base)
        self._catalog.log.check_can_commit()
        keys = base.own.keys if self._key is None else (*base.own.keys, self._key)[-REMEMBERED_KEYS:]
        draft = successor(base, operation="append", own=replace(base.own, keys=keys))
        if base.joined is None:
            return Draft(base, self._with_bundles(draft, self._new))
        if not self._are_usable(self._files, base):
            self._files = _copy_readings(self._committer, base, self._new.dataset)
        files = _own_files_after(self._catalog.store, base, self._files)
        return self._committer.reassembling(base, replace(draft, own=replace(draft.own, files=files)))

    def _with_bundles(self, draft: Manifest, new: _NewData) -> Manifest:
        numbering = _Numbering.of(draft, new)
        is_as_before = (numbering, draft.settings) == (self._numbering, self._settings)
        if not (is_as_before and self._are_usable(self.bundles, draft)):
            self._numbering = numbering
            self._settings = draft.settings
            self.bundles = self._built(draft.settings, new)
        if not any(bundle.shards for bundle in self.bundles):
            log_left_out(self.bundles)
            raise InputError("nothing is left to append: every row of the data is bad")
        own = [live_series(draft, bundle) for bundle in draft.bundles if draft.is_own(bundle)]
        tasks = plan_merges(own, [live_series(draft, bundle) for bundle in self.bundles], draft.settings)
        bundles = self._committer.rewriter.replaced(draft, [*draft.bundles, *self.bundles], tasks)
        numbered = draft.own.numbered if numbering is None else numbering.stop
        return replace(draft, bundles=bundles, own=replace(draft.own, numbered=numbered))

    def _built(self, settings: IndexSettings, new: _NewData) -> list[Bundle]:
        committer = self._committer
        store = self._catalog.store
        reading = replace(settings, layout=new.layout)
        prefix = secrets.token_hex(8)
        with closing(
            BuildContext(store, committer.engine, committer.progress, new.dataset, reading)
        ) as context:
            planner = PartitionPlanner(context, [])
            _, tasks = plan(planner.pools[0], [], reading)
            readers = planner.readers(tasks)
            if self._numbering is not None:
                readers = (partial(self._numbering.content, read) for read in readers)
            calls = ((store, prefix, settings, read, OWN, len(tasks)) for read in readers)
            return context.run(build_bundle, calls, len(tasks), "building", "shard")


def _open_new_data(
    data: Any, manifest: Manifest, index: Store, read_options: Any, needed: list[str]
) -> _NewData:
    """`needed` are the columns that it must have besides the layout's."""
    layout = manifest.settings.layout
    source = manifest.source
    options = {
        "storage_options": index.options,
        "read_options": source.read_options if read_options is None else read_options,
        "text": layout.id,
        "exclude": index.uri,
    }
    plain = open_dataset(data, **options)  # type: ignore[arg-type]
    is_array = plain.location is None and isinstance(plain.whole_files()[0].reader, ArrayReader)
    if is_array and not (layout.runs_down or layout.id or layout.kept):
        return _NewData(plain, replace(layout, kind="list", values=("values",)))
    if layout.kind == "columns" and manifest.joined is None:
        layout = _with_new_columns(layout, plain, source.schema)
    wanted = list(dict.fromkeys([*layout.columns, *needed]))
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
    return _NewData(open_dataset(again, like=source.schema, **options), layout)  # type: ignore[arg-type]


def _with_new_columns(layout: Layout, data: Dataset, source: pa.Schema) -> Layout:
    """Where each column is a series, new series come in other columns than the source's."""
    if layout.width is not None:
        kind = data.schema.field(0).type
        return replace(layout, width=kind.list_size) if pa.types.is_fixed_size_list(kind) else layout
    others = {*source.names, *data.index_columns, *data.partition_columns} - set(layout.values)
    named = zip(align(data.schema.names, source.names), data.schema.types, strict=True)
    values = tuple(name for name, kind in named if is_number(kind) and name not in others)
    return replace(layout, values=values or layout.values)


class _Numbering(NamedTuple):
    """Where series are named by position, those that are appended go on counting from the index's."""

    firsts: dict[str, int]  # the number of each file's first series
    stop: int

    @classmethod
    def of(cls, manifest: Manifest, new: _NewData) -> "_Numbering | None":
        """None if the new series have names of their own."""
        layout = manifest.settings.layout
        is_counted = pa.types.is_integer(layout.schema.field(0).type)
        if layout.id or not (is_counted or (new.dataset.location is None and not layout.has_ids)):
            return None
        first = manifest.own.numbered
        if first is None:
            first = sum(_id_count(file, layout) for file in manifest.source.files) if is_counted else 0
        files = new.dataset.files
        edges = (first + offsets_of(np.array([_id_count(file, new.layout) for file in files]))).tolist()
        return cls({file.path: at for file, at in zip(files, edges, strict=False)}, edges[-1])

    def content(self, read: ReadContent) -> BundleContent:
        """What `fetch` reads, under these numbers."""
        block = read().block
        if not len(block):
            return BundleContent(block)
        files = block.origin["file"].combine_chunks()
        firsts = np.array([self.firsts.get(path, 0) for path in files.dictionary.to_pylist()], np.int64)
        field = block.rows.schema.field(0)
        is_counted = pa.types.is_integer(field.type)
        own = block.rows[field.name] if is_counted else block.origin["row"]
        counted = firsts[numbers(files.indices)] + numbers(own.combine_chunks())
        ids = (
            to_arrow(counted)
            if is_counted
            else strings([f"{MEMORY}:{number}" for number in counted.tolist()])
        )
        return BundleContent(replace(block, rows=block.rows.set_column(0, field, ids)))


def _id_count(file: SourceFile, layout: Layout) -> int:
    """How many ids by position a file has."""
    return (layout.width or 1) if layout.runs_down else file.rows


def _copy_readings(committer: Committer, base: Manifest, dataset: Dataset) -> list[OwnFile]:
    layout = base.settings.layout
    given = (committer.catalog.store, secrets.token_hex(8), layout, _partition_folders(base))
    calls = [(*given, [piece]) for piece in dataset.pieces(_PIECE_ROWS if layout.has_ids else None)]
    return list(chain.from_iterable(committer.tasks(_copy_pieces, calls, "copying")))


def _copy_pieces(
    store: Store, prefix: str, layout: Layout, folders: _PartitionFolders, pieces: list[Piece]
) -> list[OwnFile]:
    """One task: some pieces as one own file for each partition."""
    columns = list(dict.fromkeys([*layout.columns, *folders]))
    tables = chain.from_iterable(read_tables(piece, columns, layout.values) for piece in pieces)
    found = []
    for partition, table in _by_partition(pa.concat_tables(tables, promote_options="permissive"), folders):
        file = SourceFile(f"<appended {secrets.token_hex(6)}>", table.nbytes, "", partition, 0)
        found.append(write_own_file(store, prefix, [table], file))
    return found


def _own_files_after(store: Store, base: Manifest, new: list[OwnFile]) -> tuple[OwnFile, ...]:
    """The version's own files afterwards. Without ids a file is a signal, so data from memory has one."""
    layout = base.settings.layout
    files = (*base.own.files, *new)
    if layout.has_ids or base.source.location is not None:
        return files
    pieces = [own_piece(store, one, base.source.schema) for one in files]
    [whole] = _copy_pieces(store, secrets.token_hex(8), layout, {}, pieces)
    return (replace(whole, file=replace(whole.file, path=files[0].file.path, tag=whole.name)),)


def _partition_folders(manifest: Manifest) -> _PartitionFolders:
    schema = manifest.source.schema
    found: _PartitionFolders = {}
    for partition in {file.partition for file in manifest.files}:
        for folder in filter(None, partition.split("/")):
            [(name, text)] = partition_values(folder).items()
            [name] = align([name], schema.names)
            found.setdefault(name, {})[partition_scalar(text, schema.field(name)).as_py()] = folder
    return found


def _by_partition(table: pa.Table, folders: _PartitionFolders) -> Iterator[tuple[str, pa.Table]]:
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
