"""A version's *root*: the object under versions/, which is never deleted.

In format 1 it is the whole manifest. In format 2 it points to the rest, and holds nothing of the user's.
"""

import re
from datetime import datetime
from typing import NamedTuple

from distindex.index.format import format1
from distindex.index.format.damage import decoding, expect
from distindex.index.format.entries import BUNDLE_NAME
from distindex.index.format.entry_checks import check_bundle, check_pointer, check_settings, check_source
from distindex.index.format.format1 import Record
from distindex.index.format.list_kinds import Unlisted
from distindex.index.format.lists import Pointer
from distindex.index.format.manifest import Manifest
from distindex.index.format.tops import joined_tops
from distindex.limits import whole_number

NEWEST_FORMAT = 2
CONTENTS = "contents.json"


class Root(NamedTuple):
    version: int
    format: int
    operation: str
    generation: int
    expired_below: int
    condemned: list[str]
    created: str
    count: int  # type: ignore[assignment]
    shards: int
    contents: Pointer | Manifest | None  # None if an erasure took them out of a root of format 1


#: The first fields of a root, which its `Manifest` has too.
STANDING = Root._fields[: Root._fields.index("count")]


def check_manifest(manifest: Manifest) -> None:
    """What must hold between a version's parts, which have each been checked."""
    shards = manifest.shards
    expect((manifest.joined is None) == (manifest.settings.across is None), "its settings conflict")
    if manifest.joined is not None:
        expect(set(map(type, manifest.joined.across)) <= {str}, "what its signals run across is malformed")
        whole_number(
            "its signals", manifest.joined.signals, 0, whole_number("its parts", manifest.joined.parts, 0)
        )
    expect(len(set(shards.names)) == len(shards.names), "it lists a bundle twice")
    expect(manifest.folders.isdisjoint(manifest.condemned), "it condemns a folder of its own")


def _format_1(record: Record) -> Manifest:
    settings = format1.read_settings(record["settings"])
    source = format1.read_source(record["source"])
    bundles = [format1.read_bundle(bundle) for bundle in record["bundles"]]
    check_settings(settings)
    check_source(source)
    for bundle in bundles:
        check_bundle(bundle, settings)
    standing = {name: record[name] for name in STANDING}
    manifest = Manifest(settings=settings, source=source, bundles=bundles, **standing)
    check_manifest(manifest)
    joined_tops(Unlisted(bundles).tops(), manifest.shards.counts, settings.width)
    expect(manifest.count, "it holds no series")
    return manifest


def read_root(record: Record, url: str) -> Root:
    """A root, refused as damaged unless it agrees with itself."""
    with decoding(url):
        standing = [record[name] for name in STANDING]
        if record["format"] == 1:
            manifest = _format_1(record)
            root = Root._make([*standing, manifest.count, len(manifest.shards), manifest])
        else:
            pointer = None
            if record["contents"] is not None:
                pointer = Pointer(record["contents"][0], CONTENTS, *record["contents"][1:])
                check_pointer(pointer.name, pointer.size, pointer.checksum)
            root = Root._make([*standing, record["count"], record["shards"], pointer])
        expect(
            all(re.fullmatch(BUNDLE_NAME, name) for name in root.condemned), "it condemns a strange folder"
        )
        whole_number("expired_below", root.expired_below, 1, root.version)
        whole_number("generation", root.generation, 1, root.version)
        whole_number("its count", root.count, 0)
        whole_number("its shards", root.shards, 0)
        expect(isinstance(root.operation, str), "its operation is malformed")
        expect(datetime.fromisoformat(root.created).tzinfo, "its time has no zone")
    return root


def _standing(version: Manifest | Root) -> Record:
    return {
        name: getattr(version, name) for name in ("operation", "generation", "expired_below", "condemned")
    }


def write_root(manifest: Manifest) -> Record:
    """All but the members that the log of versions adds. In format 2, its contents must have been stored."""
    record = {"format": manifest.format, **_standing(manifest)}
    if manifest.format == 1:
        return record | {
            "settings": format1.write_settings(manifest.settings),
            "source": format1.write_source(manifest.source),
            "bundles": [format1.write_bundle(bundle) for bundle in manifest.bundles],
        }
    assert manifest.contents is not None
    name, _, size, checksum = manifest.contents.pointer
    return record | {
        "count": manifest.count,
        "shards": len(manifest.shards),
        "contents": [name, size, checksum],
    }


def emptied(root: Root | None) -> Record:
    """A root that says what an expired version was, and no more. None is one that is damaged."""
    if root is None:
        standing = {"operation": "damaged", "generation": 1, "expired_below": 1, "condemned": []}
        return {**standing, "count": 0, "shards": 0, "contents": None}
    return {
        **_standing(root),
        "created": root.created,
        "count": root.count,
        "shards": root.shards,
        "contents": None,
    }
