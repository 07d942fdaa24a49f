"""An index's versions in the store: reading them, and committing one safely beside a vacuum."""

import logging
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from distindex.errors import CorruptError, DistindexError, ExpiredError, NotFoundError, StoreError
from distindex.index.format.documents import NEWEST_FORMAT, read_manifest, write_manifest
from distindex.index.format.manifest import BUNDLE_NAME, OBJECT_NAME, RECEIPT, Bundle, Manifest
from distindex.store.objects import ObjectInfo, Store
from distindex.store.versions import VersionLog

log = logging.getLogger(__name__)

#: How often a writer that lost a race plans again.
COMMIT_ATTEMPTS = 100
#: What a store on a disk calls an object while it is being written.
DRAFT_NAME = r"\.[0-9a-f]{32}\.tmp"
#: Room that is kept on a disk, because a vacuum has to commit before it may delete.
RESERVE = ".reserve"
_OWN_KEY = re.compile(rf"shards/({BUNDLE_NAME})/({OBJECT_NAME}|{re.escape(RECEIPT)}|{DRAFT_NAME})")
_DISK_BLOCK = 4096
_READ_AHEAD = 16
_FEW_BUNDLES = 4

Folders = dict[str, dict[str, ObjectInfo]]


def succeeding(content: Manifest, latest: int, newest: Manifest | None) -> Manifest:
    """`content` as the version after `latest`, carrying forward what vacuum has decided."""
    if newest is None:
        return replace(content, version=latest + 1, generation=latest + 1)
    return replace(
        content,
        version=latest + 1,
        generation=newest.generation + 1 + latest - newest.version,
        expired_below=newest.expired_below,
        condemned=newest.condemned,
    )


def usable(bundles: list[Bundle], condemned: list[str], folders: Folders) -> list[Bundle]:
    """Those that may be committed on top of the manifest that `condemned` came from.

    `folders` must have been listed after that manifest was read. A vacuum up to it has either left a bundle
    on the list or finished deleting it, which the listing shows; a later vacuum makes the commit lose.
    """

    def is_whole(bundle: Bundle) -> bool:
        there = folders.get(bundle.name, {})
        return all(name in there and there[name].size == one.size for name, one in bundle.objects.items())

    banned = set(condemned)
    return [bundle for bundle in bundles if bundle.name not in banned and is_whole(bundle)]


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

    def read(self, version: int) -> Manifest:
        return read_manifest(self.log.read(version), self.store.url(self.log.key(version)))

    def readable(self, version: int) -> Manifest | None:
        """A version that was listed, or None with a warning if its manifest is damaged."""
        try:
            return self.read(version)
        except CorruptError as error:
            log.warning("%s", error)
            return None

    def read_each(self, versions: Sequence[int]) -> Iterator[Manifest | None]:
        """`readable` of each, several at a time."""
        with ThreadPoolExecutor(1 if self.store.is_local else _READ_AHEAD) as threads:
            for at in range(0, len(versions), _READ_AHEAD):
                yield from threads.map(self.readable, versions[at : at + _READ_AHEAD])

    def versions(self) -> list[int]:
        if not (versions := self.log.versions()):
            raise NotFoundError(f"there is no index at {self.store.uri}")
        return versions

    def latest(self) -> Manifest:
        try:
            return self.read(self.versions()[-1])
        except CorruptError as error:
            raise CorruptError(f"{error}; restore an earlier version, and then refresh") from None

    def newest_readable(self) -> tuple[int, Manifest | None]:
        """The latest version's number, and the newest whole manifest, so that damage can be mended."""
        versions = self.versions()
        return versions[-1], next(filter(None, map(self.readable, reversed(versions))), None)

    def refuse_expired(self, version: int, newest: Manifest | None) -> None:
        if newest is not None and version < newest.expired_below:
            raise ExpiredError(
                f"version {version} of {self.store.uri} was vacuumed, and the oldest that is left is "
                f"{newest.expired_below}; reopen the index to get its latest version"
            ) from None

    def retained(self, version: int, newest: Manifest | None) -> Manifest:
        """A version that has not been vacuumed."""
        self.refuse_expired(version, newest)
        return newest if newest is not None and newest.version == version else self.read(version)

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

    def folders(self, needed: list[Bundle] | None = None) -> Folders:
        """What `by_bundle` gives now. If only some bundles are `needed`, the others may be missing."""
        few = needed is not None and len(needed) <= _FEW_BUNDLES
        prefixes = [f"shards/{bundle.name}" for bundle in needed or ()] if few else ["shards"]
        return by_bundle(chain.from_iterable(map(self.store.list, prefixes)))

    def commit(self, manifest: Manifest) -> bool:
        """False if another writer took that version."""
        won = self.log.commit(manifest.version, write_manifest(manifest))
        if won:
            self.keep_reserve(manifest.version)
        return won

    def keep_reserve(self, version: int) -> None:
        """See that there would be room on a full disk for a vacuum's successor to this version."""
        if not self.store.is_local:
            return
        with suppress(StoreError):  # the commit stands, and the next one tries again
            manifest = self.store.info(self.log.key(version))
            reserve = self.store.info(RESERVE)
            if manifest is not None and (reserve is None or reserve.size < 2 * manifest.size):
                # Random, so that a filesystem which compresses keeps the room too.
                self.store.write(RESERVE, secrets.token_bytes(3 * manifest.size + 2 * _DISK_BLOCK))
