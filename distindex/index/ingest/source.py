"""Recognising a source that has moved on: files that were copied, and a table's columns later on."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from distindex.display import counted
from distindex.engine import Engine
from distindex.errors import DistindexError, InputError
from distindex.index.format.entries import IndexSettings, IndexSource, SetAside
from distindex.index.ingest.options import BuildOptions, resolve_settings
from distindex.store.objects import Store
from distindex.tables import Dataset, SourceFile, lakes, open_dataset
from distindex.tables.files import StoredFile
from distindex.tables.formats.options import parse_options
from distindex.tables.lakes import as_snapshot, snapshot_in_folder
from distindex.tables.lakes.snapshot import LakeSnapshot, UnknownSnapshotError
from distindex.tables.listing import TableFolderError, is_location, list_files
from distindex.tables.names import align, listed

log = logging.getLogger(__name__)

_COMPARED_BYTES = 8 << 20


class SourceOpener:
    """For one run, which may open its source several times."""

    def __init__(self, index: Store):
        self._index = index
        #: Files that opened well and failed when their rows were read, with the reasons.
        self.unreadable: dict[str, str] = {}

    def _open(self, data: Any, on_bad: str, **options: Any) -> tuple[Dataset, list[SetAside]]:
        reasons = dict(self.unreadable)
        dataset = open_dataset(
            data,
            storage_options=self._index.options,
            exclude=self._index.uri,
            leave_out=set(self.unreadable),
            set_aside=reasons.__setitem__ if on_bad == "skip" else None,
            **options,
        )
        set_aside = [SetAside(path, reasons[path]) for path in sorted(reasons)]
        if set_aside and not dataset.rows:
            raise InputError(
                "no file of the source can be read, which would leave the index empty; of the first: "
                f"{set_aside[0].reason}"
            )
        return dataset, set_aside

    def first(self, data: Any, options: BuildOptions) -> tuple[Dataset, IndexSettings, IndexSource]:
        """Open data that has not been seen before, and work out how to index it."""
        ids = [options.id] if isinstance(options.id, str) else list(options.id or ())
        dataset, set_aside = self._open(data, options.on_bad, read_options=options.read_options, text=ids)
        source = IndexSource(
            location=dataset.location,
            read_options=dict(options.read_options or {}),
            schema=dataset.schema,
            files=list(dataset.files),
            set_aside=set_aside,
            snapshot=dataset.snapshot,
        )
        return dataset, resolve_settings(options, dataset), source

    def anew(self, source: IndexSource, options: BuildOptions) -> tuple[Dataset, IndexSettings, IndexSource]:
        """Open an index's source as if it had not been seen before."""
        dataset, settings, found = self.first(self._latest_or_recorded(source), options)
        files, copies = _with_indexed_tags(source, list(dataset.files))  # as deletions know them
        return replace(dataset, files=tuple(files)), settings, replace(found, files=files, copies=copies)

    def latest(
        self, source: IndexSource, settings: IndexSettings, place: Any, engine: Engine
    ) -> tuple[Dataset, IndexSource]:
        """Open a source for a refresh: as it is now, or as `place` has it."""
        if place is None:
            return self._reopen(self._latest(source), source, settings)
        return self._reopen(*_relocate(source, place, self._index, engine), settings)

    def again(self, source: IndexSource, settings: IndexSettings) -> tuple[Dataset, IndexSource]:
        """Open a source to be read as it was before: as it is now, if that can be known."""
        if source.location is None:
            return Dataset(source.schema, (), None, {}), source
        return self._reopen(self._latest_or_recorded(source), source, settings)

    def as_indexed(
        self, source: IndexSource, settings: IndexSettings, purpose: str
    ) -> tuple[Dataset, IndexSource]:
        """`again`, but files that are new are left to a refresh, unless others have changed."""
        dataset, now = self.again(source, settings)
        known = set(source.files)
        if not known <= set(now.files):
            log.warning("files of the source have changed, so the %s also refreshes the index", purpose)
            return dataset, now
        return replace(dataset, files=tuple(file for file in dataset.files if file in known)), source

    def _latest(self, source: IndexSource) -> Any:
        if source.snapshot is None:
            return source.location
        return lakes.latest(str(source.location), source.snapshot, self._index.options)

    def _latest_or_recorded(self, source: IndexSource) -> Any:
        try:
            return self._latest(source)
        except UnknownSnapshotError as error:
            log.warning("reading the snapshot that was last indexed; for a refresh, %s", error)
        record = source.snapshot or {}
        return lakes.recorded(str(source.location), record, source.schema, source.files, self._index.options)

    def _reopen(self, data: Any, source: IndexSource, settings: IndexSettings) -> tuple[Dataset, IndexSource]:
        _check_columns(data, source, settings.layout.columns)
        dataset, set_aside = self._open(
            data,
            settings.on_bad,
            read_options=source.read_options,
            text=settings.layout.id,
            known=with_current_tags(source),
            like=source.schema,
            required=settings.layout.columns,
        )
        if not dataset.rows:
            raise InputError(f"the source {dataset.location} is now empty; the index is left as it was")
        if added := [name for name in dataset.schema.names if name not in source.schema.names]:
            log.warning(
                "the source has new columns (%s); to keep them, rebuild with columns", ", ".join(added)
            )
        files, copies = _with_indexed_tags(source, list(dataset.files))
        now = replace(source, schema=dataset.schema, files=files, set_aside=set_aside, copies=copies)
        now = replace(now, location=dataset.location, snapshot=dataset.snapshot)
        return replace(dataset, files=tuple(files)), now


def require_location(source: IndexSource) -> None:
    if source.location is None:
        raise InputError(
            "this index was built from data in memory, so there is no source to refresh from; append to it, "
            "or build it again with mode 'overwrite' and the same options"
        )


def with_current_tags(source: IndexSource) -> list[SourceFile]:
    """The source's files under the tags that they have now."""
    return [replace(file, tag=source.copies.get(file.path, file.tag)) for file in source.files]


def _with_indexed_tags(
    source: IndexSource, found: list[SourceFile]
) -> tuple[list[SourceFile], dict[str, str]]:
    """Listed files under the tags that their shards know them by, and the copies that are still there."""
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
    """What to open for a source that is at `place` from now on. A table's tags do not change with a copy."""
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
    """The source at another place. A file with a new tag is a copy if the old one is there to compare."""
    options = parse_options(source.read_options, ())
    location, new_files = list_files(place, index.options, options, index.uri)
    if location == source.location:
        return source
    expected = {file.path: file for file in with_current_tags(source)}
    alike = [file for file in new_files if file.path in expected and expected[file.path].size == file.size]
    doubtful = [file for file in alike if file.tag != expected[file.path].tag]
    old_files: dict[str, StoredFile] = {}
    if doubtful:
        try:
            _, found = list_files(source.location, index.options, options, index.uri)
            old_files = {file.path: file for file in found if file.path in expected}
        except DistindexError as error:
            log.info("the old source cannot be listed: %s", error)
    pairs = [
        (old_files[file.path], file)
        for file in doubtful
        if file.path in old_files and old_files[file.path].tag == expected[file.path].tag
    ]
    if len(pairs) < len(doubtful):
        log.warning(
            "%s with a new time or ETag and no original to compare with must be indexed again",
            counted(len(doubtful) - len(pairs), "file"),
        )
    verdicts = list(engine.map(_same_bytes, pairs))
    copies = {new.path: new.tag for (_, new), same in zip(pairs, verdicts, strict=True) if same}
    return replace(source, location=location, copies=source.copies | copies)


def _same_bytes(old: StoredFile, new: StoredFile) -> bool:
    try:
        with ExitStack() as stack, old.store.translating("read", old.key):
            first = stack.enter_context(old.open())
            second = stack.enter_context(new.open())
            while part := first.read(_COMPARED_BYTES):
                if part != second.read(_COMPARED_BYTES):
                    return False
        old.check_unchanged()
        new.check_unchanged()
    except DistindexError:  # the file is then indexed again, which reports any lasting fault
        return False
    return True


def _check_columns(data: Any, source: IndexSource, used: Sequence[str]) -> None:
    """Refuse a table in which a column of the index no longer means what it does in the stored shards."""
    if not isinstance(data, LakeSnapshot):
        return
    names = dict(zip(align(data.schema.names, source.schema.names), data.schema.names, strict=True))
    remedy = "rebuild the index and name its columns (values, id, time, columns) as the table has them now"
    if gone := [name for name in used if name not in names]:
        raise InputError(
            f"the column(s) {listed(gone)} of {data.store.uri} were renamed or dropped, and it now has "
            f"{listed(data.schema.names)}; {remedy}"
        )
    if {file.tag for file in source.files}.isdisjoint(file.stored.tag for file in data.files):
        return
    before, now = ((record or {}).get("column_ids", {}) for record in (source.snapshot, data.record))
    if other := [name for name in used if before.get(name, name) != now.get(names[name], name)]:
        raise InputError(
            f"the column(s) {listed(other)} of {data.store.uri} are not those that were indexed: they were "
            f"dropped and added again, took another's name, or had their fields changed; {remedy}"
        )
