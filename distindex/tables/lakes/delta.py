"""Snapshots of Delta tables, whose log is read by deltalake.

That library does not tell which commit added a file, so the commits are also read here, for their order.
Nor can it read only the commits after some version, which is all that a refresh needs. So a snapshot records
the table's schema and the checksum of its commit, and `delta_changes` goes on from there by itself.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.errors import InputError, NotFoundError, require
from distindex.store.checksums import hex_checksum
from distindex.store.objects import ObjectInfo, Ranges, Store
from distindex.tables.files import SourceFile
from distindex.tables.lakes.commit_order import (
    LoggedFile,
    Place,
    Rows,
    as_logged,
    place_before_log,
    places_of_added,
    read_logged,
)
from distindex.tables.lakes.credentials import delta_options, store_of
from distindex.tables.lakes.delta_vectors import read_vector
from distindex.tables.lakes.snapshot import (
    DeletionVector,
    FindIndexed,
    LakeChanges,
    LakeColumn,
    LakeSnapshot,
    child_fields,
    library_errors,
)
from distindex.tables.names import listed
from distindex.tables.partitions import partition_values

#: The reader features that are honoured here, or that concern only the log.
_FEATURES = frozenset(
    {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"}
    | {"v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview"}
)
_CHECKPOINT = re.compile(r"_delta_log/([0-9]{20})\.checkpoint.*\.parquet")
_COMMITS_AT_ONCE = 256
_THREADS = 16
_Actions = list[dict[str, Any]]


def latest_delta(store: Store) -> LakeSnapshot:
    """Return the latest snapshot of the Delta table in this folder."""
    deltalake = require("deltalake", "delta")
    protocol = "gs" if store.protocol == "gcs" else store.protocol
    uri = Path(store.root).as_uri() if store.is_local else f"{protocol}://{quote(store.root, '/@:=')}"
    what = f"the Delta table {store.uri}"
    with library_errors(what, store.options):
        options = delta_options(store)
    with library_errors(what, options):
        try:
            table = deltalake.DeltaTable(uri, storage_options=options or None)
        except deltalake.exceptions.TableNotFoundError:
            raise NotFoundError(f"there is no Delta table at {store.uri}: its log has no commit") from None
        return _snapshot(table, store)


def delta_snapshot(table: Any, options: Mapping[str, Any] | None) -> LakeSnapshot:
    """Return the snapshot of the version that a DeltaTable has loaded."""
    own = getattr(table, "_storage_options", None) or {}
    store = store_of(_store_uri(table.table_uri), options, own)
    with library_errors(f"the Delta table {store.uri}", own):
        return _snapshot(table, store)


def _store_uri(uri: str) -> str:
    return Store(re.sub("^file:/+", "/", unquote(uri))).uri


def _commit_key(version: int) -> str:
    return f"_delta_log/{version:020d}.json"


def _read(store: Store, key: str) -> bytes | None:
    with suppress(NotFoundError):
        return store.read(key)
    return None


def _is_absolute(path: str) -> bool:
    return "://" in path or path.startswith(("/", "file:/"))


def _column(field: pa.Field, mode: str) -> LakeColumn:
    """Describe a column under the table's column mapping `mode`: "none", "name" or "id"."""
    notes = (field.metadata or {}) if mode != "none" else {}
    stored_as = notes.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
    number = notes.get(b"delta.columnMapping.id") if mode == "id" else None
    parts = tuple(_column(part, mode) for part in child_fields(field.type))
    return LakeColumn(field.name, (stored_as,), None if number is None else int(number), parts)


def _deletion_vectors(table: Any) -> dict[str, DeletionVector]:
    """Return the deletion vector of each file that has one, by the file's URI."""
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            found[_store_uri(uri)] = DeletionVector.at(
                np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            )
    return found


def _snapshot(table: Any, store: Store) -> LakeSnapshot:
    """List a table's files from its add actions, oldest first. Refuse unknown reader features."""
    features = {str(name) for name in table.protocol().reader_features or ()}
    if unknown := sorted(features - _FEATURES):
        raise InputError(
            f"the Delta table {store.uri} needs the reader feature {listed(unknown)}, which is unsupported; "
            "export its rows to plain Parquet"
        )
    metadata = table.metadata()
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    schema = pa.schema(table.schema().to_arrow())
    columns = tuple(_column(field, mode) for field in schema)
    record = {"format": "delta", "version": table.version()}
    snapshot = LakeSnapshot(store, schema, columns, metadata.partition_columns, record)
    commit = _read(store, _commit_key(table.version()))
    if commit is not None and snapshot.partition_columns == metadata.partition_columns:
        snapshot.record["log"] = {
            "commit": hex_checksum(commit),
            "id": metadata.id,
            "mode": mode,
            "schema": base64.b64encode(schema.serialize()).decode(),
            "partitions": metadata.partition_columns,
        }
    actions = pa.table(table.get_add_actions())
    if not len(actions):
        return snapshot
    actions = actions.drop_columns(
        [name for name in ("min", "max", "null_count") if name in actions.schema.names]
    )
    details = actions.select([name for name in actions.schema.names if name != "partition"]).to_pylist()
    vectors = _deletion_vectors(table) if any(action.get("deletion_vector") for action in details) else {}
    values = {
        name: actions["partition"].combine_chunks().field(name).cast(snapshot.schema.field(name).type)
        for name in metadata.partition_columns
    }
    root = _store_uri(table.table_uri)  # with links followed, which the store's is not
    places = _places(store, table.version(), {one["path"]: one["modification_time"] for one in details})
    for at, action in sorted(enumerate(details), key=lambda pair: places[pair[1]["path"]].rank):
        path = action["path"]
        if _is_absolute(path):
            uri = known_as = _store_uri(path)
        else:
            uri, known_as = store.url(unquote(path)), f"{root}/{unquote(path)}"
        dead = vectors.get(known_as, DeletionVector())
        if dead.count != (action.get("deletion_vector") or {}).get("cardinality", 0):
            raise InputError(f"the deletion vector of {uri} does not hold the rows that the table's log says")
        constants = {name: column[at] for name, column in values.items()}
        origin = metadata.id, action["modification_time"]
        rows = action.get("num_records")
        logged = as_logged(places[path], [action["modification_time"], rows, action.get("deletion_vector")])
        snapshot.add(uri, action["size_bytes"], origin, constants, dead, rows, places[path].commits, logged)
    return snapshot


class _CannotTellError(Exception):
    """The new commits are not enough to know the table by."""


def delta_changes(store: Store, record: Mapping[str, Any], indexed: FindIndexed) -> LakeChanges | None:
    """Return what the commits after the recorded one have changed, or None if the whole log must be read."""
    # Whatever is amiss in a commit, the library is left to read it and to say so.
    with suppress(
        _CannotTellError, InputError, NotFoundError, ValueError, LookupError, TypeError, pa.ArrowException
    ):
        return _Follower(store, record).changes(indexed)
    return None


class _Follower:
    """Follows a table from a recorded version, while its schema and its protocol stay as they were."""

    def __init__(self, store: Store, record: Mapping[str, Any]):
        self._store = store
        self._log = record["log"]
        self._first = record["version"] + 1
        commits = self._later_commits()
        version = record["version"] + len(commits)
        # A log is cleaned from its start. So if the recorded commit is there now, no later one was gone.
        recorded = store.read(_commit_key(record["version"]))
        checkpoint = json.loads(_read(store, "_delta_log/_last_checkpoint") or "{}").get("version", 0)
        if hex_checksum(recorded) != self._log["commit"] or checkpoint > version:
            raise _CannotTellError
        self._commits = list(map(_actions, commits))
        log = self._log | {"commit": hex_checksum([recorded, *commits][-1])}
        self._record = {**record, "version": version, "log": log}
        self._schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(log["schema"])))
        self._columns = tuple(_column(field, log["mode"]) for field in self._schema)

    def _later_commits(self) -> list[bytes]:
        """Read the commits by their numbers, since a listing would go through all the older ones."""
        found: list[bytes] = []
        with ThreadPoolExecutor(1 if self._store.is_local else _THREADS) as threads:
            while True:
                first = self._first + len(found)
                keys = map(_commit_key, range(first, first + min(len(found) + 1, _THREADS)))
                for commit in threads.map(lambda key: _read(self._store, key), keys):
                    if commit is None:
                        return found
                    found.append(commit)

    def _empty(self) -> LakeSnapshot:
        return LakeSnapshot(self._store, self._schema, self._columns, self._log["partitions"], self._record)

    def _add(
        self, to: LakeSnapshot, path: str, size: int, texts: Mapping[str, Any], place: Place, entry: Any
    ) -> None:
        """Add a file, given its partition values as text, by column."""
        time, rows, vector = entry
        uri = path if _is_absolute(path) else self._store.url(path)
        constants = {
            name: _constant(texts[name], to.schema.field(name).type) for name in to.partition_columns
        }
        dead = read_vector(self._store, vector, _store_uri) if vector else DeletionVector()
        to.add(
            uri, size, (self._log["id"], time), constants, dead, rows, place.commits, as_logged(place, entry)
        )

    def changes(self, indexed: FindIndexed) -> LakeChanges:
        new = self._empty()
        actions = [action for commit in self._commits for action in commit]
        named = {one[kind]["path"] for one in actions for kind in ("add", "remove") if one.get(kind)}
        if any(one.get("metaData") or one.get("protocol") for one in actions) or any(
            map(_is_absolute, named)
        ):
            raise _CannotTellError
        known = indexed(map(unquote, named))
        places = {file.path: read_logged(file, file.path)[0] for file in known}
        live: dict[str, Any] = {}

        def place(path: str) -> Place:
            if path not in places:
                raise _CannotTellError
            return places[path]

        for number, commit in enumerate(self._commits, self._first):
            adds, removes = _replay(number, commit, places, place, True)
            for path in removes:
                live.pop(path, None)
            live |= adds
        stored_as = {column.name: column.stored_as[0] for column in self._columns}
        for path in sorted(live, key=lambda path: place(path).rank):  # one that a restore adds has no place
            add = live[path]
            texts = {name: add["partitionValues"][stored_as[name]] for name in new.partition_columns}
            rows = json.loads(add.get("stats") or "{}").get("numRecords")
            entry = [add["modificationTime"], rows, add.get("deletionVector")]
            self._add(new, path, add["size"], texts, places[path], entry)
        return LakeChanges(new, {file.path for file in known}, self.select)

    def select(self, files: Iterable[SourceFile]) -> LakeSnapshot:
        snapshot = self._empty()
        logged = [(*read_logged(file, file.path), file) for file in files]
        for place, entry, file in sorted(logged, key=lambda one: one[0].rank):
            self._add(snapshot, file.path, file.size, partition_values(file.partition), place, entry)
        return snapshot


def _constant(text: str | None, kind: pa.DataType) -> pa.Scalar:
    """Convert a partition value. An empty one is null, and a time that names no zone is in UTC."""
    value = pa.scalar(text or None, pa.string())
    if text and pa.types.is_timestamp(kind) and not text.endswith("Z"):
        value = value.cast(pa.timestamp(kind.unit))
    return value.cast(kind)


def _places(store: Store, version: int, live: Mapping[str, int]) -> dict[str, Place]:
    """Replay the commits that the log still has, and return the place of each live file.

    `live` has their modification times by path. Those only order the files that the commits do not.
    """
    log = {info.key: info for info in store.list("_delta_log")}
    kept: list[ObjectInfo] = []
    while stored := log.get(_commit_key(version - len(kept))):
        kept.append(stored)
    expired = version - len(kept)  # the last commit that is gone
    times = {unquote(path): time for path, time in live.items()}
    earlier_times = cache(lambda: _checkpoint_times(store, list(log), expired))
    places: dict[str, Place] = {}

    def place(path: str) -> Place:
        if path in places:
            return places[path]
        return place_before_log(expired, times[path] if path in times else earlier_times().get(path, 0), path)

    for commit, actions in enumerate(_read_commits(store, kept[::-1]), expired + 1):
        _replay(commit, actions, places, place, expired >= 0)
    return {path: place(unquote(path)) for path in live}


def _replay(
    commit: int, actions: _Actions, places: dict[str, Place], place: Callable[[str], Place], is_partial: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give `places` those of the files that a commit adds, and return its adds and its removes by path.

    `place` finds that of any file. The replay `is_partial` if it did not begin with the table's first commit.
    """
    adds, removes = (
        {unquote(one[kind]["path"]): one[kind] for one in actions if one.get(kind)}
        for kind in ("add", "remove")
    )
    info: dict[str, Any] = next((one["commitInfo"] for one in actions if one.get("commitInfo")), {})
    rows = _rows_of(info, list(adds.values()))
    # A file is added again with each new deletion vector, with new statistics, and by a restore.
    are_old = is_partial and ((rows == "copied" and not removes) or info.get("operation") == "RESTORE")
    added = {
        _logged(path, add): add["modificationTime"]
        for path, add in adds.items()
        if not (are_old or path in places or path in removes)
    }
    removed = {_logged(path, one): place(path) for path, one in removes.items() if path not in adds}
    places |= places_of_added(commit, rows, added, removed)
    return adds, removes


def _actions(commit: bytes) -> _Actions:
    return [json.loads(line) for line in commit.splitlines() if line.strip()]


def _read_commits(store: Store, commits: Sequence[ObjectInfo]) -> Iterator[_Actions]:
    """Yield the actions of each commit."""
    for at in range(0, len(commits), _COMMITS_AT_ONCE):
        some = commits[at : at + _COMMITS_AT_ONCE]
        read = iter(store.read_ranges([Ranges(info.key, [0], [info.size]) for info in some if info.size]))
        for info in some:
            yield _actions(next(read) if info.size else b"")


def _checkpoint_times(store: Store, keys: Sequence[str], expired: int) -> dict[str, int]:
    """Return the modification times in the checkpoint that stands for the commits up to `expired`."""
    versions = {key: int(match[1]) for key in keys if (match := _CHECKPOINT.fullmatch(key))}
    oldest = min((one for one in versions.values() if one >= expired >= 0), default=None)
    times: dict[str, int] = {}
    for key in (key for key in versions if versions[key] == oldest):
        table = pq.ParquetFile(pa.BufferReader(store.read(key))).read(["add.path", "add.modificationTime"])
        adds = filter(None, (row.get("add") for row in table.to_pylist()))
        times |= {unquote(add["path"]): add["modificationTime"] for add in adds}
    return times


def _rows_of(info: Mapping[str, Any], adds: Sequence[Mapping[str, Any]]) -> Rows:
    """Tell what a commit's files hold. The protocol defines ``dataChange``; `info` is as writers fill it."""
    if info.get("operation") == "DELETE" or not any(add["dataChange"] for add in adds):
        return "copied"
    parameters = info.get("operationParameters") or {}
    replaces = re.match("WRITE|CREATE|REPLACE|STREAMING", str(info.get("operation")))
    return "new" if replaces and parameters.get("predicate") in (None, "[]") else "both"


def _logged(path: str, action: Mapping[str, Any]) -> LoggedFile:
    """Describe the file of an action. A remove need not say which partition it was in."""
    values = action.get("partitionValues") or {}
    names = tuple(sorted(values))
    return LoggedFile(path, names, tuple(values[name] or None for name in names))
