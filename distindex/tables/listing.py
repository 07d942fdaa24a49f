"""List the data files at a path, a glob pattern or a list of them.

Hidden files, writers' markers such as ``_SUCCESS``, and indexes stored among the data are left out. The
folder of a Delta, Iceberg or Hudi table also holds deleted rows, so it is never read as plain files.
"""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from distindex.errors import InputError, NotFoundError, StoreError
from distindex.store.failures import DeniedError
from distindex.store.listing import Glob
from distindex.store.objects import ObjectInfo, Store
from distindex.tables import remarks
from distindex.tables.files import StoredFile
from distindex.tables.formats import FORMATS, UNSUPPORTED, named_format, suffix
from distindex.tables.formats.options import ReadOptions
from distindex.tables.names import listed
from distindex.tables.partitions import is_partition_folder, partition_of

_NOT_DATA = frozenset({"readme", "license", "licence", "notice", "makefile", "manifest"})
_MANIFEST = re.compile(r"(.+/)versions/\d{6,}\.json")
#: The folder in which each format keeps its log, and what tells the objects in it from a user's own.
_LOGS = {
    "_delta_log": ("Delta", re.compile(".")),
    ".hoodie": ("Hudi", re.compile(".")),
    "metadata": ("Iceberg", re.compile(r"^v?[0-9a-f-]+(\.gz)?\.metadata\.json|-m[0-9]+\.avro$")),
}
#: A UUID, a hash or a ULID, whose digits are no numbers; or else, as the group, a number.
_NUMBER = re.compile(
    r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
    r"|(?=[0-9]*[a-f])[0-9a-f]{16,}|[0-7][0-9A-Z]{25}|([0-9]+)"
)


class TableFolderError(InputError):
    """The location is the folder of a Delta or Iceberg table, which must be read through its log."""

    def __init__(self, message: str, format_name: str = "") -> None:
        super().__init__(message)
        self.format_name = format_name


def is_location(data: Any) -> bool:
    """Return whether this is a path, a URI or a pattern, or a list of them, and not data in memory."""
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(item, str | os.PathLike) for item in data)
    return isinstance(data, str | os.PathLike)


@dataclass(frozen=True)
class Listing:
    """Some files of a folder that has been listed already, and the partitions of all its files."""

    location: str
    files: list[StoredFile]
    partitions: Collection[str]

    @classmethod
    def of(
        cls,
        location: str,
        store: Store,
        files: Iterable[tuple[str, int, str]],
        partitions: Collection[str],
        by_number: bool,
    ) -> Listing:
        """Return the listing of the files with these keys, sizes and tags, in the order of `list_files`."""
        ordered = sorted(files)
        if by_number:
            ordered.sort(key=lambda file: _with_padded_numbers(file[0]))
        stored = [StoredFile(store, key, key, size, tag, partition_of(key)) for key, size, tag in ordered]
        return cls(location, stored, partitions)


def list_files(
    data: Any,
    storage_options: Mapping[str, Any] | None,
    options: ReadOptions,
    exclude: Any,
    by_number: bool = False,
) -> tuple[str | list[str], list[StoredFile]]:
    """Return a source's absolute location and its files.

    Those of a folder or a pattern are in order of name. With `by_number`, ``part-9`` precedes ``part-11``.
    """
    several = isinstance(data, list | tuple)
    ignored = None if exclude is None else Store(exclude).uri.rstrip("/") + "/"
    locations = [Store(item, storage_options) for item in (data if several else [data])]
    files: dict[str, StoredFile] = {}
    for location in locations:
        try:
            store, found = _list_location(location, options, ignored)
        except TableFolderError as error:
            raise InputError(str(error)) if several else error from None
        for info in sorted(found, key=lambda info: _with_padded_numbers(info.key)) if by_number else found:
            path = store.url(info.key) if several else info.key or store.uri.rpartition("/")[2]
            above = _partition_above(store.uri if info.key else _parent(store.uri)) if several else ""
            partition = partition_of(f"{above}/{info.key}")
            files.setdefault(path, StoredFile(store, info.key, path, info.size, info.tag, partition))
    named = [file.store.uri for file in files.values() if not file.key and not file.store.is_web]
    if table := _table_among(_folders_above(named), storage_options, ()):
        remarks.warn("files that are named one by one are read as they are, though some are in %s", table)
    return [location.uri for location in locations] if several else locations[0].uri, list(files.values())


def warn_of_order_by_name(location: Any, paths: Iterable[str], remedy: str) -> None:
    """Warn if the files of a folder or a pattern, which are read by name, are not in order of number."""
    for one, other in pairwise(sorted(paths) if isinstance(location, str) else ()):
        if _with_padded_numbers(other) < _with_padded_numbers(one):
            remarks.warn("files are read in order of name, so %r comes before %r; %s", one, other, remedy)
            return


def _with_padded_numbers(key: str) -> str:
    return _NUMBER.sub(lambda found: found[0].zfill(40) if found[1] else found[0], key)


def _list_location(
    location: Store, options: ReadOptions, ignored: str | None
) -> tuple[Store, list[ObjectInfo]]:
    """Return the data files at one location, and the store that their keys are relative to."""
    if location.is_web and "?" in location.uri:
        raise InputError(
            "a URL with a query string may hold a secret and cannot be a source; download the file"
        )
    store = location
    file, found = (None, []) if "*" in location.uri else _file_or_folder(location)
    if file:
        return location, [file]
    is_folder = bool(found) or (location.is_local and os.path.isdir(location.root))
    is_pattern = not is_folder and glob.has_magic(location.root)
    seen = found
    if is_pattern:
        store, found, seen = _glob(location)
    if not (found or is_folder):
        raise NotFoundError(
            f"no file matches {location.uri}" if is_pattern else f"{location.uri} does not exist or is empty"
        )
    return store, choose_files(
        location, store, found, options, ignored, None if is_pattern and store.is_local else seen
    )


def choose_files(
    location: Store,
    store: Store,
    found: list[ObjectInfo],
    options: ReadOptions,
    ignored: str | None = None,
    seen: list[ObjectInfo] | None = None,
) -> list[ObjectInfo]:
    """Return the data files among the objects `found` at a location, whose keys are relative to `store`.

    `seen` is as for `refuse_part_of_table`.
    """
    is_pattern = store is not location
    # An index kept among its source's files is not data, whichever index is being built.
    indexes = {store.url(match[1]) for info in found if (match := _MANIFEST.fullmatch(info.key))}
    excluded = (*indexes, *filter(None, [ignored]))
    found = [info for info in found if not store.url(info.key).startswith(excluded)]
    take_any = options.format is not None or (is_pattern and suffix(location.root).isalnum())
    if not is_pattern:
        _refuse_folder_with_table(store, found)
    chosen = _data_files(location, [info for info in found if not _is_hidden_or_marker(info)], take_any)
    refuse_part_of_table(store, chosen, seen)
    if not chosen:
        others = f"; it has only {listed([info.key for info in found], 5)}" if found else ""
        raise InputError(
            f"the source {location.uri} is empty: it has no Parquet, Arrow, CSV or .npy file{others}"
        )
    return chosen


def _file_or_folder(location: Store) -> tuple[ObjectInfo | None, list[ObjectInfo]]:
    """Return the file at a location, or else the objects below it."""
    try:
        file = location.info()
    except DeniedError:  # a role for folder/* may not ask about the folder's bare name
        if location.is_local or location.is_web:
            raise
        if (found := location.list()) or glob.has_magic(location.root):
            return None, found
        raise
    if location.is_web or (file and (file.size or location.is_local)):
        return file, []
    # In an object store, an empty object may stand for the folder of the same name.
    found = location.list()
    return (None if found else file), found


def _glob(location: Store) -> tuple[Store, list[ObjectInfo], list[ObjectInfo]]:
    """Expand a pattern below its last folder without wildcards. A folder that matches gives all its files.

    Also return all that had to be listed in a remote store, which shows the logs of tables at no cost.
    """
    store, pattern = split_pattern(location)
    if store.is_local:
        return store, store.glob(pattern), []
    wanted = Glob(pattern)
    seen = store.list(stem=wanted.stem)
    return store, [info for info in seen if wanted.matches(info.key)], seen


def split_pattern(location: Store) -> tuple[Store, str]:
    """Return a pattern's last folder without wildcards, and the pattern of the keys in that."""
    parts = location.root.split("/")
    plain = next(at for at, part in enumerate(parts) if glob.has_magic(part))
    if not plain:
        raise InputError(f"the bucket in {location.uri} must be named in full")
    root = "/".join(parts[:plain]) or "/"
    store = Store(root if location.is_local else f"{location.protocol}://{root}", location.options)
    pattern = "/".join(
        glob.escape(part) if location.is_local and os.path.isdir("/".join(parts[: at + 1])) else part
        for at, part in enumerate(parts[plain:], plain)
    )
    return store, f"{pattern}/**"


def may_matter(info: ObjectInfo) -> bool:
    """Return False for an object that `choose_files` passes over whatever else there is."""
    return not _is_hidden_or_marker(info) or info.key.rpartition("/")[0].rpartition("/")[2] in _LOGS


def _is_hidden_or_marker(info: ObjectInfo) -> bool:
    *folders, name = info.key.split("/")
    hidden = any(f.startswith(".") or (f.startswith("_") and not is_partition_folder(f)) for f in folders)
    placeholder = not info.size and not suffix(name)
    return hidden or placeholder or name.startswith((".", "_", "~$")) or name.endswith("$folder$")


def _data_files(location: Store, visible: Sequence[ObjectInfo], take_any: bool) -> list[ObjectInfo]:
    """Return the files with a known extension or, as Hive writes them, none. Warn of other data."""
    visible = [
        info
        for info in visible
        if info.key.rpartition("/")[2].lower().split(".")[0] not in _NOT_DATA or named_format(info.key)
    ]
    chosen = [info for info in visible if take_any or named_format(info.key) or not suffix(info.key)]
    chosen = chosen or [info for info in visible if suffix(info.key) == "txt"]
    taken = {info.key for info in chosen}
    left = [
        info.key for info in visible if info.key not in taken and suffix(info.key) in {*UNSUPPORTED, "txt"}
    ]
    if chosen and left:
        remarks.warn("ignoring files of other formats in %s: %s", location.uri, listed(left, 5))
    return chosen


def _parent(uri: str) -> str:
    return uri.rpartition("/")[0]


def _partition_above(folder: str) -> str:
    """Return the hive folders with which this folder's own path ends."""
    above, _, name = folder.rpartition("/")
    return f"{_partition_above(above)}/{name}" if is_partition_folder(name) else ""


def _tables_in(store: Store, found: Iterable[ObjectInfo]) -> dict[str, set[str]]:
    """Return the formats of the tables whose logs are among these objects, by the table's folder."""
    tables: dict[str, set[str]] = {}
    for info in found:
        folder, _, name = info.key.rpartition("/")
        above, _, log = folder.rpartition("/")
        if log in _LOGS and _LOGS[log][1].search(name):
            tables.setdefault(store.url(above), set()).add(_LOGS[log][0])
    return tables


def _described(folder: str, formats: set[str]) -> str:
    """Name a table for a message, with the reason and the way to read it otherwise."""
    kind = "Hudi" if "Hudi" in formats else min(formats)
    remedy = (
        "export its current rows to plain Parquet, or load them with its own library and pass the table"
        if kind == "Hudi"
        else "give that table alone and whole: its own folder, or the table as its library loads it"
    )
    return f"the {kind} table {folder}, whose folder also holds deleted and replaced rows; {remedy}"


def _refuse_folder_with_table(store: Store, found: Sequence[ObjectInfo]) -> None:
    """Refuse a folder that is a table or has one in it, given all its objects."""
    tables = _tables_in(store, found)
    if (own := tables.get(store.uri)) and "Hudi" not in own:
        kind = min(own)  # Delta may keep Iceberg's log beside its own
        raise TableFolderError(f"{store.uri} is a table in {kind} format, which must be a source alone", kind)
    if tables:
        raise InputError(f"{store.uri} holds {_described(min(tables), tables[min(tables)])}")


def refuse_part_of_table(
    store: Store, chosen: Sequence[ObjectInfo], seen: Sequence[ObjectInfo] | None
) -> None:
    """Refuse the `chosen` files if any folder above one of them is a Delta, Iceberg or Hudi table.

    `seen` has every object of the store's subfolders that hold them, if those were listed whole.
    """
    folders = _folders_above(store.url(info.key) for info in chosen)
    tables = _tables_in(store, seen or ())
    table = next((_described(one, tables[one]) for one in sorted(folders & tables.keys())), None)
    if seen is not None:
        folders = {one for one in folders if not one.startswith(f"{store.uri}/")}
    near = {one for one in folders if len(one) >= len(table_folder(store.uri))}
    if table := table or _table_among(folders, store.options, near):
        raise InputError(f"the source in {store.uri} belongs to {table}")


def _folders_above(files: Iterable[str]) -> set[str]:
    """Return every folder above those of these files that may be Parquet, as a table's are."""
    parents = {_parent(file) for file in files if named_format(file) in (None, FORMATS["parquet"])}
    folders = set()
    for folder in parents | {os.path.realpath(one) for one in parents if one.startswith("/")}:
        while folder and not folder.endswith("/") and folder not in folders:
            folders.add(folder)
            folder = _parent(folder)
    return folders


def _table_among(folders: set[str], options: Mapping[str, Any] | None, near: Container[str]) -> str | None:
    """Look for a log in each folder, and describe the first table. Only in those `near` must that succeed."""

    def look(folder: str, log: str) -> bool | StoreError:
        try:
            return any(map(_LOGS[log][1].search, Store(folder, options).peek(log)))
        except DeniedError:  # permission may end at the source's own folder
            return False
        except StoreError as error:
            if folder in near:
                raise
            return error

    places = [(folder, log) for folder in sorted(folders) for log in _LOGS]
    with ThreadPoolExecutor(16) as pool:
        each: Any = pool.map if any("://" in folder for folder in folders) else map
        results = list(each(lambda place: look(*place), places))
    for (folder, log), result in zip(places, results, strict=True):
        if result is True:
            return _described(folder, {_LOGS[log][0]})
    if failure := next(filter(None, results), None):
        remarks.warn("the source is taken to be no part of a Delta, Iceberg or Hudi table, but %s", failure)
    return None


def table_folder(folder: str) -> str:
    """Return the folder in which the hive partitions that lead to this one begin."""
    while is_partition_folder(folder.rpartition("/")[2]):
        folder = _parent(folder)
    return folder
