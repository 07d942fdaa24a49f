"""`Catalog`: read an index's versions, and commit a new one safely while a vacuum may be running.

A vacuum deletes only folders that a committed version *condemns*. So a writer that builds on the latest
version, and adds only `committable` folders, never commits one that is being deleted.

A bundle's *receipt* is its manifest entry, written last into its folder. By it a later run can tell that
the bundle was finished, and reuse it.
"""

import logging
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, starmap
from typing import Any, TypeVar

from distindex.errors import CorruptError, DistindexError, ExpiredError, NotFoundError, StoreError
from distindex.index.format import format3
from distindex.index.format.entries import (
    BUNDLE_NAME,
    LIST_NAME,
    OBJECT_NAME,
    RECEIPT,
    Bundle,
    Deletion,
    IndexSettings,
    OwnFile,
    read_synopses,
)
from distindex.index.format.entry_checks import check_bundle
from distindex.index.format.lists import Pointer
from distindex.index.format.manifest import (
    NEWEST_FORMAT,
    Manifest,
    Root,
    read_contents,
    read_root,
    write_contents,
    write_root,
)
from distindex.store.checksums import decoding, seal, unseal
from distindex.store.objects import ObjectInfo, Store
from distindex.store.versions import VersionLog

log = logging.getLogger(__name__)

#: How often a writer that lost a race plans again.
COMMIT_ATTEMPTS = 100
#: What a store on a disk calls an object while it is being written.
DRAFT_NAME = r"\.[0-9a-f]{32}\.tmp"
#: An object that reserves disk space, because a vacuum has to commit before it may delete.
RESERVE = ".reserve"
_OWN_KEY = re.compile(
    rf"shards/({BUNDLE_NAME})/({OBJECT_NAME}|{LIST_NAME}|{re.escape(RECEIPT)}|{DRAFT_NAME})"
)
_DISK_BLOCK = 4096
_FEW_RUNS = 8
#: A vacuum's root takes this much for each folder that it condemns.
_NAME_BYTES = 36

Folder = TypeVar("Folder", bound=Bundle | Deletion | OwnFile | Pointer)
Folders = dict[str, dict[str, ObjectInfo]]


def next_version(content: Manifest, latest: int, newest: Manifest | Root | None) -> Manifest:
    """Number `content` as the version after `latest`, and carry over what vacuums have decided.

    `newest` is the newest version that can be read, which is older than `latest` if that is damaged.
    """
    content = replace(content, version=latest + 1, format=NEWEST_FORMAT)
    if newest is None:
        return replace(content, generation=latest + 1)
    return replace(
        content,
        generation=newest.generation + 1 + latest - newest.version,
        expired_below=newest.expired_below,
        condemned=newest.condemned,
    )


def committable(wanted: Iterable[Folder], condemned: list[str], folders: Folders) -> list[Folder]:
    """Return those of `wanted` that are whole and that the latest version does not condemn.

    `folders` must have been listed after that version was read. A vacuum up to it has either left a folder
    on the list or finished deleting it, which the listing shows; a later vacuum makes the commit lose.
    """

    def is_whole(folder: Folder) -> bool:
        there = folders.get(folder.name, {})
        return all(name in there and there[name].size == one.size for name, one in folder.objects.items())

    banned = set(condemned)
    return [folder for folder in wanted if folder.name not in banned and is_whole(folder)]


def is_draft(name: str) -> bool:
    """Whether an object's name is that of a write in progress."""
    return re.fullmatch(DRAFT_NAME, name) is not None


def by_bundle(listed: Iterable[ObjectInfo]) -> Folders:
    """Group a listing of shards/ by folder and name, leaving out objects that are not the index's."""
    found: Folders = defaultdict(dict)
    for info in listed:
        if match := _OWN_KEY.fullmatch(info.key):
            found[match[1]][match[2]] = info
    return dict(found)


class Catalog:
    """The versions of the index in one store."""

    def __init__(self, store: Store):
        self.store = store
        self.log = VersionLog(store, kind="index", format_version=NEWEST_FORMAT)
        #: What the last append read of the bundles' parts, which the next one need not read again.
        self.parts: dict[tuple[str, str], Any] = {}

    def root(self, version: int, fetched: bytes | None = None) -> Root:
        """Read a version's root, from the bytes `fetched` if they are given."""
        return read_root(self.log.read(version, fetched), self.store.url(self.log.key(version)))

    def readable(self, version: int, fetched: bytes | None = None) -> Root | None:
        """Return the root of a listed version, or None with a warning if it is damaged."""
        try:
            return self.root(version, fetched)
        except CorruptError as error:
            log.warning("%s", error)
            return None

    def roots(self, versions: Sequence[int]) -> Iterator[Root | None]:
        """Yield `readable` of each version, fetching several at a time."""
        for some in self.log.in_rounds(versions):
            yield from map(self.readable, some, self.log.fetch(some))

    def manifest(self, root: Root, like: Manifest | None = None) -> Manifest:
        """Read a root's manifest. The lists that it shares with the manifest `like` are reused."""
        if isinstance(root.contents, Manifest):
            return root.contents
        try:
            if root.contents is None:
                raise NotFoundError("its contents were erased")
            return read_contents(self.store, root, root.contents, like)
        except NotFoundError as error:
            raise self.explain_missing(root.version, error) from None

    def read(self, version: int, like: Manifest | None = None) -> Manifest:
        """Read a version's manifest, reusing the lists that it shares with `like`."""
        return self.manifest(self.root(version), like)

    def versions(self) -> list[int]:
        """List the committed versions, or raise if there is no index."""
        if not (versions := self.log.versions()):
            raise NotFoundError(f"there is no index at {self.store.uri}")
        return versions

    def latest(self, like: Manifest | None = None) -> Manifest:
        """Read the latest version's manifest, reusing the lists that it shares with `like`."""
        for _ in range(COMMIT_ATTEMPTS):
            try:
                return self.read(self.log.latest() or self.versions()[-1], like)
            except ExpiredError:  # it was replaced and vacuumed while it was being read
                continue
            except CorruptError as error:
                raise CorruptError(f"{error}; restore an earlier version, and then refresh") from None
        raise self.contended()

    def newest_readable(self) -> tuple[int, Root | None]:
        """Return the latest version's number and the newest undamaged root, if any."""
        versions = self.versions()
        return versions[-1], next(filter(None, map(self.readable, reversed(versions))), None)

    def refuse_expired(self, version: int, newest: Root | None) -> None:
        """Raise if the root `newest` says that a version was vacuumed."""
        if newest is not None and version < newest.expired_below:
            raise ExpiredError(
                f"version {version} of {self.store.uri} was vacuumed, and the oldest that is left is "
                f"{newest.expired_below}; reopen the index to get its latest version"
            ) from None

    def retained(self, version: int, newest: Root | None) -> Manifest:
        """Read a version's manifest, or raise if it was vacuumed."""
        self.refuse_expired(version, newest)
        return self.manifest(
            newest if newest is not None and newest.version == version else self.root(version)
        )

    def explain_missing(self, version: int, error: NotFoundError) -> DistindexError:
        """Return the error for a version's missing object: it was vacuumed, or is damaged."""
        try:
            self.refuse_expired(version, self.newest_readable()[1])
        except DistindexError as reason:
            return reason
        return CorruptError(f"version {version} of the index is damaged: {error}")

    def contended(self) -> StoreError:
        """Return the error for a writer that lost every race."""
        return StoreError(
            f"other writers committed to {self.store.uri} first, {COMMIT_ATTEMPTS} times; run again"
        )

    def folders(self, needed: Iterable[str] | None = None) -> Folders:
        """List the index's objects by folder. If only some are `needed`, others may be left out.

        The folders of one run share the first half of their names, so one listing by that prefix finds them.
        """
        runs = defaultdict(list)
        for name in needed or ():
            runs[name.partition("-")[0]].append(name)
        if needed is None or len(runs) > _FEW_RUNS:
            return by_bundle(self.store.list("shards"))
        # On a disk, a listing by prefix still goes through the name of every folder.
        listings = (
            (f"shards/{names[0]}", "") if len(names) == 1 and names[0] != run else ("shards", f"{run}-")
            for run, names in sorted(runs.items())
        )
        return by_bundle(chain.from_iterable(starmap(self.store.list, listings)))

    def commit(self, manifest: Manifest) -> Manifest | None:
        """Commit a version and return it as stored, or None if another writer took its number.

        Its lists are written only now, after its predecessor was read. So a vacuum that has seen them can
        only condemn them in a later version, which makes this commit lose.
        """
        new: list[Pointer] = []
        if manifest.format > 1:
            manifest, new = write_contents(self.store, manifest)
        if not self.log.commit(manifest.version, write_root(manifest)):
            with suppress(StoreError):  # a vacuum removes whatever stays
                self.store.delete([pointer.key for pointer in new])
            return None
        self.keep_reserve(manifest)
        return manifest

    def keep_reserve(self, manifest: Manifest) -> None:
        """Reserve enough of a local disk for a vacuum to commit even when the disk is full."""
        if not self.store.is_local:
            return
        with suppress(StoreError):  # the commit stands, and the next one tries again
            root = self.store.info(self.log.key(manifest.version))
            reserve = self.store.info(RESERVE)
            # A few times its own folders, and those that each version since the last vacuum may have left.
            folders = 4 * (len(manifest.bundles) + 4 * (manifest.version - manifest.expired_below + 1))
            needed = (root.size if root else 0) + _NAME_BYTES * folders
            if reserve is None or reserve.size < 2 * needed:
                # Random, so that a filesystem which compresses keeps the room too.
                self.store.write(RESERVE, secrets.token_bytes(3 * needed + 2 * _DISK_BLOCK))


def read_receipt(store: Store, key: str, settings: IndexSettings) -> Bundle:
    """Return the entry in a bundle's receipt, or raise if it is damaged."""
    url = store.url(key)
    record = unseal(store.read(key), url)
    with decoding(url):
        bundle = format3.read_bundle(record)
        check_bundle(bundle, settings)
        read_synopses(
            [one.top for one in bundle.shards], [one.count for one in bundle.shards], settings.width
        )
    return bundle


def write_receipt(store: Store, bundle: Bundle) -> None:
    """Mark a bundle as finished. All its other objects must have been stored."""
    store.write(bundle.key(RECEIPT), seal(format3.write_bundle(bundle)))
