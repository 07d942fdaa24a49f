"""From a path, a pattern or a list of them to the data files there."""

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
_MOST_PROBES = 16


class TableFolderError(InputError):
    """The place is the folder of a table, whose files only its own library can list."""

    def __init__(self, message: str, format_name: str = "") -> None:
        super().__init__(message)
        self.format_name = format_name


def is_location(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and all(isinstance(item, str | os.PathLike) for item in data)
    return isinstance(data, str | os.PathLike)


def list_files(
    data: Any, storage_options: Mapping[str, Any] | None, options: ReadOptions, exclude: Any
) -> tuple[str | list[str], list[StoredFile]]:
    """Return a source's absolute location and its files, a folder's in order of name."""
    several = isinstance(data, list | tuple)
    ignored = None if exclude is None else Store(exclude).uri.rstrip("/") + "/"
    places = [Store(item, storage_options) for item in (data if several else [data])]
    files: dict[str, StoredFile] = {}
    for place in places:
        try:
            store, found = _find(place, options, ignored)
        except TableFolderError as error:
            raise InputError(str(error)) if several else error from None
        for info in found:
            path = store.url(info.key) if several else info.key or store.uri.rpartition("/")[2]
            above = _partition_above(store.uri if info.key else _parent(store.uri)) if several else ""
            partition = partition_of(f"{above}/{info.key}")
            files.setdefault(path, StoredFile(store, info.key, path, info.size, info.tag, partition))
    return [place.uri for place in places] if several else places[0].uri, list(files.values())


def _file_or_folder(place: Store) -> tuple[ObjectInfo | None, list[ObjectInfo]]:
    """The file that a place is, or else the objects in it."""
    try:
        file = place.info()
    except DeniedError:  # a role for folder/* may not ask about the folder's bare name
        if place.is_local or place.is_web:
            raise
        if (found := place.list()) or glob.has_magic(place.root):
            return None, found
        raise
    if place.is_web or (file and (file.size or place.is_local)):
        return file, []
    # In an object store, an empty object may stand for the folder of the same name.
    found = place.list()
    return (None if found else file), found


def _find(place: Store, options: ReadOptions, ignored: str | None) -> tuple[Store, list[ObjectInfo]]:
    if place.is_web and "?" in place.uri:
        raise InputError(
            "a URL with a query string may hold a secret and cannot be a source; download the file"
        )
    store = place
    file, found = (None, []) if "*" in place.uri else _file_or_folder(place)
    if file:
        return place, [file]
    is_pattern = (
        not found and glob.has_magic(place.root) and not (place.is_local and os.path.isdir(place.root))
    )
    if is_pattern:
        store, found = _match(place)
    if not found and not (place.is_local and os.path.isdir(place.root)):
        raise NotFoundError(
            f"no file matches {place.uri}" if is_pattern else f"{place.uri} does not exist or is empty"
        )
    # An index kept among its source's files is not data, whichever index is being built.
    indexes = {store.url(match[1]) for info in found if (match := _MANIFEST.fullmatch(info.key))}
    apart = (*indexes, *filter(None, [ignored]))
    found = [info for info in found if not store.url(info.key).startswith(apart)]
    take_any = options.format is not None or (is_pattern and suffix(place.root).isalnum())
    chosen = _data_files(place, [info for info in found if not _is_marker(info)], take_any)
    _refuse_table_formats(store, found, chosen, complete=not is_pattern)
    if not chosen:
        others = f"; it has only {listed([info.key for info in found], 5)}" if found else ""
        raise InputError(
            f"the source {place.uri} is empty: it has no Parquet, Arrow, CSV or .npy file{others}"
        )
    return store, chosen


def _match(place: Store) -> tuple[Store, list[ObjectInfo]]:
    """Expand a pattern below its last plain folder. A folder that matches gives all its files."""
    parts = place.root.split("/")
    plain = next(at for at, part in enumerate(parts) if glob.has_magic(part))
    if not plain:
        raise InputError(f"the bucket in {place.uri} must be named in full")
    root = "/".join(parts[:plain]) or "/"
    store = Store(root if place.is_local else f"{place.protocol}://{root}", place.options)
    pattern = "/".join(
        glob.escape(part) if place.is_local and os.path.isdir("/".join(parts[: at + 1])) else part
        for at, part in enumerate(parts[plain:], plain)
    )
    return store, store.glob(f"{pattern}/**")


def _is_marker(info: ObjectInfo) -> bool:
    *folders, name = info.key.split("/")
    hidden = any(f.startswith(".") or (f.startswith("_") and not is_partition_folder(f)) for f in folders)
    placeholder = not info.size and not suffix(name)
    return hidden or placeholder or name.startswith((".", "_", "~$")) or name.endswith("$folder$")


def _data_files(place: Store, visible: Sequence[ObjectInfo], take_any: bool) -> list[ObjectInfo]:
    """Choose the files with a known extension or, as Hive writes them, none."""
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
        log.warning("ignoring files of other formats in %s: %s", place.uri, listed(left, 5))
    return chosen


def _parent(uri: str) -> str:
    return uri.rpartition("/")[0]


def _partition_above(folder: str) -> str:
    above, _, name = folder.rpartition("/")
    return f"{_partition_above(above)}/{name}" if is_partition_folder(name) else ""


def _table_format(key: str) -> str | None:
    *folders, name = key.split("/")
    if "_delta_log" in folders:
        return "Delta"
    if ".hoodie" in folders:
        return "Hudi"
    return "Iceberg" if folders[-1:] == ["metadata"] and ".metadata.json" in name else None


def refuse_tables_around(store: Store, files: Sequence[ObjectInfo]) -> None:
    """Refuse files that were picked from a table's folder with no regard to its log."""
    _refuse_table_formats(store, [], files, complete=False)


def _refuse_table_formats(
    store: Store, found: Sequence[ObjectInfo], chosen: Sequence[ObjectInfo], complete: bool
) -> None:
    """Refuse a table whose log decides which files count, also when only part of it was named."""
    keys = [info.key for info in found]
    if complete and (own := _own_format(keys)):
        raise TableFolderError(f"{store.uri} is a table in {own} format, which must be a source alone", own)
    unseen = {table_folder(store.url(folder)) for folder in {_parent(info.key) for info in chosen}}
    # Iceberg keeps its files in data/, beside metadata/.
    unseen |= {
        _parent(folder) for folder in unseen if folder.endswith("/data") and not folder.endswith("//data")
    }
    for folder in sorted(f for f in unseen if f and (not complete or len(f) < len(store.uri)))[:_MOST_PROBES]:
        table = Store(folder, store.options)
        for name in ("metadata",) if f"{folder}/data" in unseen else ("_delta_log", ".hoodie"):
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


def _own_format(keys: Sequence[str]) -> str | None:
    """The format of the table whose log is right in this folder. Delta may keep Iceberg's beside its own."""
    found = {_table_format(key) for key in keys if key.count("/") == 1}
    return None if "Hudi" in found else next((name for name in ("Delta", "Iceberg") if name in found), None)


def table_folder(folder: str) -> str:
    """Return where the log would be if the files in this folder belonged to a table."""
    while is_partition_folder(folder.rpartition("/")[2]):
        folder = _parent(folder)
    return folder
