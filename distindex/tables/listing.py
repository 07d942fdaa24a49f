"""List the data files at a path, a glob pattern or a list of them.

Hidden files, writers' markers such as ``_SUCCESS``, and indexes stored among the data are left out. The
folder of a Delta, Iceberg or Hudi table also holds deleted rows, so it is never read as plain files.
"""

from __future__ import annotations

import glob
import logging
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from distindex.errors import InputError, NotFoundError
from distindex.store.failures import DeniedError
from distindex.store.objects import ObjectInfo, Store
from distindex.tables.files import StoredFile
from distindex.tables.formats import UNSUPPORTED, named_format, suffix
from distindex.tables.formats.options import ReadOptions
from distindex.tables.names import listed
from distindex.tables.partitions import is_partition_folder, partition_of

log = logging.getLogger(__name__)

_NOT_DATA = frozenset({"readme", "license", "licence", "notice", "makefile", "manifest"})
_MANIFEST = re.compile(r"(.+/)versions/\d{6,}\.json")
_MAX_PROBED_FOLDERS = 16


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


def list_files(
    data: Any, storage_options: Mapping[str, Any] | None, options: ReadOptions, exclude: Any
) -> tuple[str | list[str], list[StoredFile]]:
    """Return a source's absolute location and its files. Those of a folder are in order of name."""
    several = isinstance(data, list | tuple)
    ignored = None if exclude is None else Store(exclude).uri.rstrip("/") + "/"
    locations = [Store(item, storage_options) for item in (data if several else [data])]
    files: dict[str, StoredFile] = {}
    for location in locations:
        try:
            store, found = _list_location(location, options, ignored)
        except TableFolderError as error:
            raise InputError(str(error)) if several else error from None
        for info in found:
            path = store.url(info.key) if several else info.key or store.uri.rpartition("/")[2]
            above = _partition_above(store.uri if info.key else _parent(store.uri)) if several else ""
            partition = partition_of(f"{above}/{info.key}")
            files.setdefault(path, StoredFile(store, info.key, path, info.size, info.tag, partition))
    return [location.uri for location in locations] if several else locations[0].uri, list(files.values())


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
    if is_pattern:
        store, found = _glob(location)
    if not (found or is_folder):
        raise NotFoundError(
            f"no file matches {location.uri}" if is_pattern else f"{location.uri} does not exist or is empty"
        )
    # An index kept among its source's files is not data, whichever index is being built.
    indexes = {store.url(match[1]) for info in found if (match := _MANIFEST.fullmatch(info.key))}
    excluded = (*indexes, *filter(None, [ignored]))
    found = [info for info in found if not store.url(info.key).startswith(excluded)]
    take_any = options.format is not None or (is_pattern and suffix(location.root).isalnum())
    chosen = _data_files(location, [info for info in found if not _is_hidden_or_marker(info)], take_any)
    refuse_table_formats(store, found, chosen, complete=not is_pattern)
    if not chosen:
        others = f"; it has only {listed([info.key for info in found], 5)}" if found else ""
        raise InputError(
            f"the source {location.uri} is empty: it has no Parquet, Arrow, CSV or .npy file{others}"
        )
    return store, chosen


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


def _glob(location: Store) -> tuple[Store, list[ObjectInfo]]:
    """Expand a pattern below its last folder without wildcards. A folder that matches gives all its files."""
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
    return store, store.glob(f"{pattern}/**")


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
        log.warning("ignoring files of other formats in %s: %s", location.uri, listed(left, 5))
    return chosen


def _parent(uri: str) -> str:
    return uri.rpartition("/")[0]


def _partition_above(folder: str) -> str:
    """Return the hive folders with which this folder's own path ends."""
    above, _, name = folder.rpartition("/")
    return f"{_partition_above(above)}/{name}" if is_partition_folder(name) else ""


def _table_format(key: str) -> str | None:
    """Return the table format to whose log this key belongs, if any."""
    *folders, name = key.split("/")
    if "_delta_log" in folders:
        return "Delta"
    if ".hoodie" in folders:
        return "Hudi"
    return "Iceberg" if folders[-1:] == ["metadata"] and ".metadata.json" in name else None


def refuse_table_formats(
    store: Store, found: Sequence[ObjectInfo], chosen: Sequence[ObjectInfo], complete: bool
) -> None:
    """Refuse a source that holds a Delta, Iceberg or Hudi table, or is a part of one.

    `found` are the listed objects and `chosen` the data files among them. `complete` says that `found` is the
    whole folder, so that only the folders above it need probing for a log.
    """
    keys = [info.key for info in found]
    if complete and (own := _format_of_log_here(keys)):
        raise TableFolderError(f"{store.uri} is a table in {own} format, which must be a source alone", own)
    table_folders = {table_folder(store.url(folder)) for folder in {_parent(info.key) for info in chosen}}
    # Iceberg keeps its files in data/, beside metadata/.
    table_folders |= {
        _parent(folder)
        for folder in table_folders
        if folder.endswith("/data") and not folder.endswith("//data")
    }
    unlisted = sorted(f for f in table_folders if f and (not complete or len(f) < len(store.uri)))
    for folder in unlisted[:_MAX_PROBED_FOLDERS]:
        table = Store(folder, store.options)
        for name in ("metadata",) if f"{folder}/data" in table_folders else ("_delta_log", ".hoodie"):
            try:
                keys += [info.key for info in table.list(name)]
            except (DeniedError, NotFoundError):  # Permission may end at the source's own folder.
                break
    if kind := next(filter(None, map(_table_format, keys)), None):
        remedy = (
            "export its current rows to plain Parquet, or load them with its own library and pass the table"
            if kind == "Hudi"
            else "give that table alone and whole: its own folder, or the table as its library loads it"
        )
        raise InputError(
            f"{store.uri} holds or belongs to {'an' if kind == 'Iceberg' else 'a'} {kind} table, "
            f"whose folder also holds deleted and replaced rows; {remedy}"
        )


def _format_of_log_here(keys: Sequence[str]) -> str | None:
    """Return the format of a log directly in this folder. Delta may keep Iceberg's beside its own."""
    found = {_table_format(key) for key in keys if key.count("/") == 1}
    return None if "Hudi" in found else next((name for name in ("Delta", "Iceberg") if name in found), None)


def table_folder(folder: str) -> str:
    """Return where the log would be if the files in this folder belonged to a table."""
    while is_partition_folder(folder.rpartition("/")[2]):
        folder = _parent(folder)
    return folder
