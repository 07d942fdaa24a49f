"""Snapshots of Iceberg tables, whose scans are planned by PyIceberg.

The current metadata file is named by the table's catalog, by the user, or by a version hint in its folder.
PyIceberg reads through `StoreIO`, so one set of storage options serves for metadata and data.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog import load_catalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import ManifestGroupPlanner, StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform
from pyiceberg.utils.config import Config

from distindex.errors import DistindexError, InputError, NotFoundError
from distindex.store.objects import Store
from distindex.tables.lakes.credentials import store_of
from distindex.tables.lakes.snapshot import (
    DeletionVector,
    LakeColumn,
    LakeSnapshot,
    UnknownSnapshotError,
    child_fields,
    field_id,
    library_errors,
    normalized_type,
)

#: The property that carries fsspec's options through a catalog, which makes its own FileIO.
_STORAGE_OPTIONS = "distindex.storage-options"
_NUMBERED = re.compile(r"v?([0-9]+)(-.*|\.gz)?\.metadata\.json")
#: The only properties of a catalog that are recorded.
_ADDRESS_PROPERTIES = ("type", "uri", "warehouse")
_SQLITE = "sqlite:///"
_REMEDY = "pass the PyIceberg table, or its current metadata file"
_Options = Mapping[str, Any] | None


def from_table(table: Any, options: _Options) -> LakeSnapshot:
    """Return the snapshot that a PyIceberg table has loaded."""
    catalog = None
    if not isinstance(table, StaticTable):
        catalog = {"name": table.catalog.name, "table": list(table.name())}
        catalog |= _catalog_address(table.catalog.properties)
    return _snapshot(table.metadata, table.metadata_location, _file_io(options, table.io.properties), catalog)


def from_file(file: str, options: _Options, catalog: dict[str, Any] | None = None) -> LakeSnapshot:
    """Return the current snapshot of a metadata file."""
    io = _file_io(options, {})
    with library_errors(f"the Iceberg metadata file {file}", options or {}):
        metadata = FromInputFile.table_metadata(io.new_input(file))
    return _snapshot(metadata, file, io, catalog)


def from_folder(folder: Store, known: str | None = None) -> LakeSnapshot:
    """Return the latest snapshot in a metadata folder, where the file `known` was once the current one.

    Without a catalog, the newest file may belong to a failed commit. It is taken only if it is `known`, or if
    the version hint confirms it.
    """
    keys = [info.key for info in folder.list()]
    names = sorted((key for key in keys if key.endswith(".metadata.json")), key=_version_number)
    if not names:
        raise NotFoundError(f"there is no Iceberg metadata file in {folder.uri}")
    newest = [name for name in names if _version_number(name) == _version_number(names[-1])]
    confirmed = {known}
    if "version-hint.text" in keys:
        hint = folder.read("version-hint.text").decode(errors="replace").strip()
        confirmed |= {hint, f"{hint}.metadata.json"}
        if hint.isdigit():  # such a table commits by creating the next vN, and the hint may lag
            confirmed |= {
                name for name in newest if name.startswith("v") and _version_number(name) >= int(hint)
            }
    if len(newest) > 1 or newest[0] not in confirmed:
        raise UnknownSnapshotError(
            f"only its catalog knows the current snapshot of the Iceberg table in {folder.uri}; "
            f"{_REMEDY} (the newest is {newest[-1]})"
        )
    return from_file(folder.url(newest[0]), folder.options)


def latest_iceberg(location: str, record: Mapping[str, Any], options: _Options) -> LakeSnapshot:
    """Return the latest snapshot of the table that `record` describes, from its catalog if it has one."""
    if (catalog := record.get("catalog")) is None:
        folder, _, name = record["metadata"].rpartition("/")
        return from_folder(Store(folder, options), name)
    try:
        table = _load_from_catalog(catalog, options)
        if (
            str(table.metadata.table_uuid) != record["table_uuid"]
            and _store_uri(table.location()) != location
        ):
            raise UnknownSnapshotError("that name is now another table's")
    except DistindexError as error:
        raise UnknownSnapshotError(
            f"the catalog {catalog['name']!r} cannot say what {'.'.join(catalog['table'])} holds ({error}); "
            f"configure it under that name in .pyiceberg.yaml, or {_REMEDY}"
        ) from None
    return _snapshot(table.metadata, table.metadata_location, _file_io(options, table.io.properties), catalog)


def _version_number(name: str) -> int:
    return int(match[1]) if (match := _NUMBERED.fullmatch(name)) else -1


def _catalog_address(properties: Mapping[str, Any]) -> dict[str, str]:
    """Return the properties that reach a catalog again; none if they might hold a secret."""
    found = {name: str(properties[name]) for name in _ADDRESS_PROPERTIES if name in properties}
    uri = found.get("uri", "")
    if not uri or ":memory:" in uri or re.search("[@?;]", "".join(found.values())):
        return {}
    if uri.startswith(_SQLITE):
        found["uri"] = _SQLITE + os.path.abspath(uri.removeprefix(_SQLITE))
    return found


def _load_from_catalog(catalog: Mapping[str, Any], options: _Options) -> Any:
    """Load a table from its catalog: as configured under its name, or else at the recorded address."""
    configured = Config().get_catalog_config(catalog["name"])
    properties: dict[str, Any] = dict(
        configured or {name: catalog[name] for name in _ADDRESS_PROPERTIES if name in catalog}
    )
    if not properties:
        raise UnknownSnapshotError("it is not configured")
    uri = str(properties.get("uri"))
    if not configured and uri.startswith(_SQLITE) and not os.path.exists(uri.removeprefix(_SQLITE)):
        raise UnknownSnapshotError(f"{uri} is not there")
    reading = {
        "py-io-impl": f"{StoreIO.__module__}.{StoreIO.__name__}",
        _STORAGE_OPTIONS: dict(options or {}),
    }
    with library_errors("it", {"catalog": properties, **(options or {})}):
        opened = load_catalog(catalog["name"], **properties | reading | {"init_catalog_tables": "false"})
        with opened:
            return opened.load_table(tuple(catalog["table"]))


def _snapshot(metadata: Any, file: str, io: StoreIO, catalog: dict[str, Any] | None) -> LakeSnapshot:
    """Return the current snapshot of the table metadata that was read from `file`."""
    store = io.store(metadata.location)
    with library_errors(f"the Iceberg table {store.uri}", store.options):
        schema = schema_to_pyarrow(metadata.schema())
        names = _mapped_names(metadata.name_mapping() or ())
        columns = tuple(_column(field, metadata.schema(), names) for field in schema)
        planned = _plan_scan(metadata, io)
        specs = {number: _identity_partitions(spec, columns) for number, spec in metadata.specs().items()}
        used = [specs[task.file.spec_id] for task, _ in planned] or [specs[metadata.default_spec_id]]
        # A partition keeps series apart, so it must not depend on the spec that a row was written under.
        shared = [name for name in used[0] if all(name in spec for spec in used)]
        record = {
            "format": "iceberg",
            "snapshot_id": metadata.current_snapshot_id,
            "table_uuid": str(metadata.table_uuid),
            "metadata": _store_uri(file),
        } | ({"catalog": catalog} if catalog else {})
        snapshot = LakeSnapshot(store, schema, columns, shared, record)
        deletes = {one.file_path: one for task, _ in planned for one in task.delete_files}
        with ThreadPoolExecutor(8) as pool:
            positions = pool.map(lambda one: _read_delete_file(one, io), deletes.values())
            deleted = dict(zip(deletes, positions, strict=True))
        for task, entry in planned:
            data = task.file
            constants = {
                name: _scalar(data.partition[at], snapshot.schema.field(name).type)
                for name, at in specs[data.spec_id].items()
            }
            dead = _deletion_vector(data, [deleted[one.file_path] for one in task.delete_files])
            uri, origin = _store_uri(data.file_path), (record["table_uuid"], entry.snapshot_id)
            snapshot.add(uri, data.file_size_in_bytes, origin, constants, dead, data.record_count)
        return snapshot


def _plan_scan(metadata: Any, io: StoreIO) -> list[tuple[Any, Any]]:
    """Return each data file's scan task and manifest entry, oldest first."""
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


def _column(field: pa.Field, schema: Any, names: dict[int, tuple[str, ...]], depth: int = 0) -> LakeColumn:
    number = field_id(field)
    default = schema.find_field(number).initial_default
    if default is not None and depth:
        raise InputError(f"the nested field {field.name!r} has a default value, which is not supported")
    parts = tuple(_column(part, schema, names, depth + 1) for part in child_fields(field.type))
    value = None if default is None else _scalar(default, normalized_type(field.type))
    return LakeColumn(field.name, names.get(number or 0, ()), number, parts, value)


def _mapped_names(fields: Iterable[Any]) -> dict[int, tuple[str, ...]]:
    """Return, by field id, the names that columns have in files without field ids."""
    names: dict[int, tuple[str, ...]] = {}
    for field in fields:
        names |= {field.field_id: tuple(field.names)} | _mapped_names(field.fields)
    return names


def _scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    if isinstance(kind, pa.BaseExtensionType):
        stored = pa.array([getattr(value, "bytes", value)], kind.storage_type)
        return pa.ExtensionArray.from_storage(kind, stored)[0]
    return pa.scalar(value, kind)


def _identity_partitions(spec: Any, columns: Sequence[LakeColumn]) -> dict[str, int]:
    """Return the columns that a spec partitions by identity, with their positions in it."""
    names = {column.id: column.name for column in columns}
    return {
        names[field.source_id]: at
        for at, field in enumerate(spec.fields)
        if isinstance(field.transform, IdentityTransform) and field.source_id in names
    }


def _read_delete_file(file: Any, io: StoreIO) -> dict[str, np.ndarray]:
    """Return, for each data file, the rows that this position delete file or Puffin file removes."""
    content = io.store(file.file_path).read()
    if file.file_format == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
        return {vector.referenced_data_file: vector.to_vector().to_numpy() for vector in vectors}
    rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
    groups = rows.group_by("file_path").aggregate([("pos", "list")])
    pairs = zip(groups["file_path"].to_pylist(), groups["pos_list"], strict=True)
    return {path: positions.values.to_numpy() for path, positions in pairs}


def _deletion_vector(data: Any, deletes: Sequence[dict[str, np.ndarray]]) -> DeletionVector:
    parts = [one[data.file_path] for one in deletes if data.file_path in one]
    positions = np.concatenate([np.empty(0, np.int64), *parts])
    if len(positions) and not 0 <= positions.min() <= positions.max() < data.record_count:
        raise InputError(f"a delete file names a row that {data.file_path} does not have")
    return DeletionVector.at(positions)


def _file_io(options: _Options, own: Mapping[str, Any]) -> StoreIO:
    return StoreIO({**own, _STORAGE_OPTIONS: dict(options or {})})


class StoreIO(FileIO):
    """PyIceberg's FileIO on our `Store`. It reads files whole, which suits metadata and delete files."""

    def store(self, location: str) -> Store:
        return store_of(_store_uri(location), self.properties.get(_STORAGE_OPTIONS), self.properties)

    def new_input(self, location: str) -> InputFile:
        return _StoreInputFile(location, self.store(location))

    def new_output(self, location: str) -> NoReturn:
        raise InputError(f"a source is only read, so {location} cannot be written")

    def delete(self, location: Any) -> NoReturn:
        raise InputError(f"a source is only read, so {location} cannot be deleted")


def _store_uri(location: str) -> str:
    """Convert an Iceberg location, which is not percent-encoded and may be Hadoop's ``file:/path``."""
    if location.startswith("file:"):
        return "/" + location.removeprefix("file:").lstrip("/")
    return Store(location.replace("s3n://", "s3://", 1)).uri


class _StoreInputFile(InputFile):
    def __init__(self, location: str, store: Store):
        super().__init__(location)
        self._store = store

    def __len__(self) -> int:
        return len(self._store.read())

    def exists(self) -> bool:
        return self._store.info() is not None

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._store.read())
