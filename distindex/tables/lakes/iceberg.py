"""Snapshots of Iceberg tables, whose scans are planned by PyIceberg.

The current metadata file is named by the table's catalog, by the user, or by a version hint in its folder.
PyIceberg reads through `StoreIO`, so one set of storage options serves for metadata and data.

A manifest never changes. So two snapshots differ only in the manifests that one of them lacks, and
`iceberg_changes` reads no others.
"""

from __future__ import annotations

import io
import os
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from math import inf
from typing import Any, NoReturn

import pyarrow as pa
from pyiceberg.catalog import load_catalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestContent, ManifestEntryStatus
from pyiceberg.schema import prune_columns
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import ManifestGroupPlanner, StaticTable
from pyiceberg.table.snapshots import ancestors_of
from pyiceberg.transforms import IdentityTransform
from pyiceberg.utils.config import Config

from distindex.errors import DistindexError, InputError, NotFoundError
from distindex.store.objects import ObjectInfo, Store
from distindex.tables.files import Commits, SourceFile
from distindex.tables.lakes.commit_order import (
    LoggedFile,
    Place,
    Rows,
    as_logged,
    place_before_log,
    places_of_added,
    read_logged,
)
from distindex.tables.lakes.credentials import store_of
from distindex.tables.lakes.iceberg_deletes import bounds, deleted_by_equality, deleted_by_position, positions
from distindex.tables.lakes.snapshot import (
    DeletionVector,
    FindIndexed,
    LakeChanges,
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
_NUMBERED = re.compile(r"(v?)([0-9]+)(-.*|\.gz)?\.metadata\.json")
#: The only properties of a catalog that are recorded.
_ADDRESS_PROPERTIES = (
    *("type", "uri", "warehouse", "client.region", "glue.region", "glue.id", "glue.endpoint"),
    *("rest.sigv4-enabled", "rest.signing-name", "rest.signing-region"),
)
_SQLITE = "sqlite:///"
_REMEDY = "pass the PyIceberg table, or its current metadata file"
_Options = Mapping[str, Any] | None
#: A table's metadata, the file that it was read from, its FileIO, and the record of its catalog.
_Loaded = tuple[Any, str, "StoreIO", dict[str, Any] | None]


def from_table(table: Any, options: _Options) -> LakeSnapshot:
    """Return the snapshot that a PyIceberg table has loaded."""
    catalog = None
    if not isinstance(table, StaticTable):
        catalog = {"name": table.catalog.name, "table": list(table.name())}
        catalog |= _catalog_address(table.catalog)
    return _snapshot(table.metadata, table.metadata_location, _file_io(options, table.io.properties), catalog)


def from_file(file: str, options: _Options, catalog: dict[str, Any] | None = None) -> LakeSnapshot:
    """Return the current snapshot of a metadata file."""
    return _snapshot(_read_metadata(file, options), file, _file_io(options, {}), catalog)


def _read_metadata(file: str, options: _Options) -> Any:
    with library_errors(f"the Iceberg metadata file {file}", options or {}):
        return FromInputFile.table_metadata(_file_io(options, {}).new_input(file))


def from_folder(folder: Store) -> LakeSnapshot:
    """Return the latest snapshot in a metadata folder."""
    return _snapshot(*_latest_in_folder(folder, None))


def _latest_in_folder(folder: Store, known: str | None) -> _Loaded:
    """Load the latest metadata in a folder, where the file `known` was once the current one.

    Without a catalog, the newest file may belong to a failed commit. It is taken only if it is `known`, or if
    the version hint confirms it.
    """
    listed = {info.key: info for info in folder.list()}
    if not (files := [info for key, info in listed.items() if key.endswith(".metadata.json")]):
        raise NotFoundError(f"there is no Iceberg metadata file in {folder.uri}")
    newest = _newest_metadata(folder, files)
    confirmed = {known}
    if "version-hint.text" in listed:
        hint = folder.read("version-hint.text").decode(errors="replace").strip()
        confirmed |= {hint, f"{hint}.metadata.json"}
        if hint.isdigit():  # such a table commits by creating the next vN, and the hint may lag
            confirmed |= {name for name in newest if _numbering(name) >= ("v", int(hint))}
    for name, metadata in newest.items():
        if name in confirmed:
            return metadata, folder.url(name), _file_io(folder.options, {}), None
    raise UnknownSnapshotError(
        f"only its catalog knows the current snapshot of the Iceberg table in {folder.uri}; "
        f"{_REMEDY} (the newest is {max(newest)})"
    )


def _newest_metadata(folder: Store, files: Sequence[ObjectInfo]) -> dict[str, Any]:
    """Return the metadata that was written last, by the name of its file. Copies of it tie.

    The highest number need not be the newest: numbers restart when a table is made again, or is registered in
    a catalog. So each file that may end a run of numbers is read, and says itself when it was written.
    """
    numbers = {info.key: _numbering(info.key) for info in files}
    counts = Counter(numbers.values())
    ends = {name for name, (style, n) in numbers.items() if n < 0 or counts[style, n] > counts[style, n + 1]}
    highest = max(number for _, number in counts)
    found = {}
    for name in sorted({*ends, max(files, key=lambda info: info.modified).key}):
        with suppress(*(() if numbers[name][1] == highest else (InputError,))):  # a failed commit's remains
            found[name] = _read_metadata(folder.url(name), folder.options)
    earlier = {(one.metadata_file, one.timestamp_ms) for each in found.values() for one in each.metadata_log}
    earlier = {(file.rpartition("/")[2], time) for file, time in earlier}
    found = {name: one for name, one in found.items() if (name, one.last_updated_ms) not in earlier}
    last = max(one.last_updated_ms for one in found.values())
    return {name: one for name, one in found.items() if one.last_updated_ms == last}


def latest_iceberg(location: str, record: Mapping[str, Any], options: _Options) -> LakeSnapshot:
    """Return the latest snapshot of the table that `record` describes, from its catalog if it has one."""
    return _snapshot(*_latest(location, record, options))


def _latest(location: str, record: Mapping[str, Any], options: _Options) -> _Loaded:
    if (catalog := record.get("catalog")) is None:
        folder, _, name = record["metadata"].rpartition("/")
        return _latest_in_folder(Store(folder, options), name)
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
    return table.metadata, table.metadata_location, _file_io(options, table.io.properties), catalog


def _numbering(name: str) -> tuple[str, int]:
    """Return how a metadata file is numbered, "v" by Hadoop or "" by a catalog, and its number or -1."""
    return (match[1], int(match[2])) if (match := _NUMBERED.fullmatch(name)) else ("", -1)


def _catalog_address(catalog: Any) -> dict[str, str]:
    """Return the properties that reach a catalog again; none if they might hold a secret."""
    found = {
        name: str(catalog.properties[name]) for name in _ADDRESS_PROPERTIES if name in catalog.properties
    }
    uri = found.get("uri", "")
    if type(catalog).__name__ == "GlueCatalog":  # it has no uri, and its client knows the region in use
        found |= {"type": "glue", "glue.region": catalog.glue.meta.region_name}
    elif not uri:
        return {}
    if ":memory:" in uri or re.search("[@?;]", "".join(found.values())):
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
        current = metadata.current_snapshot()
        tasks, entries = _plan_scan(metadata, io, current.manifests(io) if current else [])
        snapshot = _without_files((metadata, file, io, catalog), [task.file.spec_id for task in tasks])
        places = _places(metadata, io, [entries[task.file.file_path] for task in tasks])
        return _with_files(snapshot, metadata, io, tasks, entries, places)


def _without_files(loaded: _Loaded, spec_ids: Sequence[int]) -> LakeSnapshot:
    """Return the current snapshot with no files yet. `spec_ids` are the partition specs of its live ones."""
    metadata, file, io, catalog = loaded
    schema = schema_to_pyarrow(metadata.schema())
    names = _mapped_names(metadata.name_mapping() or ())
    columns = tuple(_column(field, metadata.schema(), names) for field in schema)
    numbers = dict.fromkeys(spec_ids or [metadata.default_spec_id])
    used = [_identity_partitions(metadata.specs()[number], columns) for number in numbers]
    # A partition keeps series apart, so it must not depend on the spec that a row was written under.
    shared = [name for name in used[0] if all(name in spec for spec in used)]
    record = {
        "format": "iceberg",
        "snapshot_id": metadata.current_snapshot_id,
        "table_uuid": str(metadata.table_uuid),
        "metadata": _store_uri(file),
    } | ({"catalog": catalog} if catalog else {})
    if metadata.format_version > 1:  # which has sequence numbers
        record["log"] = {"partitions": shared}
    return LakeSnapshot(io.store(metadata.location), schema, columns, shared, record)


def _with_files(
    snapshot: LakeSnapshot,
    metadata: Any,
    io: StoreIO,
    tasks: Sequence[Any],
    entries: Mapping[str, Any],
    places: Mapping[str, Place],
) -> LakeSnapshot:
    """Return a snapshot with the files of these scan tasks, less the rows that delete files remove."""
    snapshot = replace(snapshot, files=[])
    specs = {
        number: _identity_partitions(spec, snapshot.columns) for number, spec in metadata.specs().items()
    }
    by_position = deleted_by_position(tasks, lambda path: io.store(path).read())
    read_keys = partial(_read_keys, metadata, io, cache(partial(_key_columns, metadata)))
    by_equality = deleted_by_equality(metadata, list(entries.values()), read_keys)
    for data in sorted((task.file for task in tasks), key=lambda data: places[data.file_path].rank):
        path = data.file_path
        origin = snapshot.record["table_uuid"], entries[path].snapshot_id
        constants = _constants(data, specs[data.spec_id], snapshot.schema)
        dead = DeletionVector.at(*by_position[path], *by_equality.get(path, ()))
        size, rows, place = data.file_size_in_bytes, data.record_count, places[path]
        logged = as_logged(place, entries[path].sequence_number or 0)
        snapshot.add(_store_uri(path), size, origin, constants, dead, rows, place.commits, logged)
    return snapshot


def iceberg_changes(
    location: str, record: Mapping[str, Any], options: _Options, indexed: FindIndexed
) -> LakeChanges | None:
    """Return what the snapshots after the recorded one have changed, or None if all must be planned."""
    loaded = metadata, _, io, _ = _latest(location, record, options)
    store = io.store(metadata.location)
    before = metadata.snapshot_by_id(record["snapshot_id"])
    history = {one.snapshot_id for one in ancestors_of(metadata.current_snapshot(), metadata)}
    is_same_table = (str(metadata.table_uuid), store.uri) == (record["table_uuid"], location)
    if not is_same_table or record["snapshot_id"] not in history:
        return None
    # What only the recorded snapshot needed may have been cleaned up.
    with suppress(NotFoundError), library_errors(f"the Iceberg table {store.uri}", store.options):
        planner = _FilePlanner(loaded)
        now = planner.empty.record
        same_columns = record.get("column_ids", {}).items() <= now.get("column_ids", {}).items()
        if same_columns and now.get("log") == record["log"]:
            return planner.changes(before, indexed)
    return None


class _FilePlanner:
    """Plans chosen files of the current snapshot. Their sequence numbers tell which manifests to read."""

    def __init__(self, loaded: _Loaded):
        self._metadata, _, self._io, _ = loaded
        manifests = self._metadata.current_snapshot().manifests(self._io)
        live = [one for one in manifests if one.has_added_files() or one.has_existing_files()]
        self._data = [one for one in live if one.content == ManifestContent.DATA]
        self._deletes = [one for one in live if one.content != ManifestContent.DATA]
        self.empty = _without_files(loaded, [one.partition_spec_id for one in self._data])

    def _path(self, name: str) -> str:
        return self.empty.path_of(_store_uri(name))

    def _plan(self, numbers: Mapping[str, int]) -> tuple[list[Any], dict[str, Any]]:
        """Plan some live files, given their sequence numbers by path."""
        ordered = [*sorted(numbers.values()), inf]
        likely = [
            one
            for one in self._data
            if ordered[bisect_left(ordered, one.min_sequence_number or 0)] <= (one.sequence_number or 0)
        ]
        for manifests in (likely, self._data):  # a writer may have misstated a manifest's range
            chosen = manifests and manifests + self._deletes
            tasks, entries = _plan_scan(
                self._metadata, self._io, chosen, lambda name: self._path(name) in numbers
            )
            if len(tasks) == len(numbers):
                return tasks, entries
        raise InputError(f"the manifests of {self.empty.store.uri} lack a file, or list one twice")

    def _entries(self, manifests: Sequence[Any], others: Sequence[Any]) -> dict[tuple[str, int], Any]:
        """Return the live entries of the manifests that `others` lacks, by file and by who added that."""
        shared = {one.manifest_path for one in others}
        own = [one for one in manifests if one.manifest_path not in shared]
        with ThreadPoolExecutor(8) as pool:
            read = chain.from_iterable(pool.map(lambda one: one.fetch_manifest_entry(self._io), own))
            return {(entry.data_file.file_path, entry.snapshot_id): entry for entry in read}

    def changes(self, before: Any, indexed: FindIndexed) -> LakeChanges | None:
        """Compare it with an indexed snapshot. Return None if they differ in an equality delete."""
        earlier, now = before.manifests(self._io), self._data + self._deletes
        old, new = self._entries(earlier, now), self._entries(now, earlier)
        added, removed, thinned = {}, set(), set()
        for key in old.keys() ^ new.keys():
            file = (new[key] if key in new else old[key]).data_file
            if file.content == DataFileContent.EQUALITY_DELETES:  # it names no file
                return None
            _check_format(file)
            if file.content != DataFileContent.DATA:
                thinned |= set(map(self._path, positions(file, self._io.store(file.file_path).read())))
            elif key in new:
                added[self._path(file.file_path)] = new[key]
            else:
                removed.add(self._path(file.file_path))
        known = {file.path: file for file in indexed({*added, *removed, *thinned})}
        numbers = {path: read_logged(known[path], "")[1] for path in (thinned - removed) & known.keys()}
        tasks, entries = self._plan(numbers | {path: one.sequence_number or 0 for path, one in added.items()})
        names = ((name, self._path(name)) for name in {*entries, *(name for name, _ in old)})
        places = {name: read_logged(known[path], name)[0] for name, path in names if path in known}
        live = [entries[task.file.file_path] for task in tasks]
        places = _places(self._metadata, self._io, live, before.sequence_number or 0, places)
        snapshot = _with_files(self.empty, self._metadata, self._io, tasks, entries, places)
        return LakeChanges(snapshot, set(known), self.select)

    def select(self, files: Sequence[SourceFile]) -> LakeSnapshot:
        by_path = {file.path: file for file in files}
        store = self.empty.store
        with library_errors(f"the Iceberg table {store.uri}", store.options):
            tasks, entries = self._plan({file.path: read_logged(file, "")[1] for file in files})
            names = (task.file.file_path for task in tasks)
            places = {name: read_logged(by_path[self._path(name)], name)[0] for name in names}
            return _with_files(self.empty, self._metadata, self._io, tasks, entries, places)


def _plan_scan(
    metadata: Any, io: StoreIO, manifests: Sequence[Any], is_wanted: Callable[[str], bool] = bool
) -> tuple[list[Any], dict[str, Any]]:
    """Return each wanted data file's scan task, and the manifest entries of those and of delete files."""
    entries = {}

    def note(entry: Any) -> bool:
        file = entry.data_file
        if file.content == DataFileContent.DATA and not is_wanted(file.file_path):
            return False
        entries[file.file_path] = entry
        if file.content == DataFileContent.EQUALITY_DELETES:
            return False  # PyIceberg refuses to plan these
        _check_format(file)
        return True

    return list(ManifestGroupPlanner(metadata, io).plan_files(manifests, note)) if manifests else [], entries


def _check_format(file: Any) -> None:
    if file.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
        raise InputError(
            f"{file.file_path} is an {file.file_format.name} file; only Parquet files can be read"
        )


def _places(
    metadata: Any,
    io: StoreIO,
    live: Sequence[Any],
    since: float = -inf,
    known: Mapping[str, Place] | None = None,
) -> dict[str, Place]:
    """Return the place of each live entry's file, by path.

    Sequence numbers order the files that were appended, so only the snapshots that may have rewritten files
    are read. The first version of the format has no such numbers, and all its snapshots are read. Those
    up to the number `since` are not, if the places that they gave are `known`.
    """
    newest = max((entry.file_sequence_number or entry.sequence_number or 0 for entry in live), default=0)
    history = [one for one in metadata.snapshots if (one.sequence_number or 0) <= newest]
    history.sort(key=lambda one: (one.sequence_number or 0, one.timestamp_ms))
    numbers = {one.snapshot_id: one.sequence_number or at for at, one in enumerate(history, -len(history))}
    appends = {one.sequence_number for one in history if one.sequence_number and not _may_rewrite(one)}
    rewrites = [one for one in history if one.sequence_number not in appends]
    rewrites = [one for one in rewrites if (one.sequence_number or 0) > since]
    places = dict(known or {})

    def place(entry: Any) -> Place:
        path, number = entry.data_file.file_path, entry.sequence_number or -len(history) - 1
        if (entry.file_sequence_number or number) in appends:
            return Place((number, 0, path), Commits(number, number))
        return places.get(path) or place_before_log(number, 0, path)

    with ThreadPoolExecutor(8) as pool:
        for one, changes in zip(rewrites, pool.map(partial(_changes, io), rewrites), strict=True):
            adds = [entry.data_file for entry in changes if entry.status == ManifestEntryStatus.ADDED]
            removes = [entry for entry in changes if entry.status == ManifestEntryStatus.DELETED]
            rows = _rows_of(one, adds, [entry.data_file for entry in removes], metadata.schema())
            removed = {_logged(entry.data_file): place(entry) for entry in removes}
            added = dict.fromkeys(map(_logged, adds), 0)
            places |= places_of_added(numbers[one.snapshot_id], rows, added, removed)
    return {entry.data_file.file_path: place(entry) for entry in live}


def _may_rewrite(snapshot: Any) -> bool:
    """Return False if a snapshot's summary shows that it did not both add and remove data files."""
    summary = snapshot.summary
    if summary is None or summary.operation.value in ("append", "delete"):
        return summary is None
    return bool(summary["deleted-data-files"] or not summary["added-data-files"])


def _changes(io: StoreIO, snapshot: Any) -> list[Any]:
    """Return the entries of the data files that a snapshot added or removed, if its manifests remain."""
    with suppress(NotFoundError):
        return [
            entry
            for manifest in snapshot.manifests(io)
            if (manifest.content, manifest.added_snapshot_id) == (ManifestContent.DATA, snapshot.snapshot_id)
            for entry in manifest.fetch_manifest_entry(io, discard_deleted=False)
            if entry.snapshot_id == snapshot.snapshot_id
        ]
    return []


def _rows_of(snapshot: Any, added: Sequence[Any], removed: Sequence[Any], schema: Any) -> Rows:
    """Tell what the files that a snapshot added hold.

    A delete that copies the other rows is logged as an overwrite, like an update. It is told by leaving fewer
    rows, and no value outside the bounds of the files that it removed.
    """
    summary = snapshot.summary
    if summary is not None and summary.operation.value == "replace":
        return "copied"
    if summary is not None and summary["replace-partitions"] == "true":
        return "new"
    if sum(file.record_count for file in added) >= sum(file.record_count for file in removed):
        return "both"
    for field in schema.fields:
        old, new = ([*filter(None, (bounds(file, field) for file in files))] for files in (removed, added))
        if old and new:
            (lows, highs), (new_lows, new_highs) = zip(*old, strict=True), zip(*new, strict=True)
            if min(new_lows) < min(lows) or max(new_highs) > max(highs):
                return "both"
    return "copied"


def _logged(file: Any) -> LoggedFile:
    return LoggedFile(file.file_path, file.spec_id, file.partition)


def _key_columns(metadata: Any, ids: tuple[int, ...]) -> tuple[pa.Schema, tuple[LakeColumn, ...]]:
    """Return the columns that an equality delete compares, which the table may since have dropped."""
    for schema in sorted(metadata.schemas, key=lambda one: -one.schema_id):
        if ids and set(ids) <= schema.field_ids:
            fields = schema_to_pyarrow(prune_columns(schema, set(ids), select_full_types=False))
            names = _mapped_names(metadata.name_mapping() or ())
            return fields, tuple(_column(field, schema, names) for field in fields)
    raise InputError(f"an equality delete compares the fields {list(ids)}, which no schema of the table has")


def _read_keys(metadata: Any, io: StoreIO, key_columns: Any, file: Any, ids: tuple[int, ...]) -> pa.Table:
    """Read the fields `ids` from every row of a data file or an equality delete file."""
    _check_format(file)
    schema, columns = key_columns(ids)
    is_data = file.content == DataFileContent.DATA
    if not is_data:  # it has the table's names, should it lack field ids
        columns = tuple(replace(one, stored_as=(one.name, *one.stored_as)) for one in columns)
    keys = LakeSnapshot(io.store(metadata.location), schema, columns, (), {})
    spec = _identity_partitions(metadata.specs()[file.spec_id], columns)
    constants = _constants(file, spec, keys.schema)
    keys.add(_store_uri(file.file_path), file.file_size_in_bytes, (), constants, DeletionVector(), None)
    return keys.files[0].read_whole(every_column=not is_data)


def _constants(file: Any, spec: Mapping[str, int], schema: pa.Schema) -> dict[str, pa.Scalar]:
    return {name: _scalar(file.partition[at], schema.field(name).type) for name, at in spec.items()}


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


def _file_io(options: _Options, own: Mapping[str, Any]) -> StoreIO:
    return StoreIO({**own, _STORAGE_OPTIONS: dict(options or {})})


class StoreIO(FileIO):
    """PyIceberg's FileIO on our `Store`. It reads files whole, which suits metadata and delete files."""

    def store(self, location: str) -> Store:
        # The properties include the table's own, among which a bare "key" or "region" is no setting.
        own = {name: value for name, value in self.properties.items() if "." in name}
        return store_of(_store_uri(location), own.pop(_STORAGE_OPTIONS, None), own)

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
