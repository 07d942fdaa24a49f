"""Format 2's JSON: the members of format 1, and those that it adds.

An added member of the settings or the source is left out while it means what format 1 means without it.
"""

from dataclasses import replace

from distindex.index.format import format1
from distindex.index.format.damage import expect
from distindex.index.format.format1 import Record
from distindex.index.format.manifest import Bundle, Joined, Manifest, SetAside, Settings, Source


def read_settings(record: Record) -> Settings:
    across = record.get("across")
    return replace(
        format1.read_settings(record),
        across=tuple(across) if isinstance(across, list) else across,
        trees=record.get("trees", True),
        spacing=record.get("spacing"),
    )


def write_settings(settings: Settings) -> Record:
    record = format1.write_settings(settings)
    if settings.across is not None:
        record["across"] = settings.across if isinstance(settings.across, str) else list(settings.across)
    if not settings.trees:
        record["trees"] = False
    if settings.spacing is not None:
        record["spacing"] = settings.spacing
    return record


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
    manifest = format1.read_version(record, settings, source, [read_bundle(one) for one in record["bundles"]])
    if "joined" not in record:
        return manifest
    return replace(manifest, joined=Joined(tuple(record["joined"]["across"]), record["joined"]["signals"]))


def write_manifest(manifest: Manifest) -> Record:
    record = {
        "format": 2,
        **format1.write_version(manifest),
        "settings": write_settings(manifest.settings),
        "source": write_source(manifest.source),
        "bundles": [write_bundle(bundle) for bundle in manifest.bundles],
    }
    if manifest.joined is not None:
        record["joined"] = {"across": list(manifest.joined.across), "signals": manifest.joined.signals}
    return record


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
