"""Convert manifest entries to and from the JSON of format 2, which adds members to format 1.

An added member of the settings or the source is left out while it has its default. The format is
released, so nothing here may change what is read or written.
"""

import base64
from dataclasses import replace

from distindex.index.format import format1
from distindex.index.format.entries import (
    Bundle,
    IndexSettings,
    IndexSource,
    OwnFile,
    OwnSeries,
    SetAside,
    StoredObject,
)
from distindex.index.format.format1 import Record
from distindex.store.checksums import expect
from distindex.tables import SourceFile


def read_settings(record: Record) -> IndexSettings:
    across = record.get("across")
    return replace(
        format1.read_settings(record),
        across=tuple(across) if isinstance(across, list) else across,
        trees=record.get("trees", True),
        spacing=record.get("spacing"),
        warp=record.get("warp", False),
    )


def write_settings(settings: IndexSettings) -> Record:
    record = format1.write_settings(settings)
    if settings.across is not None:
        record["across"] = settings.across if isinstance(settings.across, str) else list(settings.across)
    if not settings.trees:
        record["trees"] = False
    if settings.spacing is not None:
        record["spacing"] = settings.spacing
    if settings.warp:
        record["warp"] = True
    return record


def read_source(record: Record) -> IndexSource:
    """Read a source without its files, which are stored in lists."""
    return replace(
        format1.read_source(record | {"files": []}),
        set_aside=[SetAside(path, reason) for path, reason in record.get("set_aside", [])],
        copies=record.get("copies", {}),
        snapshot=record.get("snapshot"),
    )


def write_source(source: IndexSource) -> Record:
    record = format1.write_source(replace(source, files=[]))
    del record["files"]
    added = {"set_aside": source.set_aside, "copies": source.copies, "snapshot": source.snapshot}
    return record | {name: value for name, value in added.items() if value}


def read_own(record: Record) -> OwnSeries:
    files = [
        OwnFile(name, {key: StoredObject(*one) for key, one in objects.items()}, SourceFile.from_json(file))
        for name, objects, file in record["files"]
    ]
    return OwnSeries(tuple(files), record["numbered"], tuple(record["keys"]))


def write_own(own: OwnSeries) -> Record:
    files = [[one.name, one.objects, one.file.to_json()] for one in own.files]
    return {"files": files, "numbered": own.numbered, "keys": own.keys}


def read_bundle(record: Record) -> Bundle:
    """Read a bundle of either format. One that names no format is of format 1."""
    bundle = format1.read_bundle(record)
    if "format" not in record:
        return bundle
    expect(record["format"] == 2, "a bundle is in an unknown format")
    shards = [
        replace(shard, starts=stored["starts"])
        for shard, stored in zip(bundle.shards, record["shards"], strict=True)
    ]
    id_filter = base64.b64decode(record.get("ids", ""))
    return replace(bundle, format=2, shards=shards, skipped_in=record["skipped_in"], id_filter=id_filter)


def write_bundle(bundle: Bundle) -> Record:
    record = format1.write_bundle(bundle)
    if bundle.format == 1:
        return record
    for shard, stored in zip(bundle.shards, record["shards"], strict=True):
        stored["starts"] = shard.starts
    if bundle.id_filter:
        record["ids"] = base64.b64encode(bundle.id_filter).decode()
    return {"format": 2, **record, "skipped_in": bundle.skipped_in}
