"""Snapshots of ``pyarrow.dataset`` datasets.

A dataset that is just whole Parquet files, on disk or in S3, is read by our tasks. Any other, such as one
with a filter, is loaded into memory by pyarrow.
"""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs

from distindex.errors import InputError, NotFoundError
from distindex.store.objects import Store
from distindex.tables.files import SourceFile
from distindex.tables.lakes.credentials import store_of
from distindex.tables.lakes.snapshot import (
    DeletionVector,
    LakeColumn,
    LakeSnapshot,
    child_fields,
    library_errors,
)
from distindex.tables.listing import refuse_part_of_table, table_folder
from distindex.tables.partitions import partition_scalar, partition_values
from distindex.tables.schemas import plain_type


def from_dataset(dataset: Any, options: Mapping[str, Any] | None) -> LakeSnapshot | pa.Table:
    """Return a dataset's snapshot if it is plain Parquet files, and otherwise its rows as a table."""
    with library_errors("the Arrow dataset", options or {}):
        if not (fragments := _plain_fragments(dataset)):
            return dataset.to_table()
    is_local = isinstance(dataset.filesystem, fs.LocalFileSystem)
    paths = [os.path.abspath(one.path) if is_local else one.path for one in fragments]
    folder = table_folder(posixpath.commonpath([posixpath.dirname(path) for path in paths]))
    if not folder:  # in several buckets
        return dataset.to_table()
    if is_local:
        store = Store(folder)
    else:
        store = store_of(f"s3://{folder}", options, dataset.filesystem.__reduce__()[1][0])
    schema = pa.schema((one.name, _decoded(one.type)) for one in dataset.schema)
    files = {}
    for path, fragment in zip(paths, fragments, strict=True):
        values = ds.get_partition_keys(fragment.partition_expression)
        files[posixpath.relpath(path, folder)] = {
            name: pa.scalar(value, schema.field(name).type)
            for name, value in values.items()
            if name in schema.names
        }
    return _snapshot(store, schema, files)


def as_recorded(
    store: Store, record: Mapping[str, Any], schema: pa.Schema, files: Iterable[SourceFile]
) -> LakeSnapshot:
    """Return a snapshot of the files that a dataset had when it was recorded, as they are now."""
    by_name = sorted(files, key=lambda file: file.path)
    if len(order := record.get("order", ())) == len(by_name):
        by_name = [by_name[rank] for rank in order]
    partitions = {
        file.path: {
            name: partition_scalar(text, schema.field(name))
            for name, text in partition_values(file.partition).items()
        }
        for file in by_name
    }
    return _snapshot(store, schema, partitions)


def _snapshot(store: Store, schema: pa.Schema, files: Mapping[str, dict[str, pa.Scalar]]) -> LakeSnapshot:
    found = {
        info.key: info for info in (filter(None, map(store.info, files)) if store.is_local else store.list())
    }
    if missing := [key for key in files if key not in found]:
        raise NotFoundError(f"{store.url(missing[0])}, a file of the Arrow dataset, does not exist")
    if len(set(schema.names)) < len(schema):
        raise InputError("the Arrow dataset has two columns of one name")
    refuse_part_of_table(store, [found[key] for key in files], None if store.is_local else [*found.values()])
    shared = [name for name in schema.names if all(name in values for values in files.values())]
    record: dict[str, Any] = {"format": "arrow"}
    if list(files) != sorted(files):  # an index keeps its files in no order
        ranks = {key: rank for rank, key in enumerate(sorted(files))}
        record["order"] = [ranks[key] for key in files]
    snapshot = LakeSnapshot(store, schema, tuple(map(_column, schema)), shared, record)
    for key, constants in files.items():
        snapshot.add(store.url(key), found[key].size, [found[key].tag], constants, DeletionVector(), None)
    return snapshot


def _plain_fragments(dataset: Any) -> list[Any]:
    """Return the dataset's files, if it is all of their rows and `Store` can reach them; else none."""
    if not isinstance(dataset, ds.FileSystemDataset) or not isinstance(dataset.format, ds.ParquetFileFormat):
        return []
    if not isinstance(dataset.filesystem, fs.LocalFileSystem | fs.S3FileSystem):
        return []
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:  # it has a filter
        return []
    distinct = len({fragment.path for fragment in fragments}) == len(fragments)
    return fragments if distinct and all(map(_is_whole, fragments)) else []


def _is_whole(fragment: Any) -> bool:
    """Return whether a fragment has every row group of its file."""
    # Asking for its row groups would read the footer of each file.
    chosen = fragment.__reduce__()[1][-1]
    return chosen is None or list(chosen) == list(range(fragment.metadata.num_row_groups))


def _column(field: pa.Field) -> LakeColumn:
    return LakeColumn(field.name, (field.name,), parts=tuple(map(_column, child_fields(field.type))))


def _decoded(kind: pa.DataType) -> pa.DataType:
    return kind if isinstance(kind, pa.BaseExtensionType) else plain_type(kind)
