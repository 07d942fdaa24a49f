"""Reading and writing what a root of format 2 points to: one JSON object, and the lists that it names."""

import json
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any

from distindex.index.format import format2
from distindex.index.format.damage import decoding, expect
from distindex.index.format.entries import Joined
from distindex.index.format.entry_checks import check_own, check_pointer, check_settings, check_source
from distindex.index.format.list_kinds import BundleList, DeletionList, FileList
from distindex.index.format.lists import Listed, Pointer, StoredList, relisted
from distindex.index.format.manifest import Contents, Manifest
from distindex.index.format.roots import CONTENTS, STANDING, Root, check_manifest
from distindex.limits import whole_number
from distindex.store.checksums import check, hex_checksum
from distindex.store.objects import Ranges, Store

_KINDS: dict[str, type[StoredList[Any]]] = {
    "bundles": BundleList,
    "files": FileList,
    "deletions": DeletionList,
}
_WRITING_THREADS = 16


def fetched(store: Store, pointers: Sequence[Pointer]) -> list[bytes]:
    """Some objects, checked, in one round of requests."""
    found = store.read_ranges([Ranges(one.key, [0], [one.size]) for one in pointers])
    for at, one in enumerate(pointers):
        if hex_checksum(found[at]) != one.checksum:  # writers pass over damage, so one reply must not decide
            found[at] = store.read(one.key)
            check(found[at], one.checksum, store.url(one.key))
    return found


def read_contents(store: Store, root: Root, pointer: Pointer, like: Manifest | None) -> Manifest:
    """The version of a root. The lists that it shares with the version `like` are not read again."""
    url = store.url(pointer.key)
    [data] = fetched(store, [pointer])
    with decoding(url):
        record = json.loads(data)
        settings = format2.read_settings(record["settings"])
        check_settings(settings)
        named = {}
        for member, kind in _KINDS.items():
            for name, size, checksum, rows in record[member]:
                check_pointer(name, size, checksum)
                named[Pointer(name, kind.OBJECT, size, checksum)] = (kind, whole_number("rows", rows, 1))
    known = {} if like is None or like.contents is None else _lists(like.contents)
    wanted = [one for one in named if one not in known]
    for one, stored in zip(wanted, fetched(store, wanted), strict=True):
        kind, rows = named[one]
        known[one] = kind(one, rows, stored, store.url(one.key), settings)
    listed = [Listed([known[one] for one in named if named[one][0] is kind]) for kind in _KINDS.values()]
    contents = Contents(pointer, *listed)
    with decoding(url):
        joined = record["joined"]
        manifest = Manifest(
            settings=settings,
            source=replace(format2.read_source(record["source"]), files=contents.files),
            bundles=contents.bundles,
            joined=joined and Joined(tuple(joined["across"]), joined["signals"], joined["parts"]),
            deletions=contents.deletions,
            own=format2.read_own(record["own"]),
            contents=contents,
            **{name: getattr(root, name) for name in STANDING},
        )
        check_source(manifest.source)
        check_own(manifest.own)
        check_manifest(manifest)
        expect((manifest.count, len(manifest.shards)) == (root.count, root.shards), "its root counts others")
    return manifest


def _lists(contents: Contents) -> dict[Pointer, StoredList[Any]]:
    return {one.pointer: one for listed in contents[1:] for one in listed.lists}


def _record(manifest: Manifest, listed: list[Listed[Any]]) -> dict[str, Any]:
    joined = manifest.joined
    record: dict[str, Any] = {
        "settings": format2.write_settings(manifest.settings),
        "source": format2.write_source(manifest.source),
        "own": format2.write_own(manifest.own),
        "joined": joined and joined._asdict(),
    }
    for member, some in zip(_KINDS, listed, strict=True):
        record[member] = [
            [one.pointer.name, one.pointer.size, one.pointer.checksum, one.rows] for one in some.lists
        ]
    return record


def write_contents(store: Store, manifest: Manifest) -> tuple[Manifest, list[Pointer]]:
    """Store what a version does not share with the one that it was made from.

    Gives the version as a reader will see it, and the new objects.
    """
    prefix = secrets.token_hex(8)
    before = manifest.contents
    items = (manifest.bundles, manifest.source.files, manifest.deletions)
    earlier = before[1:] if before else [Listed([])] * len(items)
    listed = [
        relisted(kind, some, old, prefix, manifest.settings)
        for kind, some, old in zip(_KINDS.values(), items, earlier, strict=True)
    ]
    data = json.dumps(_record(manifest, listed), separators=(",", ":"), allow_nan=False).encode()
    is_same = before is not None and before.pointer.checksum == hex_checksum(data)
    contents = Contents(
        before.pointer if before and is_same else Pointer.new(prefix, CONTENTS, data), *listed
    )
    objects = {contents.pointer: data} | {pointer: one.data for pointer, one in _lists(contents).items()}
    old = set(before.pointers if before else ())
    new = [pointer for pointer in objects if pointer not in old]
    with ThreadPoolExecutor(1 if store.is_local else _WRITING_THREADS) as threads:
        writes = [threads.submit(copy_context().run, store.write, one.key, objects[one]) for one in new]
    for write in writes:
        write.result()
    source = replace(manifest.source, files=contents.files)
    return replace(
        manifest, bundles=contents.bundles, source=source, deletions=contents.deletions, contents=contents
    ), new
