"""Deleting what no retained version needs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from distindex.errors import InputError
from distindex.index.format.catalog import COMMIT_ATTEMPTS, Catalog, Folders
from distindex.index.format.manifest import RECEIPT, Manifest

_DELETING_THREADS = 16


@dataclass(frozen=True)
class Vacuumed:
    """What a vacuum removed or, in a dry run, would remove.

    Attributes
    ----------
    version : int
        The latest version afterwards.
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


def _sort_out(catalog: Catalog, latest: Manifest, since: datetime) -> tuple[list[int], set[str], set[str]]:
    """The versions that expire, the bundles that the kept ones need, and those of the ones that expire.

    Kept are the versions that were the latest at some time after `since`. A vacuum's version has the
    content of the one before it, so it does not count as having replaced that.
    """
    older = [number for number in catalog.versions() if latest.expired_below <= number < latest.version]
    expired, successor = older.copy(), latest
    needed, expiring = {bundle.name for bundle in latest.bundles}, set()
    for manifest in catalog.read_each(older[::-1]):
        names = {bundle.name for bundle in manifest.bundles} if manifest else set()
        if successor.operation == "vacuum" or datetime.fromisoformat(successor.created) > since:
            expired.pop()
            successor = manifest or successor
            needed |= names
        else:
            expiring |= names
    return expired, needed, expiring


def _delete(catalog: Catalog, doomed: Folders) -> None:
    # The receipt goes first, so that what a crash leaves of a bundle does not look finished.
    keys = (
        [objects[name].key for name in sorted(objects, key=lambda name: name != RECEIPT)]
        for objects in doomed.values()
    )
    with ThreadPoolExecutor(1 if catalog.store.is_local else _DELETING_THREADS) as threads:
        list(threads.map(catalog.store.delete, keys))


def vacuum(catalog: Catalog, retain: timedelta, grace: timedelta, dry_run: bool) -> Vacuumed:
    """Condemn the bundles that no retained version needs, by a commit, and only then delete them."""
    for name, span in (("retain", retain), ("grace", grace)):
        if not isinstance(span, timedelta) or not timedelta(0) <= span <= timedelta(days=365_000):
            raise InputError(f"{name} must be a timedelta from 0 to a thousand years, not {span!r:.40}")
    for _ in range(COMMIT_ATTEMPTS):
        latest, now = catalog.latest(), datetime.now(UTC)
        # A span of 0 means none at all, even if another machine's clock is ahead of this one.
        since = now - retain if retain else datetime.max.replace(tzinfo=UTC)
        stale = (now - grace).timestamp() if grace else float("inf")
        expired, needed, expiring = _sort_out(catalog, latest, since)
        # The grace period spares a running writer's work. What was once committed is no such thing.
        settled = expiring | set(latest.condemned)
        doomed = {
            name: objects
            for name, objects in catalog.folders().items()
            if name not in needed
            and (name in settled or all(info.modified <= stale for info in objects.values()))
        }
        version = latest.version
        if not dry_run and (expired or not doomed.keys() <= set(latest.condemned)):
            version += 1
            marked = replace(
                latest,
                version=version,
                operation="vacuum",
                condemned=sorted(doomed),
                expired_below=expired[-1] + 1 if expired else latest.expired_below,
            )
            if not catalog.commit(marked):
                continue
        if not dry_run:
            _delete(catalog, doomed)
        sizes = [info.size for objects in doomed.values() for info in objects.values()]
        return Vacuumed(dry_run, version, expired, len(sizes), sum(sizes))
    raise catalog.contended()
