"""Convert manifest entries to and from the JSON of format 1.

It is released, so nothing here may change what is read or written.
"""

import base64
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import (
    Bundle,
    IndexSettings,
    IndexSource,
    ShardEntry,
    StoredObject,
    pack_synopsis,
    unpack_synopsis,
)
from distindex.tables import Layout, SourceFile

Record = dict[str, Any]

#: The members of each kind of record, in their stored order. Each is also a field of the entry.
_SETTINGS = ("length", "stride", "normalize", "on_bad", "transform", "leaf_size", "shard_size", "row_points")
_SHARD = ("count", "transform", "leaves", "height", "top", "span")
_BUNDLE = (
    "name",
    "inputs",
    "objects",
    "shards",
    "series",
    "dtype",
    "extremes",
    "statistics",
    "left_out",
    "skipped_rows",
)


def members(entry: object, names: Iterable[str]) -> Record:
    """Return some fields of an entry by name, in that order."""
    return {name: getattr(entry, name) for name in names}


def read_settings(record: Record) -> IndexSettings:
    return IndexSettings(Layout.from_json(record["layout"]), **{name: record[name] for name in _SETTINGS})


def write_settings(settings: IndexSettings) -> Record:
    return {"layout": settings.layout.to_json(), **members(settings, _SETTINGS)}


def read_source(record: Record) -> IndexSource:
    return IndexSource(
        location=record["location"],
        read_options=record["read_options"],
        schema=pa.ipc.read_schema(pa.py_buffer(base64.b64decode(record["schema"]))),
        files=[SourceFile.from_json(file) for file in record["files"]],
    )


def write_source(source: IndexSource) -> Record:
    def plain(value: Any) -> Any:
        """The options were checked, but may come as sets, arrays or NumPy scalars."""
        return list(value) if np.iterable(value) else str(value)

    return {
        "location": source.location,
        "read_options": json.loads(json.dumps(source.read_options, default=plain)),
        "schema": base64.b64encode(source.schema.serialize().to_pybytes()).decode(),
        "files": [file.to_json() for file in source.files],
    }


def _read_shard(record: Record) -> ShardEntry:
    fields = {name: record[name] for name in _SHARD}
    fields["top"] = pack_synopsis(record["top"]) if record["top"] else b""
    return ShardEntry(**fields)


def _write_shard(shard: ShardEntry) -> Record:
    return members(shard, _SHARD) | {"top": list(map(list, unpack_synopsis(shard.top))) if shard.top else []}


def read_bundle(record: Record) -> Bundle:
    fields = {name: record[name] for name in _BUNDLE}
    fields["objects"] = {
        name: StoredObject(size, digest) for name, (size, digest) in record["objects"].items()
    }
    fields["shards"] = [_read_shard(shard) for shard in record["shards"]]
    return Bundle(format=1, **fields)


def write_bundle(bundle: Bundle) -> Record:
    return members(bundle, _BUNDLE) | {
        "objects": {name: list(stored) for name, stored in bundle.objects.items()},
        "shards": [_write_shard(shard) for shard in bundle.shards],
    }
