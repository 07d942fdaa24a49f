"""Garbage collection: expire old versions, and delete the objects that no retained version needs.

A vacuum first commits a version that *condemns* the folders to delete, and only then deletes them. No writer
commits a condemned or missing folder, so safety does not depend on any clock. `grace` only saves running
writers from losing their work.
"""

import logging
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from distindex.errors import CorruptError, ExpiredError, InputError, NotFoundError
from distindex.index.format.catalog import (
    COMMIT_ATTEMPTS,
    DRAFT_NAME,
    RESERVE,
    Catalog,
    Folders,
    by_bundle,
    is_draft,
)
from distindex.index.format.entries import RECEIPT
from distindex.index.format.manifest import Manifest, Root
from distindex.store.failures import DiskFullError
from distindex.store.objects import ObjectInfo
from distindex.store.versions import Attempts
from distindex.times.spans import as_timedelta

log = logging.getLogger(__name__)

_DELETING_THREADS = 16
#: Every later root repeats the condemned list, so a longer one is cleared once its folders are gone.
MOST_REPEATED = 256
_DRAFT = re.compile(rf"(?:versions/|shards/(?:[^/]+/)?)?{DRAFT_NAME}")


@dataclass(frozen=True)
class Vacuumed:
    """What a vacuum removed or, in a dry run, would remove.

    Attributes
    ----------
    dry_run : bool
        If so, nothing was changed.
    version : int
        The latest version afterwards; 0 where no build has finished.
    expired : list of int
        The versions that can no longer be opened.
    objects, bytes : int
        What is deleted.
    """

    dry_run: bool
    version: int
    expired: list[int]
    objects: int
    bytes: int


def _age(option: str, given: str | timedelta) -> timedelta:
    refusal = (
        f"{option} must be a timedelta from 0 to a thousand years, or a span such as '7d', not {given!r:.40}"
    )
    age = as_timedelta(given, refusal)
    if not timedelta(0) <= age <= timedelta(days=365_000):
        raise InputError(refusal)
    return age


def vacuum(catalog: Catalog, retain: str | timedelta, grace: str | timedelta, dry_run: bool) -> Vacuumed:
    """Condemn the bundles that no retained version needs, by a commit, and only then delete them."""
    retain, grace = _age("retain", retain), _age("grace", grace)
    attempts = Attempts(catalog.log, COMMIT_ATTEMPTS)
    for _ in attempts:
        now = datetime.now(UTC)
        # A span of 0 means none at all, even if another machine's clock is ahead of this one.
        since = now - retain if retain else datetime.max.replace(tzinfo=UTC)
        stale = (now - grace).timestamp() if grace else float("inf")
        sweep = _Sweep(catalog, since, stale)
        latest = sweep.latest.version if sweep.latest else 0
        if not dry_run and attempts.give_way(latest + 1):
            continue
        version = latest if dry_run else sweep.run()
        if version is not None:
            sizes = [info.size for info in sweep.objects()]
            return Vacuumed(dry_run, version, sweep.expired, len(sizes), sum(sizes))
    raise catalog.contended()


class _Retention(NamedTuple):
    """What the retained versions need, and which versions expire."""

    expired: list[int]  # the versions that expire now
    needed: set[str]  # the folders of the retained versions
    settled: set[str]  # folders that no running writer can want, and so get no grace


def _retention(catalog: Catalog, latest: Manifest, since: datetime) -> _Retention:
    """Retain the versions that were the latest at some time after `since`, and expire the others.

    A vacuum's version has the same content as the one before it, so it does not count as replacing that.
    """
    older = [number for number in catalog.versions() if latest.expired_below <= number < latest.version]
    expired = older.copy()
    needed = latest.folders
    settled = set(latest.condemned)
    following: Manifest | Root = latest
    like = latest
    for root in catalog.roots(older[::-1]):
        names: set[str] = set()
        if root is not None and (manifest := _readable_manifest(catalog, root, like)):
            like = manifest
            names = manifest.folders
        if following.operation == "vacuum" or datetime.fromisoformat(following.created) > since:
            expired.pop()
            following = root or following
            needed |= names
        else:
            settled |= names
    return _Retention(expired, needed, settled)


def _readable_manifest(catalog: Catalog, root: Root, like: Manifest) -> Manifest | None:
    """Return a version's manifest, or None with a warning: a version that cannot be read retains nothing."""
    try:
        return catalog.manifest(root, like)
    except (CorruptError, ExpiredError) as error:
        log.warning("%s", error)
        return None


class _Sweep:
    """One attempt at a vacuum: the garbage in the store as it is now, and the steps that remove it."""

    def __init__(self, catalog: Catalog, since: datetime, stale: float):
        self._catalog = catalog
        self.latest = catalog.latest() if catalog.log.latest() else None
        retention = (
            _Retention([], set(), set()) if self.latest is None else _retention(catalog, self.latest, since)
        )
        shards = catalog.store.list("shards")
        self._folders = by_bundle(shards)
        self.expired = retention.expired
        self.garbage = {
            name: objects
            for name, objects in self._folders.items()
            if name not in retention.needed
            and (name in retention.settled or all(info.modified <= stale for info in objects.values()))
        }
        in_garbage = {info.key for objects in self.garbage.values() for info in objects.values()}
        drafts = _stale_drafts(shards + catalog.store.list("versions"), stale)
        self.drafts = [info for info in drafts if info.key not in in_garbage]
        if self.latest is None and not self._folders and not self.drafts:
            raise NotFoundError(f"there is no index at {catalog.store.uri}")

    def objects(self) -> list[ObjectInfo]:
        return [info for objects in self.garbage.values() for info in objects.values()] + self.drafts

    def run(self) -> int | None:
        """Delete the garbage and return the latest version, or None if another writer committed first."""
        self._catalog.store.delete([info.key for info in self.drafts])
        if self.latest is None:
            return self._clear_first_build()
        latest: Manifest | None = self.latest
        if self.expired or not self.garbage.keys() <= set(self.latest.condemned):
            latest = self._condemn(self.latest)
        if latest is None:
            return None
        self._delete(self.garbage)
        if len(latest.condemned) > MOST_REPEATED:
            withdrawn = replace(latest, version=latest.version + 1, operation="vacuum", condemned=[])
            latest = self._catalog.commit(withdrawn) or latest
        self._catalog.keep_reserve(latest)  # `_make_room` may have deleted it
        return latest.version

    def _clear_first_build(self) -> int | None:
        fences = _fence(self._catalog, self.garbage)
        if fences is None:
            return None
        self._delete(self.garbage)
        self._catalog.store.delete(fences)
        return 0

    def _condemn(self, latest: Manifest) -> Manifest | None:
        marked = replace(
            latest,
            version=latest.version + 1,
            operation="vacuum",
            condemned=sorted(self.garbage),
            expired_below=self.expired[-1] + 1 if self.expired else latest.expired_below,
        )
        try:
            return self._catalog.commit(marked)
        except DiskFullError:
            self._make_room(latest)
            return self._catalog.commit(marked)

    def _make_room(self, latest: Manifest) -> None:
        """Free space on a full disk without a commit. No version needs a receipt, which only saves work."""
        self._delete({name: self.garbage[name] for name in self.garbage.keys() & set(latest.condemned)})
        receipts = [objects[RECEIPT].key for objects in self.garbage.values() if RECEIPT in objects]
        self._catalog.store.delete([RESERVE, *receipts])

    def _delete(self, garbage: Folders) -> None:
        def in_order(objects: dict[str, ObjectInfo]) -> list[str]:
            """Put the receipt first, so a half-deleted bundle never looks finished, and any fence last."""
            names = sorted(objects, key=lambda name: (name != RECEIPT, is_draft(name)))
            return [objects[name].key for name in names]

        store = self._catalog.store
        with ThreadPoolExecutor(1 if store.is_local else _DELETING_THREADS) as threads:
            list(threads.map(store.delete, map(in_order, garbage.values())))


def _stale_drafts(listed: list[ObjectInfo], stale: float) -> list[ObjectInfo]:
    """Return the old temporary files. Deleting one needs no commit: its writer would write it again."""
    return [info for info in listed if _DRAFT.fullmatch(info.key) and info.modified <= stale]


def _fence(catalog: Catalog, garbage: Folders) -> list[str] | None:
    """Mark the garbage while there is no version in which to condemn it. Return None if one has appeared.

    A *fence* is an empty temporary file in each bundle, which is deleted after the rest of the bundle. The
    writer of version 1 looks for fences after its commit, so either it sees one, or this sees its version.
    """
    fences = [f"shards/{name}/.{uuid.uuid4().hex}.tmp" for name in garbage]
    for key in fences:
        catalog.store.write(key, b"")
    if catalog.log.latest():
        catalog.store.delete(fences)
        return None
    return fences
