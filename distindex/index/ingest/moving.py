"""Recognising a source that has moved on: files that were copied, and a table's columns later on."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from distindex.display import counted
from distindex.engine import Engine
from distindex.errors import DistindexError, InputError
from distindex.index.format.entries import Source
from distindex.store.objects import Store
from distindex.tables import SourceFile
from distindex.tables.files import StoredFile
from distindex.tables.lakes.finding import in_folder, resolved
from distindex.tables.lakes.snapshot import Snapshot
from distindex.tables.listing import TableFolderError, is_location, list_files
from distindex.tables.names import align, listed
from distindex.tables.options import parse_options

log = logging.getLogger(__name__)

_COMPARED_BYTES = 8 << 20


def as_listed(source: Source) -> list[SourceFile]:
    """The source's files under the tags that they have now."""
    return [replace(file, tag=source.copies.get(file.path, file.tag)) for file in source.files]


def as_built(source: Source, found: list[SourceFile]) -> tuple[list[SourceFile], dict[str, str]]:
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


def moved(source: Source, place: object, index: Store, engine: Engine) -> Source:
    """The source at another place. A file with a new tag is a copy if the old one is there to compare."""
    options = parse_options(source.read_options, ())
    location, new_files = list_files(place, index.options, options, index.uri)
    if location == source.location:
        return source
    expected = {file.path: file for file in as_listed(source)}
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


def relocated(source: Source, place: Any, index: Store, engine: Engine) -> tuple[Any, Source]:
    """What to open for a source that is at `place` from now on. A table's tags do not change with a copy."""
    data = resolved(place, index.options)
    if is_location(data):
        try:
            source = moved(source, data, index, engine)
            return source.location, source
        except TableFolderError as folder:
            data = in_folder(Store(place, index.options), folder.format_name)
    if not isinstance(data, Snapshot):
        raise InputError(
            f"a refresh reads files, and this {type(place).__name__} would be read into memory; "
            "give a path, a URI, a Delta or Iceberg table, or an Arrow dataset of whole Parquet files"
        )
    before = source.snapshot or {}
    if "catalog" in before and before.get("table_uuid") == data.record.get("table_uuid"):
        data.record.setdefault("catalog", before["catalog"])
    return data, source


def check_columns(data: Any, source: Source, used: Sequence[str]) -> None:
    """Refuse a table in which a column of the index no longer means what it does in the stored shards."""
    if not isinstance(data, Snapshot):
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
