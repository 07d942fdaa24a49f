"""Iceberg tables, as PyIceberg plans a scan of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.table import ManifestGroupPlanner
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from distindex.errors import InputError
from distindex.tables.lakes.columns import Column, bare, field_id, parts_of
from distindex.tables.lakes.iceberg_io import StoreIO, plain
from distindex.tables.lakes.live import DeadRows
from distindex.tables.lakes.snapshot import Snapshot, asking


def iceberg_snapshot(metadata: Any, file: str, io: StoreIO, catalog: dict[str, Any] | None) -> Snapshot:
    """The current snapshot of the table metadata that was read from `file`."""
    store = io.store(metadata.location)
    with asking(f"the Iceberg table {store.uri}", store.options):
        schema = schema_to_pyarrow(metadata.schema())
        names = _mapped_names(metadata.name_mapping() or ())
        columns = tuple(_column(field, metadata.schema(), names) for field in schema)
        planned = _planned(metadata, io)
        specs = {number: _identities(spec, columns) for number, spec in metadata.specs().items()}
        used = [specs[task.file.spec_id] for task, _ in planned] or [specs[metadata.default_spec_id]]
        # A partition keeps series apart, so it must not depend on the spec that a row was written under.
        shared = [name for name in used[0] if all(name in spec for spec in used)]
        record = {
            "format": "iceberg",
            "snapshot_id": metadata.current_snapshot_id,
            "table_uuid": str(metadata.table_uuid),
            "metadata": plain(file),
        } | ({"catalog": catalog} if catalog else {})
        snapshot = Snapshot(store, schema, columns, shared, record)
        deleted = _deleted({one for task, _ in planned for one in task.delete_files}, io)
        for task, entry in planned:
            data = task.file
            constants = {
                name: _scalar(data.partition[at], snapshot.schema.field(name).type)
                for name, at in specs[data.spec_id].items()
            }
            dead = _dead_rows(data, [deleted[one.file_path] for one in task.delete_files])
            origin = record["table_uuid"], entry.snapshot_id
            snapshot.add(
                plain(data.file_path), data.file_size_in_bytes, origin, constants, dead, data.record_count
            )
        return snapshot


def _mapped_names(fields: Iterable[Any]) -> dict[int, tuple[str, ...]]:
    """The names that columns have in files without field ids."""
    names: dict[int, tuple[str, ...]] = {}
    for field in fields:
        names |= {field.field_id: tuple(field.names)} | _mapped_names(field.fields)
    return names


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    if isinstance(kind, pa.BaseExtensionType):
        stored = pa.array([getattr(value, "bytes", value)], kind.storage_type)
        return pa.ExtensionArray.from_storage(kind, stored)[0]
    return pa.scalar(value, kind)


def _column(field: pa.Field, schema: Any, names: dict[int, tuple[str, ...]], depth: int = 0) -> Column:
    number = field_id(field)
    default = schema.find_field(number).initial_default
    if default is not None and depth:
        raise InputError(f"the nested field {field.name!r} has a default value, which is not supported")
    parts = tuple(_column(part, schema, names, depth + 1) for part in parts_of(field.type))
    value = None if default is None else _scalar(default, bare(field.type))
    return Column(field.name, names.get(number or 0, ()), number, parts, value)


def _identities(spec: Any, columns: Sequence[Column]) -> dict[str, int]:
    """The columns whose very values a spec partitions by, with their places in it."""
    names = {column.id: column.name for column in columns}
    return {
        names[field.source_id]: at
        for at, field in enumerate(spec.fields)
        if isinstance(field.transform, IdentityTransform) and field.source_id in names
    }


def _planned(metadata: Any, io: StoreIO) -> list[tuple[Any, Any]]:
    """Each data file's task and manifest entry, from the oldest."""
    entries = {}

    def note(entry: Any) -> bool:
        file = entry.data_file
        if file.content == DataFileContent.EQUALITY_DELETES:
            raise InputError(
                f"{file.file_path} holds equality deletes, which are not supported; "
                "compact the table (rewrite_data_files) so that none is left"
            )
        if file.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
            raise InputError(
                f"{file.file_path} is an {file.file_format.name} file; only Parquet files can be read"
            )
        entries[file.file_path] = entry
        return True

    current = metadata.current_snapshot()
    tasks = ManifestGroupPlanner(metadata, io).plan_files(current.manifests(io), note) if current else []
    # The first version of the format has no sequence numbers.
    times = {one.snapshot_id: one.timestamp_ms for one in metadata.snapshots if not one.sequence_number}

    def age(task: Any) -> tuple[int, int, str]:
        entry = entries[task.file.file_path]
        return entry.sequence_number or 0, times.get(entry.snapshot_id, 0), task.file.file_path

    return [(task, entries[task.file.file_path]) for task in sorted(tasks, key=age)]


def _positions(file: Any, io: StoreIO) -> dict[str, np.ndarray]:
    """The rows that one delete file removes from each data file."""
    content = io.store(file.file_path).read()
    if file.file_format == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
        return {vector.referenced_data_file: vector.to_vector().to_numpy() for vector in vectors}
    rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
    groups = rows.group_by("file_path").aggregate([("pos", "list")])
    pairs = zip(groups["file_path"].to_pylist(), groups["pos_list"], strict=True)
    return {path: positions.values.to_numpy() for path, positions in pairs}


def _deleted(files: Iterable[Any], io: StoreIO) -> dict[str, dict[str, np.ndarray]]:
    distinct = {file.file_path: file for file in files}
    with ThreadPoolExecutor(8) as pool:
        return dict(
            zip(distinct, pool.map(lambda file: _positions(file, io), distinct.values()), strict=True)
        )


def _dead_rows(data: Any, deletes: Sequence[dict[str, np.ndarray]]) -> DeadRows:
    parts = [one[data.file_path] for one in deletes if data.file_path in one]
    positions = np.concatenate([np.empty(0, np.int64), *parts])
    if len(positions) and not 0 <= positions.min() <= positions.max() < data.record_count:
        raise InputError(f"a delete file names a row that {data.file_path} does not have")
    return DeadRows.at(positions)
