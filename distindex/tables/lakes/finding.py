"""Telling a table from other data, and finding one again. No library is imported until it is needed."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import pyarrow as pa

from distindex.errors import InputError, require
from distindex.store.objects import Store
from distindex.tables.files import SourceFile
from distindex.tables.lakes.delta import delta_snapshot, latest_delta
from distindex.tables.lakes.snapshot import Snapshot, UnknownSnapshotError

Options = Mapping[str, Any] | None


def _is_a(data: Any, module: str, name: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _catalogs() -> ModuleType:
    require("pyiceberg", "iceberg")
    return require("distindex.tables.lakes.catalogs", "iceberg")


def resolved(data: Any, options: Options) -> Any:
    """The snapshot of a library's table or of an Iceberg metadata file. Other data is returned as it is."""
    if _is_a(data, "deltalake", "DeltaTable"):
        return delta_snapshot(data, options)
    if _is_a(data, "pyiceberg.table", "Table"):
        return _catalogs().from_table(data, options)
    if _is_a(data, "pyarrow.dataset", "Dataset"):
        from distindex.tables.lakes.fragments import from_dataset

        return from_dataset(data, options)
    if isinstance(data, str | os.PathLike) and str(data).endswith(".metadata.json"):
        return _catalogs().from_file(os.fspath(data), options)
    return data


def in_folder(folder: Store, format_name: str) -> Snapshot:
    """The latest snapshot of the table whose own folder this is."""
    if format_name == "Delta":
        return latest_delta(folder)
    return _catalogs().from_folder(Store(folder.url("metadata"), folder.options))


def latest(location: str, record: Mapping[str, Any], options: Options) -> Snapshot:
    """What a table holds now, given the record of an earlier snapshot."""
    if record.get("format") == "delta":
        return latest_delta(Store(location, options))
    if record.get("format") == "iceberg":
        return _catalogs().latest_iceberg(location, record, options)
    if record.get("format") == "arrow":
        raise UnknownSnapshotError(
            "the source was an Arrow dataset, which is a fixed list of files; pass the dataset as it is now, "
            "or a folder"
        )
    raise InputError(f"the source is a table of the format {record.get('format')!r}; upgrade distindex")


def recorded(
    location: str, record: Mapping[str, Any], schema: pa.Schema, files: Iterable[SourceFile], options: Options
) -> Snapshot:
    """The earlier snapshot itself, of a table whose latest is unknown."""
    if record["format"] == "iceberg":
        return _catalogs().from_file(record["metadata"], options, record.get("catalog"))
    from distindex.tables.lakes.fragments import as_recorded

    return as_recorded(Store(location, options), record, schema, files)
