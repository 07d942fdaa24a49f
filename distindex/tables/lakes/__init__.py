"""Delta tables, Iceberg tables and Arrow datasets: sources whose own library says which files and rows count.

Each is turned into a `LakeSnapshot`, which the rest of the package reads like any list of Parquet files. A
library is imported only when one of its tables is met.
"""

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
from distindex.tables.lakes.delta import delta_changes, delta_snapshot, latest_delta
from distindex.tables.lakes.snapshot import FindIndexed, LakeChanges, LakeSnapshot, UnknownSnapshotError

_Options = Mapping[str, Any] | None


def _is_a(data: Any, module: str, name: str) -> bool:
    """Return whether `data` is of a library's class, without importing the library."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _iceberg() -> ModuleType:
    require("pyiceberg", "iceberg")
    return require("distindex.tables.lakes.iceberg", "iceberg")


def as_snapshot(data: Any, options: _Options) -> Any:
    """Return the snapshot of a library's table or an Iceberg metadata file, and other data unchanged."""
    if _is_a(data, "deltalake", "DeltaTable"):
        return delta_snapshot(data, options)
    if _is_a(data, "pyiceberg.table", "Table"):
        return _iceberg().from_table(data, options)
    if _is_a(data, "pyarrow.dataset", "Dataset"):
        from distindex.tables.lakes.arrow import from_dataset

        return from_dataset(data, options)
    if isinstance(data, str | os.PathLike) and str(data).endswith(".metadata.json"):
        return _iceberg().from_file(os.fspath(data), options)
    return data


def snapshot_in_folder(folder: Store, format_name: str) -> LakeSnapshot:
    """Return the latest snapshot of the Delta or Iceberg table whose root folder this is."""
    if format_name == "Delta":
        return latest_delta(folder)
    return _iceberg().from_folder(Store(folder.url("metadata"), folder.options))


def latest(location: str, record: Mapping[str, Any], options: _Options) -> LakeSnapshot:
    """Return a table's latest snapshot, given the record of an earlier one."""
    if record.get("format") == "delta":
        return latest_delta(Store(location, options))
    if record.get("format") == "iceberg":
        return _iceberg().latest_iceberg(location, record, options)
    if record.get("format") == "arrow":
        raise UnknownSnapshotError(
            "the source was an Arrow dataset, which is a fixed list of files; pass the dataset as it is now, "
            "or a folder"
        )
    raise InputError(f"the source is a table of the format {record.get('format')!r}; upgrade distindex")


def changes(
    location: str, record: Mapping[str, Any], options: _Options, indexed: FindIndexed
) -> LakeChanges | None:
    """Return what a table's commits have changed since the recorded snapshot, or None if they cannot tell."""
    if "log" not in record:
        return None
    if record["format"] == "delta":
        return delta_changes(Store(location, options), record, indexed)
    found: LakeChanges | None = _iceberg().iceberg_changes(location, record, options, indexed)
    return found


def recorded(
    location: str,
    record: Mapping[str, Any],
    schema: pa.Schema,
    files: Iterable[SourceFile],
    options: _Options,
) -> LakeSnapshot:
    """Return the recorded snapshot itself, for a table whose latest cannot be found."""
    if record["format"] == "iceberg":
        return _iceberg().from_file(record["metadata"], options, record.get("catalog"))
    from distindex.tables.lakes.arrow import as_recorded

    return as_recorded(Store(location, options), record, schema, files)
