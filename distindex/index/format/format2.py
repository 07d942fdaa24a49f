"""Format 2's JSON: the members of format 1, and those that it adds.

An added member of the settings or the source is left out while it means what format 1 means without it.
"""

from dataclasses import replace

from distindex.index.format import format1
from distindex.index.format.damage import expect
from distindex.index.format.format1 import Record
from distindex.index.format.manifest import Bundle, Manifest, SetAside, Settings, Source


def read_settings(record: Record) -> Settings:
    return format1.read_settings(record)


def write_settings(settings: Settings) -> Record:
    return format1.write_settings(settings)


def read_source(record: Record) -> Source:
    set_aside = [SetAside(path, reason) for path, reason in record.get("set_aside", [])]
    return replace(format1.read_source(record), set_aside=set_aside, copies=record.get("copies", {}))


def write_source(source: Source) -> Record:
    record = format1.write_source(source)
    if source.set_aside:
        record["set_aside"] = [[file.path, file.reason] for file in source.set_aside]
    if source.copies:
        record["copies"] = source.copies
    return record


def read_bundle(record: Record) -> Bundle:
    """A bundle of either format. One that names none is of format 1."""
    bundle = format1.read_bundle(record)
    if "format" not in record:
        return bundle
    expect(record["format"] == 2, "a bundle is in an unknown format")
    shards = [
        replace(shard, starts=stored["starts"])
        for shard, stored in zip(bundle.shards, record["shards"], strict=True)
    ]
    return replace(bundle, format=2, shards=shards, skipped_in=record["skipped_in"])


def write_bundle(bundle: Bundle) -> Record:
    record = format1.write_bundle(bundle)
    if bundle.format == 1:
        return record
    for shard, stored in zip(bundle.shards, record["shards"], strict=True):
        stored["starts"] = shard.starts
    return {"format": 2, **record, "skipped_in": bundle.skipped_in}


def read_manifest(record: Record) -> Manifest:
    settings = read_settings(record["settings"])
    source = read_source(record["source"])
    return format1.read_version(record, settings, source, [read_bundle(one) for one in record["bundles"]])


def write_manifest(manifest: Manifest) -> Record:
    return {
        "format": 2,
        **format1.write_version(manifest),
        "settings": write_settings(manifest.settings),
        "source": write_source(manifest.source),
        "bundles": [write_bundle(bundle) for bundle in manifest.bundles],
    }


def is_needed(manifest: Manifest) -> bool:
    """Whether format 1 would lose or misstate any of a manifest."""
    layout = manifest.settings.layout
    return (
        any(bundle.format > 1 for bundle in manifest.bundles)
        or layout.kind not in format1.LAYOUT_KINDS
        or layout.to_json().keys() != format1.LAYOUT_MEMBERS
        or write_settings(manifest.settings) != format1.write_settings(manifest.settings)
        or write_source(manifest.source) != format1.write_source(manifest.source)
    )
