"""`Manifest`: one version of an index, and how it is read and written.

A version's *root* is its object under versions/, which is never deleted. In format 1 the root is the whole
manifest. Since format 2 it holds nothing of the user's, and points to the *contents*: a JSON object with the
settings and the source, which in turn points to the lists of bundles, files and deletions.
"""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple, cast

import numpy as np

from distindex.index.format import format1, format2, format3
from distindex.index.format.entries import (
    BUNDLE_NAME,
    OWN,
    Bundle,
    Deletion,
    IndexSettings,
    IndexSource,
    Joined,
    OwnFile,
    OwnSeries,
    ShardSynopses,
    read_synopses,
)
from distindex.index.format.entry_checks import (
    check_bundle,
    check_own_file,
    check_pointer,
    check_settings,
    check_source,
)
from distindex.index.format.format1 import Record, members
from distindex.index.format.lists import (
    BundleList,
    DeletionList,
    FileList,
    InlineBundles,
    KeyList,
    ListChain,
    OwnFileList,
    Pointer,
    StoredList,
    updated_lists,
)
from distindex.limits import whole_number
from distindex.locks import cached_property
from distindex.store.checksums import check, compact_json, decoding, expect, hex_checksum
from distindex.store.objects import Ranges, Store
from distindex.tables import SourceFile

NEWEST_FORMAT = 3
_CONTENTS = "contents.json"
_LIST_KINDS: dict[str, type[StoredList[Any]]] = {
    "bundles": BundleList,
    "files": FileList,
    "deletions": DeletionList,
    "own_files": OwnFileList,
    "keys": KeyList,
}
#: Format 2 has no lists of these kinds, and holds their items in the contents.
_FROM_FORMAT_3 = ("own_files", "keys")
_WRITING_THREADS = 16


@dataclass(frozen=True)
class Manifest:
    """One version of an index. `generation` counts the versions so far that a vacuum did not make."""

    version: int
    operation: str
    generation: int
    settings: IndexSettings
    source: IndexSource
    bundles: Sequence[Bundle]
    expired_below: int = 1
    condemned: list[str] = field(default_factory=list)
    created: str = ""
    joined: Joined | None = None  # None exactly when the settings' `across` is
    deletions: Sequence[Deletion] = ()
    own: OwnSeries = field(default_factory=OwnSeries)
    format: int = NEWEST_FORMAT
    #: Where it is stored. Until it is committed, its predecessor's contents, whose lists it may share.
    contents: Contents | None = None

    @cached_property
    def shards(self) -> ShardTable:
        if isinstance(self.bundles, ListChain):
            return ShardTable(cast(list[BundleList], self.bundles.lists), self.settings.width)
        return ShardTable([InlineBundles(self.bundles)], self.settings.width)

    def shard(self, number: int) -> tuple[Bundle, int]:
        """Return a shard's bundle, and its part in that bundle."""
        return self.bundles[int(self.shards.bundles[number])], int(self.shards.parts[number])

    def is_own(self, bundle: Bundle) -> bool:
        """Whether the bundle holds the only copy of its series that the index knows of."""
        return self.joined is None and (self.source.location is None or bundle.inputs == OWN)

    @property
    def files(self) -> list[SourceFile]:
        """The source's files and the index's own, from which bundles can be built again."""
        listed = () if self.source.location is None else self.source.files
        return [*listed, *(one.file for one in self.own.files)]

    @cached_property
    def deleted(self) -> dict[str, Deletion]:
        """The deletions of this version's bundles, by bundle name."""
        names = set(self.shards.names) if self.deletions else ()
        return {one.bundle: one for one in self.deletions if one.bundle in names}

    @cached_property
    def live(self) -> np.ndarray:
        """How many series or windows of each shard are not deleted; without trees, how many points."""
        shards = self.shards
        live = (shards.counts if self.settings.trees else shards.points).copy()
        for number, name in enumerate(shards.names if self.deleted else ()):
            if name in self.deleted:
                own = live[slice(*shards.bundles.searchsorted([number, number + 1]))]
                counts = self.deleted[name].counts
                expect(
                    len(counts) == len(own) and (counts <= own).all(), "a deletion does not fit its bundle"
                )
                own -= counts
        return live

    @cached_property
    def count(self) -> int:
        return int(self.live.sum())

    def bundles_not_in(self, names: Collection[str]) -> list[Bundle]:
        """Return the bundles that have none of these names. The others' entries are not decoded."""
        return [self.bundles[at] for at, name in enumerate(self.shards.names) if name not in names]

    @property
    def is_chained(self) -> bool:
        """Whether any signal is in more than one part."""
        return self.joined is not None and self.joined.signals < self.joined.parts

    @cached_property
    def digest(self) -> str:
        """A checksum that two versions share only if the same series are in the same numbered shards."""
        deleted = [one.name for one in self.deleted.values()]
        return hex_checksum(repr((self.shards.names, deleted, self.joined)).encode())

    @property
    def pointers(self) -> list[Pointer | Deletion | OwnFile]:
        """The entries of the folders that it needs besides its bundles."""
        return [*(self.contents.pointers if self.contents else ()), *self.deletions, *self.own.files]

    @property
    def folders(self) -> set[str]:
        """The names of all the folders that it needs under shards/."""
        return {*self.shards.names, *(pointer.name for pointer in self.pointers)}


class ShardTable:
    """Columns about all the shards of a version, read without decoding any bundle's entry.

    A shard's *number* is its row here, and its *part* its place among the shards of its bundle.
    """

    def __init__(self, lists: Sequence[BundleList | InlineBundles], length: int):
        def joined(name: str) -> np.ndarray:
            return np.concatenate([np.empty(0, np.int64), *(getattr(one.sizes, name) for one in lists)])

        self._lists = lists
        self._length = length
        #: The name of every bundle, even one with no shard.
        self.names = [name for one in lists for name in one.sizes.names]
        self.bundles = np.repeat(np.arange(len(self.names)), joined("shards"))
        self.parts = np.arange(len(self.bundles)) - self.bundles.searchsorted(self.bundles)
        self.counts = joined("counts")
        self.points = joined("points")
        self.leaves = int(joined("leaves").sum())

    def __len__(self) -> int:
        return len(self.bundles)

    def synopses(self, numbers: np.ndarray) -> ShardSynopses:
        """Return the synopses of the shards with these sorted numbers."""
        wanted: list[bytes] = []
        first = 0
        for one in self._lists:
            stop = first + len(one.sizes.counts)
            if own := numbers[slice(*numbers.searchsorted([first, stop]))].tolist():
                synopses = one.synopses()
                wanted += [synopses[number - first] for number in own]
            first = stop
        with decoding(self._lists[0].url if len(self._lists) == 1 else "a list of the index's bundles"):
            return read_synopses(wanted, self.counts[numbers], self._length)

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        """Return `BundleList.ranges` for all shards."""
        return [pair for one in self._lists for pair in one.ranges()]

    def periods(self) -> dict[int, tuple[Any, Any]]:
        """Return the first and last time of each bundle that has points, by its first shard."""
        found: dict[int, tuple[Any, Any]] = {}
        for number, (_, starts) in enumerate(self.ranges()):
            if own := starts.get("start_time"):
                first = number - int(self.parts[number])
                ends = [*own, *found.get(first, ())]
                found[first] = min(ends), max(ends)
        return found


class Contents(NamedTuple):
    """The objects that store a version, apart from its root and its bundles. Format 1 has none."""

    pointer: Pointer
    bundles: ListChain[Bundle]
    files: ListChain[SourceFile]
    deletions: ListChain[Deletion]
    own_files: ListChain[OwnFile]
    keys: ListChain[str]

    @property
    def lists(self) -> dict[Pointer, StoredList[Any]]:
        return {one.pointer: one for listed in self[1:] for one in listed.lists}

    @property
    def pointers(self) -> list[Pointer]:
        return [self.pointer, *self.lists]


class Root(NamedTuple):
    """What a version's root says, which is enough to list the history and to plan a vacuum."""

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
_SHARED_FIELDS = Root._fields[: Root._fields.index("count")]
#: Those of them that a writer states. The version log adds the others.
_HISTORY = ("operation", "generation", "expired_below", "condemned")


def read_root(record: Record, url: str) -> Root:
    """Decode a root, or raise if it contradicts itself."""
    with decoding(url):
        shared = [record[name] for name in _SHARED_FIELDS]
        if record["format"] == 1:
            manifest = _read_format_1(record)
            root = Root._make([*shared, manifest.count, len(manifest.shards), manifest])
        else:
            pointer = None
            if record["contents"] is not None:
                pointer = Pointer(record["contents"][0], _CONTENTS, *record["contents"][1:])
                check_pointer(pointer.name, pointer.size, pointer.checksum)
            root = Root._make([*shared, record["count"], record["shards"], pointer])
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


def _read_format_1(record: Record) -> Manifest:
    settings = format1.read_settings(record["settings"])
    source = format1.read_source(record["source"])
    bundles = [format1.read_bundle(bundle) for bundle in record["bundles"]]
    check_settings(settings)
    check_source(source)
    for bundle in bundles:
        check_bundle(bundle, settings)
    shared = {name: record[name] for name in _SHARED_FIELDS}
    manifest = Manifest(settings=settings, source=source, bundles=bundles, **shared)
    _check_manifest(manifest)
    read_synopses(InlineBundles(bundles).synopses(), manifest.shards.counts, settings.width)
    expect(manifest.count, "it holds no series")
    return manifest


def read_contents(store: Store, root: Root, pointer: Pointer, like: Manifest | None) -> Manifest:
    """Read the manifest that a root points to, reusing the lists that it shares with `like`."""
    url = store.url(pointer.key)
    [data] = fetch(store, [pointer])
    with decoding(url):
        record = json.loads(data)
        settings = format3.read_settings(record["settings"])
        check_settings(settings)
        named = {}
        summaries = {}
        for member, kind in _LIST_KINDS.items():
            entries = record.get(member, []) if member in _FROM_FORMAT_3 else record[member]
            for name, size, checksum, rows, *summary in entries:
                check_pointer(name, size, checksum)
                named[Pointer(name, kind.OBJECT, size, checksum)] = (kind, whole_number("rows", rows, 1))
                summaries[name] = kind.read_summary(*summary) if summary else None
    known = {} if like is None or like.contents is None else like.contents.lists
    wanted = [one for one in named if one not in known]
    for one, stored in zip(wanted, fetch(store, wanted), strict=True):
        kind, rows = named[one]
        known[one] = kind(one, rows, stored, store.url(one.key), settings)
    for one in named:
        known[one].summary = summaries[one.name]
    listed = [
        ListChain([known[one] for one in named if named[one][0] is kind]) for kind in _LIST_KINDS.values()
    ]
    contents = Contents(pointer, *listed)
    with decoding(url):
        joined = record["joined"]
        own = format2.read_own(record["own"])
        for file in own.files:
            check_own_file(file)
        whole_number("the ids given out", own.numbered or 0, 0)
        manifest = Manifest(
            settings=settings,
            source=replace(format3.read_source(record["source"]), files=contents.files),
            bundles=contents.bundles,
            joined=joined and Joined(tuple(joined["across"]), joined["signals"], joined["parts"]),
            deletions=contents.deletions,
            own=_with_lists(own, contents),
            contents=contents,
            **members(root, _SHARED_FIELDS),
        )
        check_source(manifest.source)
        _check_manifest(manifest)
        expect((manifest.count, len(manifest.shards)) == (root.count, root.shards), "its root counts others")
    return manifest


def _with_lists(own: OwnSeries, contents: Contents) -> OwnSeries:
    return replace(own, files=contents.own_files or own.files, keys=contents.keys or own.keys)


def fetch(store: Store, pointers: Sequence[Pointer]) -> list[bytes]:
    """Read and check some objects in one round of requests."""
    found = store.read_ranges([Ranges(one.key, [0], [one.size]) for one in pointers])
    for at, one in enumerate(pointers):
        if hex_checksum(found[at]) != one.checksum:  # writers pass over damage, so one reply must not decide
            found[at] = store.read(one.key)
            check(found[at], one.checksum, store.url(one.key))
    return found


def _check_manifest(manifest: Manifest) -> None:
    """Check that a version's entries, which have each been checked, agree with each other."""
    shards = manifest.shards
    expect((manifest.joined is None) == (manifest.settings.across is None), "its settings conflict")
    if manifest.joined is not None:
        expect(set(map(type, manifest.joined.across)) <= {str}, "what its signals run across is malformed")
        whole_number(
            "its signals", manifest.joined.signals, 0, whole_number("its parts", manifest.joined.parts, 0)
        )
    expect(len(set(shards.names)) == len(shards.names), "it lists a bundle twice")
    expect(manifest.folders.isdisjoint(manifest.condemned), "it condemns a folder of its own")


def write_root(manifest: Manifest) -> Record:
    """Return a root's JSON, less what the version log adds. The contents must have been stored."""
    record = members(manifest, ("format", *_HISTORY))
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


def erased_root(root: Root | None) -> Record:
    """Return the JSON that replaces an expired root: its history only. None stands for a damaged root."""
    if root is None:
        shared = {"operation": "damaged", "generation": 1, "expired_below": 1, "condemned": []}
        return {**shared, "count": 0, "shards": 0, "contents": None}
    return members(root, (*_HISTORY, "created", "count", "shards")) | {"contents": None}


def write_contents(store: Store, manifest: Manifest) -> tuple[Manifest, list[Pointer]]:
    """Store the contents and the lists that a version does not share with its predecessor.

    Return the version as a reader will see it, and the pointers to the new objects.
    """
    prefix = secrets.token_hex(8)
    before = manifest.contents
    own = manifest.own
    inline = own if manifest.format == 2 else OwnSeries(numbered=own.numbered)
    in_lists = ((), ()) if manifest.format == 2 else (own.files, own.keys)
    items = (manifest.bundles, manifest.source.files, manifest.deletions, *in_lists)
    earlier = before[1:] if before else [ListChain([])] * len(items)
    listed = [
        updated_lists(kind, some, old, prefix, manifest.settings, manifest.operation == "append")
        for kind, some, old in zip(_LIST_KINDS.values(), items, earlier, strict=True)
    ]
    data = compact_json(_contents_record(replace(manifest, own=inline), listed)).encode()
    is_same = before is not None and before.pointer.checksum == hex_checksum(data)
    contents = Contents(
        before.pointer if before and is_same else Pointer.new(prefix, _CONTENTS, data), *listed
    )
    objects = {contents.pointer: data} | {pointer: one.data for pointer, one in contents.lists.items()}
    old = set(before.pointers if before else ())
    new = [pointer for pointer in objects if pointer not in old]
    with ThreadPoolExecutor(1 if store.is_local else _WRITING_THREADS) as threads:
        writes = [threads.submit(copy_context().run, store.write, one.key, objects[one]) for one in new]
    for write in writes:
        write.result()
    source = replace(manifest.source, files=contents.files)
    stored = replace(manifest, bundles=contents.bundles, source=source, deletions=contents.deletions)
    return replace(stored, own=_with_lists(inline, contents), contents=contents), new


def _contents_record(manifest: Manifest, listed: list[ListChain[Any]]) -> dict[str, Any]:
    joined = manifest.joined
    record: dict[str, Any] = {
        "settings": format3.write_settings(manifest.settings),
        "source": format3.write_source(manifest.source),
        "own": format2.write_own(manifest.own),
        "joined": joined and joined._asdict(),
    }
    for member, some in zip(_LIST_KINDS, listed, strict=True):
        if some or member not in _FROM_FORMAT_3:
            record[member] = [
                [one.pointer.name, one.pointer.size, one.pointer.checksum, one.rows]
                + [one.summary] * (one.summary is not None and manifest.format > 2)
                for one in some.lists
            ]
    return record
