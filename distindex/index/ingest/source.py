"""Open an index's source: list its files, set aside unreadable ones, and follow it when it moves.

A file is recognised by its path, size and *tag*, which is its ETag or modification time. Copying a file
changes its tag. So when a source moves, its files are compared with the originals, and the manifest records
the new tags of those that are equal. Bundles and deletions keep using the old tags, and so stay valid.

A refresh of a large index opens only what has changed: a folder is compared with the index in tasks, and a
Delta or Iceberg table says in its log what it has gained and lost.
"""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from distindex.display import counted
from distindex.engine import Engine
from distindex.errors import DistindexError, InputError, NotFoundError
from distindex.index.format.entries import IndexSettings, IndexSource, SetAside
from distindex.index.format.lists import FileList, ListChain, amended, find_files
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.comparing import SourceFolder, compare_folder
from distindex.index.ingest.excerpts import is_large, partition_counts
from distindex.index.ingest.options import BuildOptions, resolve_settings
from distindex.store.listing import Glob
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, SourceFile, lakes, open_dataset, remarks
from distindex.tables.files import StoredFile
from distindex.tables.formats import labelled
from distindex.tables.formats.memory import library_of
from distindex.tables.formats.options import parse_options
from distindex.tables.inference.joining import may_join_files
from distindex.tables.inference.roles import wants_channels
from distindex.tables.lakes import as_snapshot, snapshot_in_folder
from distindex.tables.lakes.snapshot import LakeSnapshot, UnknownSnapshotError
from distindex.tables.listing import (
    Listing,
    TableFolderError,
    choose_files,
    is_location,
    list_files,
    split_pattern,
    warn_of_order_by_name,
)
from distindex.tables.names import align, listed
from distindex.tables.partitions import partition_of
from distindex.tables.schemas import is_number

log = logging.getLogger(__name__)

_COMPARED_BYTES = 8 << 20


class SourceChanges(NamedTuple):
    """How a source differs from what is indexed. A file that has changed is both removed and added."""

    source: IndexSource  # as it is now
    dataset: Dataset  # of the added files
    removed: list[SourceFile]
    open: Callable[[Sequence[SourceFile]], Dataset]  # gives the dataset of any of its files, unread

    @property
    def added(self) -> Sequence[SourceFile]:
        return self.dataset.files


class _Found(NamedTuple):
    """What a listing or a log shows to have changed, before any file is opened."""

    new: Listing | LakeSnapshot
    gone: Collection[str]
    select: Callable[[Sequence[SourceFile]], Listing | LakeSnapshot]


class SourceOpener:
    """Opens the source for one operation, which may need to do so several times."""

    def __init__(self, index: Store, engine: Engine | None = None):
        self._index = index
        self._run_tasks = None if engine is None or engine.name == "local" else engine.map
        #: The files that failed only when their rows were read, with the reasons. Later calls leave them out.
        self.unreadable: dict[str, str] = {}

    def _open(
        self, data: Any, on_bad: str, is_part: bool = False, **options: Any
    ) -> tuple[Dataset, list[SetAside]]:
        reasons = dict(self.unreadable)
        dataset = open_dataset(
            data,
            storage_options=self._index.options,
            exclude=self._index.uri,
            leave_out=set(self.unreadable),
            set_aside=reasons.__setitem__ if on_bad == "skip" else None,
            run_tasks=self._run_tasks,
            **options,
        )
        set_aside = [SetAside(path, reasons[path]) for path in sorted(reasons)]
        if set_aside and not dataset.rows and not is_part:
            raise InputError(
                "no file of the source can be read, which would leave the index empty; of the first: "
                f"{set_aside[0].reason}"
            )
        return dataset, set_aside

    def open_new(
        self, data: Any, options: BuildOptions, by_number: bool = True
    ) -> tuple[Dataset, IndexSettings, IndexSource]:
        """Open data for a first build, and infer the settings to index it with."""
        is_matrix = isinstance(data, np.ndarray) and data.ndim == 2
        if is_matrix and options.layout is None and wants_channels(options.channels):
            data = data[None]  # one series, as a vector is without channels
        is_open = options.layout is None and options.values is None
        if is_open and wants_channels(options.channels) and library_of(data) == "xarray":
            data, found = labelled.for_build(data, options.channels, options.id, options.time)
            options = replace(options, **found)
        ids = [options.id] if isinstance(options.id, str) else list(options.id or ())
        dataset, set_aside = self._open(
            data, options.on_bad, read_options=options.read_options, text=ids, by_number=by_number
        )
        source = IndexSource(
            location=dataset.location,
            read_options=dict(options.read_options or {}),
            schema=dataset.schema,
            files=list(dataset.files),
            set_aside=set_aside,
            snapshot=dataset.snapshot,
            by_number=by_number,
        )
        return dataset, resolve_settings(options, dataset), source

    def open_with_options(
        self, source: IndexSource, options: BuildOptions
    ) -> tuple[Dataset, IndexSettings, IndexSource]:
        """Open an index's source for a rebuild that infers its settings again."""
        dataset, settings, found = self.open_new(
            self._latest_or_indexed_state(source), options, source.by_number
        )
        files, copies = _with_indexed_tags(source, list(dataset.files))  # deletions name files by these tags
        return replace(dataset, files=tuple(files)), settings, replace(found, files=files, copies=copies)

    def open_latest(
        self, source: IndexSource, settings: IndexSettings, place: Any, engine: Engine
    ) -> tuple[Dataset, IndexSource]:
        """Open the source for a refresh, at `place` if it has moved there."""
        if place is None:
            return self._reopen(self._latest_state(source), source, settings)
        return self._reopen(*_relocate(source, place, self._index, engine), settings)

    def changes(self, base: Manifest, settings: IndexSettings, engine: Engine) -> SourceChanges | None:
        """Find what has changed in the source of a large index. Return None if it must be opened whole."""
        source, files = base.source, base.source.files
        if not (isinstance(files, ListChain) and is_large(files, base.bundles)) or source.copies:
            return None
        if source.snapshot is None:
            found = self._folder_changes(source, files, settings, engine)
        else:
            found = self._table_changes(source, files, settings)
        if found is None:
            return None
        gone = find_files(files, "path", {*found.gone, *self.unreadable})
        removed = [one[row] for one, rows in gone.items() for row in rows]
        reading: dict[str, Any] = {"read_options": source.read_options, "text": settings.layout.id}
        added, set_aside = self._open(
            found.new,
            settings.on_bad,
            True,
            like=source.schema,
            known=removed,
            required=settings.layout.columns,
            **reading,
        )
        left = amended(FileList, files, gone, added.files, settings)
        if removed and not any(file.rows for file in chain(added.files, left)):
            return None
        now = replace(source, schema=added.schema, files=left, set_aside=set_aside, snapshot=added.snapshot)
        _warn_of_stored_settings(added, source, left, settings.layout)

        def reopen(some: Sequence[SourceFile]) -> Dataset:
            with remarks.gathering():  # which were made above
                return open_dataset(found.select(some), like=now.schema, known=some, **reading)

        return SourceChanges(now, added, removed, reopen)

    def _folder_changes(
        self, source: IndexSource, files: ListChain[SourceFile], settings: IndexSettings, engine: Engine
    ) -> _Found | None:
        if not isinstance(source.location, str) or len(files) < 2:
            return None
        location = Store(source.location, self._index.options)
        folder = SourceFolder(location, None)
        if "*" in location.root and not (location.is_local and os.path.isdir(location.root)):
            store, pattern = split_pattern(location)
            folder = SourceFolder(store, Glob(pattern))
        try:
            unknown, missing, unchanged, _ = compare_folder(folder, self._index, files, settings, engine)
            # Which files count can depend on the others, so an unchanged one stands for those.
            options = parse_options(source.read_options, ())
            chosen = choose_files(location, folder.store, [*unchanged[:1], *unknown], options)
        except (InputError, NotFoundError):  # opening it whole finds out what it has become
            return None
        if not unchanged or chosen[0] is not unchanged[0]:
            return None
        counts = partition_counts(files)
        counts.subtract(map(partition_of, missing))

        def listing(found: Iterable[tuple[str, int, str]]) -> Listing:
            return Listing.of(location.uri, folder.store, found, sorted(+counts), source.by_number)

        new = listing((info.key, info.size, info.tag) for info in chosen[1:])
        return _Found(new, missing, lambda some: listing((one.path, one.size, one.tag) for one in some))

    def _table_changes(
        self, source: IndexSource, files: ListChain[SourceFile], settings: IndexSettings
    ) -> _Found | None:
        def indexed(paths: Iterable[str]) -> list[SourceFile]:
            return [one[row] for one, rows in find_files(files, "path", paths).items() for row in rows]

        found = lakes.changes(str(source.location), source.snapshot or {}, self._index.options, indexed)
        if found is None or source.set_aside:  # the log does not name those files again
            return None
        _check_columns(found.new, source, settings.layout.columns)
        return _Found(*found)

    def open_unchanged(self, source: IndexSource, settings: IndexSettings) -> tuple[Dataset, IndexSource]:
        """Open the source under unchanged settings. An index that was built from memory has an empty one."""
        if source.location is None:
            return Dataset(source.schema, (), None, {}), source
        return self._reopen(self._latest_or_indexed_state(source), source, settings)

    def open_as_indexed(
        self, source: IndexSource, settings: IndexSettings, purpose: str
    ) -> tuple[Dataset, IndexSource]:
        """Open only the files that are indexed. If any of them has changed, warn and open all files."""
        dataset, now = self.open_unchanged(source, settings)
        known = set(source.files)
        if not known <= set(now.files):
            log.warning("files of the source have changed, so the %s also refreshes the index", purpose)
            return dataset, now
        return replace(dataset, files=tuple(file for file in dataset.files if file in known)), source

    def _latest_state(self, source: IndexSource) -> Any:
        """Return the source's location or, for a Delta or Iceberg table, its latest snapshot."""
        if source.snapshot is None:
            return source.location
        return lakes.latest(str(source.location), source.snapshot, self._index.options)

    def _latest_or_indexed_state(self, source: IndexSource) -> Any:
        try:
            return self._latest_state(source)
        except UnknownSnapshotError as error:
            log.warning("reading the snapshot that was last indexed; for a refresh, %s", error)
        record = source.snapshot or {}
        return lakes.recorded(str(source.location), record, source.schema, source.files, self._index.options)

    def _reopen(self, data: Any, source: IndexSource, settings: IndexSettings) -> tuple[Dataset, IndexSource]:
        """Open `data` with the indexed schema, and return it with the updated record of the source."""
        _check_columns(data, source, settings.layout.columns)
        dataset, set_aside = self._open(
            data,
            settings.on_bad,
            read_options=source.read_options,
            text=settings.layout.id,
            known=with_current_tags(source),
            like=source.schema,
            required=settings.layout.columns,
            by_number=source.by_number,
        )
        if not dataset.rows:
            raise InputError(f"the source {dataset.location} is now empty; the index is left as it was")
        _warn_of_stored_settings(dataset, source, dataset.files, settings.layout)
        files, copies = _with_indexed_tags(source, list(dataset.files))
        now = replace(source, schema=dataset.schema, files=files, set_aside=set_aside, copies=copies)
        now = replace(now, location=dataset.location, snapshot=dataset.snapshot)
        return replace(dataset, files=tuple(files)), now


def _warn_of_stored_settings(
    dataset: Dataset, source: IndexSource, files: Sequence[SourceFile], layout: Layout
) -> None:
    """Warn where the source, now of these `files`, has outgrown the settings that it is read with."""
    if added := [name for name in dataset.schema.names if name not in source.schema.names]:
        numeric = [name for name in added if is_number(dataset.schema.field(name).type)]
        if numeric and (layout.kind == "columns" or (layout.kind == "long" and layout.channels)):
            advice = f"{'channels' if layout.channels else 'values'}={[*layout.values, *numeric]!r:.400}"
        else:
            advice = f"columns={[*layout.kept, *added]!r:.400}"
            advice += ", if they are constant within a series" if layout.runs_down else ""
        log.warning(
            "the source has new columns (%s); to keep them, rebuild with %s", ", ".join(added), advice
        )
    has_second_file = len(source.files) == 1 < len(files) and not dataset.partition_columns
    if has_second_file and may_join_files(layout) and not layout.has_ids:
        log.warning("each file is a signal of its own; to join them, rebuild with join_files=True")
    order_counts = layout.duplicates in ("first", "last") or (layout.has_ids and layout.time is None)
    if layout.runs_down and order_counts and not source.by_number and dataset.snapshot is None:
        remedy = "build again with mode 'overwrite' to order them by number"
        warn_of_order_by_name(dataset.location, (file.path for file in files), remedy)


def with_current_tags(source: IndexSource) -> list[SourceFile]:
    """Return the source's files with the tags that a listing shows, which differ for copies."""
    return [replace(file, tag=source.copies.get(file.path, file.tag)) for file in source.files]


def _with_indexed_tags(
    source: IndexSource, found: list[SourceFile]
) -> tuple[list[SourceFile], dict[str, str]]:
    """Return the listed files with the tags that they were indexed under, and the copies among them."""
    recorded = {file.path: file for file in source.files}
    files = []
    copies = {}
    for file in found:
        if source.copies.get(file.path) == file.tag and recorded[file.path].size == file.size:
            copies[file.path] = file.tag
            file = replace(file, tag=recorded[file.path].tag)
        files.append(file)
    return files, copies


def _relocate(source: IndexSource, place: Any, index: Store, engine: Engine) -> tuple[Any, IndexSource]:
    """Return what to open for a source that has moved to `place`, and its updated record.

    The files of a Delta or Iceberg table keep their tags when they are copied, so they need no comparing.
    """
    data = as_snapshot(place, index.options)
    if is_location(data):
        try:
            source = _move_files(source, data, index, engine)
            return source.location, source
        except TableFolderError as folder:
            data = snapshot_in_folder(Store(place, index.options), folder.format_name)
    if not isinstance(data, LakeSnapshot):
        raise InputError(
            f"a refresh reads files, and this {type(place).__name__} would be read into memory; "
            "give a path, a URI, a Delta or Iceberg table, or an Arrow dataset of whole Parquet files"
        )
    before = source.snapshot or {}
    if "catalog" in before and before.get("table_uuid") == data.record.get("table_uuid"):
        data.record.setdefault("catalog", before["catalog"])
    return data, source


def _move_files(source: IndexSource, place: object, index: Store, engine: Engine) -> IndexSource:
    """Return the source at `place`, recording as copies the files whose bytes equal their originals'."""
    options = parse_options(source.read_options, ())
    location, new_files = list_files(place, index.options, options, index.uri)
    if location == source.location:
        return source
    expected = {file.path: file for file in with_current_tags(source)}
    same_size = [
        file for file in new_files if file.path in expected and expected[file.path].size == file.size
    ]
    retagged = [file for file in same_size if file.tag != expected[file.path].tag]
    old_files: dict[str, StoredFile] = {}
    if retagged:
        try:
            _, found = list_files(source.location, index.options, options, index.uri)
            old_files = {file.path: file for file in found if file.path in expected}
        except DistindexError as error:
            log.info("the old source cannot be listed: %s", error)
    pairs = [
        (old_files[file.path], file)
        for file in retagged
        if file.path in old_files and old_files[file.path].tag == expected[file.path].tag
    ]
    if len(pairs) < len(retagged):
        log.warning(
            "%s with a new time or ETag and no original to compare with must be indexed again",
            counted(len(retagged) - len(pairs), "file"),
        )
    are_equal = list(engine.map(_same_bytes, pairs))
    copies = {new.path: new.tag for (_, new), same in zip(pairs, are_equal, strict=True) if same}
    return replace(source, location=location, copies=source.copies | copies)


def _same_bytes(old: StoredFile, new: StoredFile) -> bool:
    try:
        with old.store.translating("read", old.key), old.open() as first, new.open() as second:
            while part := first.read(_COMPARED_BYTES):
                if part != second.read(_COMPARED_BYTES):
                    return False
        old.check_unchanged()
        new.check_unchanged()
    except DistindexError:  # the file is then indexed again, which reports any lasting fault
        return False
    return True


def _check_columns(data: Any, source: IndexSource, used: Sequence[str]) -> None:
    """Refuse a Delta or Iceberg table in which an indexed column was renamed, dropped or replaced."""
    if not isinstance(data, LakeSnapshot):
        return
    names = dict(zip(align(data.schema.names, source.schema.names), data.schema.names, strict=True))
    remedy = "rebuild the index and name its columns (values, id, time, columns) as the table has them now"
    if gone := [name for name in used if name not in names]:
        raise InputError(
            f"the column(s) {listed(gone)} of {data.store.uri} were renamed or dropped, and it now has "
            f"{listed(data.schema.names)}; {remedy}"
        )
    before, now = ((record or {}).get("column_ids", {}) for record in (source.snapshot, data.record))
    other = [name for name in used if before.get(name, name) != now.get(names[name], name)]
    if other and not {file.tag for file in source.files}.isdisjoint(file.stored.tag for file in data.files):
        raise InputError(
            f"the column(s) {listed(other)} of {data.store.uri} are not those that were indexed: they were "
            f"dropped and added again, took another's name, or had their fields changed; {remedy}"
        )
