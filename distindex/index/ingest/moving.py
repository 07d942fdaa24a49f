"""Recognising a source's files after they were copied, which gives them new tags."""

import logging
from contextlib import ExitStack
from dataclasses import replace

from distindex.engine import Engine
from distindex.errors import DistindexError
from distindex.index.format.entries import Source
from distindex.store.objects import Store
from distindex.tables import SourceFile
from distindex.tables.files import StoredFile
from distindex.tables.listing import list_files
from distindex.tables.options import parse_options

log = logging.getLogger(__name__)

_COMPARED_BYTES = 8 << 20


def as_listed(source: Source) -> list[SourceFile]:
    """The source's files under the tags that they have now."""
    return [replace(file, tag=source.copies.get(file.path, file.tag)) for file in source.files]


def as_built(source: Source, listed: list[SourceFile]) -> tuple[list[SourceFile], dict[str, str]]:
    """Listed files under the tags that their shards know them by, and the copies that are still there."""
    recorded = {file.path: file for file in source.files}
    files = []
    copies = {}
    for file in listed:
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
            _, listed = list_files(source.location, index.options, options, index.uri)
            old_files = {file.path: file for file in listed if file.path in expected}
        except DistindexError as error:
            log.info("the old source cannot be listed: %s", error)
    pairs = [
        (old_files[file.path], file)
        for file in doubtful
        if file.path in old_files and old_files[file.path].tag == expected[file.path].tag
    ]
    if len(pairs) < len(doubtful):
        log.warning(
            "%s files have a new time or ETag and no original to compare with, so they are indexed again",
            f"{len(doubtful) - len(pairs):,}",
        )
    verdicts = list(engine.map(_same_bytes, pairs))
    copies = {new.path: new.tag for (_, new), same in zip(pairs, verdicts, strict=True) if same}
    return replace(source, location=location, copies=source.copies | copies)
