"""Snapshots of Delta tables, whose log is read by deltalake."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, NotFoundError, require
from distindex.store.objects import Store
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
    actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    details = actions.select([name for name in actions.schema.names if name != "partition"]).to_pylist()
    vectors = _deletion_vectors(table) if any(action.get("deletion_vector") for action in details) else {}
    values = {
        name: actions["partition"].combine_chunks().field(name).cast(snapshot.schema.field(name).type)
        for name in metadata.partition_columns
    }
    root = _store_uri(table.table_uri)  # with links followed, which the store's is not
    for at, action in enumerate(details):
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
        snapshot.add(uri, action["size_bytes"], origin, constants, dead, action.get("num_records"))
    return snapshot
