"""An index's versions in the store: reading them, and committing one safely beside a vacuum."""

import logging
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TypeVar

from distindex.errors import CorruptError, DistindexError, ExpiredError, NotFoundError, StoreError
from distindex.index.format import format2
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
#: Room that is kept on a disk, because a vacuum has to commit before it may delete.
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
    """`content` as the version after `latest`, carrying forward what vacuum has decided."""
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
    """Those that may be committed on top of the version that `condemned` came from.

    `folders` must have been listed after that version was read. A vacuum up to it has either left a folder
    on the list or finished deleting it, which the listing shows; a later vacuum makes the commit lose.
    """

    def is_whole(folder: Folder) -> bool:
        there = folders.get(folder.name, {})
        return all(name in there and there[name].size == one.size for name, one in folder.objects.items())

    banned = set(condemned)
    return [folder for folder in wanted if folder.name not in banned and is_whole(folder)]


def is_draft(name: str) -> bool:
    return re.fullmatch(DRAFT_NAME, name) is not None


def by_bundle(listed: Iterable[ObjectInfo]) -> Folders:
    """The index's own objects, by bundle and name. Anything else under shards/ is not ours."""
    found: Folders = defaultdict(dict)
    for info in listed:
        if match := _OWN_KEY.fullmatch(info.key):
            found[match[1]][match[2]] = info
    return dict(found)


class Catalog:
    def __init__(self, store: Store):
        self.store = store
        self.log = VersionLog(store, kind="index", format_version=NEWEST_FORMAT)

    def root(self, version: int, fetched: bytes | None = None) -> Root:
        return read_root(self.log.read(version, fetched), self.store.url(self.log.key(version)))

    def readable(self, version: int, fetched: bytes | None = None) -> Root | None:
        """The root of a version that was listed, or None with a warning if it is damaged."""
        try:
            return self.root(version, fetched)
        except CorruptError as error:
            log.warning("%s", error)
            return None

    def roots(self, versions: Sequence[int]) -> Iterator[Root | None]:
        """`readable` of each, several at a time."""
        for some in self.log.in_rounds(versions):
            yield from map(self.readable, some, self.log.fetch(some))

    def manifest(self, root: Root, like: Manifest | None = None) -> Manifest:
        """A root's version. The lists that it shares with the version `like` are not read again."""
        if isinstance(root.contents, Manifest):
            return root.contents
        try:
            if root.contents is None:
                raise NotFoundError("its contents were erased")
            return read_contents(self.store, root, root.contents, like)
        except NotFoundError as error:
            raise self.explain_missing(root.version, error) from None

    def read(self, version: int, like: Manifest | None = None) -> Manifest:
        return self.manifest(self.root(version), like)

    def versions(self) -> list[int]:
        if not (versions := self.log.versions()):
            raise NotFoundError(f"there is no index at {self.store.uri}")
        return versions

    def latest(self, like: Manifest | None = None) -> Manifest:
        for _ in range(COMMIT_ATTEMPTS):
            try:
                return self.read(self.versions()[-1], like)
            except ExpiredError:  # it was replaced and vacuumed while it was being read
                continue
            except CorruptError as error:
                raise CorruptError(f"{error}; restore an earlier version, and then refresh") from None
        raise self.contended()

    def newest_readable(self) -> tuple[int, Root | None]:
        """The latest version's number, and the newest whole root, so that damage can be mended."""
        versions = self.versions()
        return versions[-1], next(filter(None, map(self.readable, reversed(versions))), None)

    def refuse_expired(self, version: int, newest: Root | None) -> None:
        if newest is not None and version < newest.expired_below:
            raise ExpiredError(
                f"version {version} of {self.store.uri} was vacuumed, and the oldest that is left is "
                f"{newest.expired_below}; reopen the index to get its latest version"
            ) from None

    def retained(self, version: int, newest: Root | None) -> Manifest:
        """A version that has not been vacuumed."""
        self.refuse_expired(version, newest)
        return self.manifest(
            newest if newest is not None and newest.version == version else self.root(version)
        )

    def explain_missing(self, version: int, error: NotFoundError) -> DistindexError:
        """Why an object of an open version is gone."""
        try:
            self.refuse_expired(version, self.newest_readable()[1])
        except DistindexError as reason:
            return reason
        return CorruptError(f"version {version} of the index is damaged: {error}")

    def contended(self) -> StoreError:
        return StoreError(
            f"other writers committed to {self.store.uri} first, {COMMIT_ATTEMPTS} times; run again"
        )

    def folders(self, needed: Iterable[str] | None = None) -> Folders:
        """What `by_bundle` gives now. If only some folders are `needed`, the others may be missing.

        The names that one run gives share their first half, and that half alone stands for them all.
        """
        runs = {name.partition("-")[0] for name in needed or ()}
        if needed is None or len(runs) > _FEW_RUNS:
            return by_bundle(self.store.list("shards"))
        return by_bundle(chain.from_iterable(self.store.list("shards", f"{run}-") for run in sorted(runs)))

    def commit(self, manifest: Manifest) -> Manifest | None:
        """The version as it was stored, or None if another writer took its number.

        Its lists are written only now, after its predecessor was read. So a vacuum that has seen them can
        only condemn them in a later version, which makes this commit lose.
        """
        new: list[Pointer] = []
        if manifest.format > 1:
            manifest, new = write_contents(self.store, manifest)
        if not self.log.commit(manifest.version, write_root(manifest)):
            with suppress(StoreError):  # what stays is a vacuum's
                self.store.delete([pointer.key for pointer in new])
            return None
        self.keep_reserve(manifest)
        return manifest

    def keep_reserve(self, manifest: Manifest) -> None:
        """See that there would be room on a full disk for a vacuum's successor to this version."""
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
    url = store.url(key)
    record = unseal(store.read(key), url)
    with decoding(url):
        bundle = format2.read_bundle(record)
        check_bundle(bundle, settings)
        read_synopses(
            [one.top for one in bundle.shards], [one.count for one in bundle.shards], settings.width
        )
    return bundle


def write_receipt(store: Store, bundle: Bundle) -> None:
    store.write(bundle.key(RECEIPT), seal(format2.write_bundle(bundle)))


succeeding = next_version  # forwarded shared
usable = committable  # forwarded shared
