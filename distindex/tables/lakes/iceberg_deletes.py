"""Find the rows that an Iceberg table's delete files remove from its data files.

A position delete names a file and a row. An equality delete, as Flink writes them, names values of some key
columns. It removes the rows with those values from the data files that have a strictly smaller sequence
number and are in its partition, or in any if its own partition spec is unpartitioned. Null equals null.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyiceberg.conversions import from_bytes
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import VoidTransform
from pyiceberg.types import DoubleType, FloatType

from distindex.errors import InputError

#: Arrays of deleted row numbers, by the path of the data file.
Deleted = dict[str, list[np.ndarray]]
#: Reads the fields with these ids from a data or delete file.
ReadKeys = Callable[[Any, tuple[int, ...]], pa.Table]
_THREADS = 8
#: The keys of data files are matched about this many rows at a time, or as many as there are deletes.
_MATCHED_ROWS = 1 << 20


def deleted_by_position(tasks: Sequence[Any], read: Callable[[str], bytes]) -> Deleted:
    """Return the rows that each scan task's position delete files and deletion vectors remove."""
    files = {one.file_path: one for task in tasks for one in task.delete_files}
    with ThreadPoolExecutor(_THREADS) as pool:
        named = dict(
            zip(files, pool.map(lambda path: positions(files[path], read(path)), files), strict=True)
        )
    found = {}
    for task in tasks:
        path = task.file.file_path
        found[path] = [
            named[one.file_path][path] for one in task.delete_files if path in named[one.file_path]
        ]
        if any(((rows < 0) | (rows >= task.file.record_count)).any() for rows in found[path]):
            raise InputError(f"a delete file names a row that {path} does not have")
    return found


def positions(file: Any, content: bytes) -> dict[str, np.ndarray]:
    """Return the rows that a position delete file names, by the path of their data file."""
    if file.file_format == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
        return {vector.referenced_data_file: vector.to_vector().to_numpy() for vector in vectors}
    rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
    groups = rows.group_by("file_path").aggregate([("pos", "list")])
    pairs = zip(groups["file_path"].to_pylist(), groups["pos_list"], strict=True)
    return {path: own.values.to_numpy() for path, own in pairs}


def deleted_by_equality(metadata: Any, entries: Sequence[Any], read_keys: ReadKeys) -> Deleted:
    """Return the rows that the equality deletes among a snapshot's manifest entries remove."""
    specs = metadata.specs()
    data: dict[Any, list[Any]] = defaultdict(list)  # by partition; None stands for the whole table
    deletes = defaultdict(list)
    for entry in entries:
        file = entry.data_file
        if file.content == DataFileContent.DATA:
            data[file.spec_id, file.partition].append(entry)
            data[None].append(entry)
        elif file.content == DataFileContent.EQUALITY_DELETES:
            is_global = all(isinstance(one.transform, VoidTransform) for one in specs[file.spec_id].fields)
            partition = None if is_global else (file.spec_id, file.partition)
            deletes[partition, tuple(sorted(file.equality_ids or ()))].append(entry)
    schema = metadata.schema()
    found: Deleted = defaultdict(list)
    for (partition, ids), own in deletes.items():
        fields = [schema.find_field(number) for number in ids if number in schema.field_ids]
        for path, rows in _matches(*_may_match(data[partition], own, fields), ids, read_keys):
            found[path].append(rows)
    return found


def bounds(file: Any, field: Any) -> tuple[Any, Any] | None:
    """Return what a manifest says are a file's least and greatest value of a field, nulls and NaN aside."""
    ends = [(known or {}).get(field.field_id) for known in (file.lower_bounds, file.upper_bounds)]
    if None not in ends:
        with suppress(TypeError, ValueError, struct.error):  # not every type's bounds can be decoded
            return from_bytes(field.field_type, ends[0]), from_bytes(field.field_type, ends[1])
    return None


def _key_bounds(entry: Any, field: Any) -> tuple[Any, Any] | None:
    """Return a file's bounds only if they cover all of its values."""
    has_no_null = field.required or (entry.data_file.null_value_counts or {}).get(field.field_id) == 0
    is_float = isinstance(field.field_type, FloatType | DoubleType)
    return bounds(entry.data_file, field) if has_no_null and not is_float else None


def _may_match(data: list[Any], deletes: list[Any], fields: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return the data and delete entries that sequence numbers and bounds leave a counterpart to."""
    sequence_numbers = np.array([entry.sequence_number for entry in deletes])
    limits = []
    for field in fields:
        if all(known := [_key_bounds(entry, field) for entry in deletes]):
            limits.append((field, *np.array(known, object).T))
    touched = []
    used = np.zeros(len(deletes), bool)
    for entry in data:
        some = np.flatnonzero(sequence_numbers > (entry.sequence_number or 0))
        for field, lows, highs in limits:
            if len(some) and (ends := _key_bounds(entry, field)):
                low, high = np.array([ends], object).T
                some = some[(lows[some] <= high) & (highs[some] >= low)]
        used[some] = True
        if len(some):
            touched.append(entry)
    return touched, [deletes[at] for at in np.flatnonzero(used)]


def _matches(
    data: list[Any], deletes: list[Any], ids: tuple[int, ...], read_keys: ReadKeys
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each data file's path and its rows whose keys a later delete has."""
    if not data:
        return

    def read(entries: Sequence[Any]) -> tuple[pa.Table, np.ndarray]:
        """Return the files' keys in flat columns, and where each file's rows begin and end."""
        with ThreadPoolExecutor(_THREADS) as pool:
            tables = list(pool.map(lambda entry: read_keys(entry.data_file, ids), entries))
        keys = pa.concat_tables(tables)
        while any(map(pa.types.is_struct, keys.schema.types)):
            keys = keys.flatten()
        columns = [one.cast(getattr(one.type, "storage_type", one.type)) for one in keys.columns]
        return pa.table(columns, list(map(str, range(len(columns))))), np.cumsum([0, *map(len, tables)])

    def sequence_numbers(entries: Sequence[Any], edges: np.ndarray) -> np.ndarray:
        return np.repeat([entry.sequence_number or 0 for entry in entries], np.diff(edges))

    deleted, edges = read(deletes)
    names = deleted.schema.names
    deleted = deleted.append_column("deleted_at", [sequence_numbers(deletes, edges)])
    batches = np.cumsum([entry.data_file.record_count for entry in data]) // max(_MATCHED_ROWS, len(deleted))
    for batch in np.unique(batches):
        entries = [data[at] for at in np.flatnonzero(batches == batch)]
        keys, edges = read(entries)
        # Grouping takes null as equal to null, which a join does not.
        both = pa.concat_tables(
            [deleted, keys.append_column("row", [np.arange(len(keys))])], promote_options="default"
        )
        groups = both.group_by(names).aggregate([("deleted_at", "max"), ("row", "list")])
        groups = groups.filter(groups["deleted_at_max"].is_valid())
        rows = pc.list_flatten(groups["row_list"])
        last = groups["deleted_at_max"].take(pc.list_parent_indices(groups["row_list"]))
        deleted_at = np.zeros(len(keys), np.int64)
        deleted_at[rows.drop_null().to_numpy()] = last.filter(rows.is_valid()).to_numpy()
        dead = deleted_at > sequence_numbers(entries, edges)
        for entry, own in zip(entries, np.split(dead, edges[1:-1]), strict=True):
            yield entry.data_file.file_path, np.flatnonzero(own)
