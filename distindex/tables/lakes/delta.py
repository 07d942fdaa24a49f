"""Snapshots of Delta tables, whose log is read by deltalake.

That library does not tell which commit added a file, so the commits are also read here, for their order.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.errors import InputError, NotFoundError, require
from distindex.store.objects import ObjectInfo, Ranges, Store
from distindex.tables.lakes.commit_order import LoggedFile, Place, Rows, place_before_log, places_of_added
from distindex.tables.lakes.credentials import delta_options, store_of
from distindex.tables.lakes.snapshot import (
    DeletionVector,
    LakeColumn,
    LakeSnapshot,
    child_fields,
    library_errors,
)
from distindex.tables.names import listed

#: The reader features that are honoured here, or that concern only the log.
_FEATURES = frozenset(
    {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"}
    | {"v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview"}
)
_CHECKPOINT = re.compile(r"_delta_log/([0-9]{20})\.checkpoint.*\.parquet")
_COMMITS_AT_ONCE = 256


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
        if "://" in path or path.startswith(("/", "file:/")):
            uri = known_as = _store_uri(path)
        else:
            uri, known_as = store.url(unquote(path)), f"{root}/{unquote(path)}"
        dead = vectors.get(known_as, DeletionVector())
        if dead.count != (action.get("deletion_vector") or {}).get("cardinality", 0):
            raise InputError(f"the deletion vector of {uri} does not hold the rows that the table's log says")
        constants = {name: column[at] for name, column in values.items()}
        origin = metadata.id, action["modification_time"]
        rows = action.get("num_records")
        snapshot.add(uri, action["size_bytes"], origin, constants, dead, rows, places[path].commits)
    return snapshot


def _places(store: Store, version: int, live: Mapping[str, int]) -> dict[str, Place]:
    """Replay the commits that the log still has, and return the place of each live file.

    `live` has their modification times by path. Those only order the files that the commits do not.
    """
    log = {info.key: info for info in store.list("_delta_log")}
    kept: list[ObjectInfo] = []
    while stored := log.get(f"_delta_log/{version - len(kept):020d}.json"):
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
        adds, removes = (
            {unquote(one[kind]["path"]): one[kind] for one in actions if one.get(kind)}
            for kind in ("add", "remove")
        )
        info: dict[str, Any] = next((one["commitInfo"] for one in actions if one.get("commitInfo")), {})
        rows = _rows_of(info, list(adds.values()))
        # A file is added again with each new deletion vector, with new statistics, and by a restore.
        are_old = expired >= 0 and ((rows == "copied" and not removes) or info.get("operation") == "RESTORE")
        added = {
            _logged(path, add): add["modificationTime"]
            for path, add in adds.items()
            if not (are_old or path in places or path in removes)
        }
        removed = {_logged(path, one): place(path) for path, one in removes.items() if path not in adds}
        places |= places_of_added(commit, rows, added, removed)
    return {path: place(unquote(path)) for path in live}


def _read_commits(store: Store, commits: Sequence[ObjectInfo]) -> Iterator[list[dict[str, Any]]]:
    """Yield the actions of each commit."""
    for at in range(0, len(commits), _COMMITS_AT_ONCE):
        some = commits[at : at + _COMMITS_AT_ONCE]
        read = iter(store.read_ranges([Ranges(info.key, [0], [info.size]) for info in some if info.size]))
        for info in some:
            yield [
                json.loads(line) for line in (next(read) if info.size else b"").splitlines() if line.strip()
            ]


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
