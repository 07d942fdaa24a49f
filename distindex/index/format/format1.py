"""Convert manifest entries to and from the JSON of format 1.

It is released, so nothing here may change what is read or written.
"""

import base64
import json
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


def read_settings(record: Record) -> IndexSettings:
    return IndexSettings(
        layout=Layout.from_json(record["layout"]),
        length=record["length"],
        stride=record["stride"],
        normalize=record["normalize"],
        on_bad=record["on_bad"],
        transform=record["transform"],
        leaf_size=record["leaf_size"],
        shard_size=record["shard_size"],
        row_points=record["row_points"],
    )


def write_settings(settings: IndexSettings) -> Record:
    return {
        "layout": settings.layout.to_json(),
        "length": settings.length,
        "stride": settings.stride,
        "normalize": settings.normalize,
        "on_bad": settings.on_bad,
        "transform": settings.transform,
        "leaf_size": settings.leaf_size,
        "shard_size": settings.shard_size,
        "row_points": settings.row_points,
    }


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
    return ShardEntry(
        count=record["count"],
        transform=record["transform"],
        leaves=record["leaves"],
        height=record["height"],
        top=pack_synopsis(record["top"]) if record["top"] else b"",
        span=record["span"],
    )


def _write_shard(shard: ShardEntry) -> Record:
    return {
        "count": shard.count,
        "transform": shard.transform,
        "leaves": shard.leaves,
        "height": shard.height,
        "top": list(map(list, unpack_synopsis(shard.top))) if shard.top else [],
        "span": shard.span,
    }


def read_bundle(record: Record) -> Bundle:
    return Bundle(
        name=record["name"],
        format=1,
        inputs=record["inputs"],
        objects={name: StoredObject(size, checksum) for name, (size, checksum) in record["objects"].items()},
        shards=[_read_shard(shard) for shard in record["shards"]],
        series=record["series"],
        dtype=record["dtype"],
        extremes=record["extremes"],
        statistics=record["statistics"],
        left_out=record["left_out"],
        skipped_rows=record["skipped_rows"],
    )


def write_bundle(bundle: Bundle) -> Record:
    return {
        "name": bundle.name,
        "inputs": bundle.inputs,
        "objects": {name: [stored.size, stored.checksum] for name, stored in bundle.objects.items()},
        "shards": [_write_shard(shard) for shard in bundle.shards],
        "series": bundle.series,
        "dtype": bundle.dtype,
        "extremes": bundle.extremes,
        "statistics": bundle.statistics,
        "left_out": bundle.left_out,
        "skipped_rows": bundle.skipped_rows,
    }
