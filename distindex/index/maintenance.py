"""History, restore and vacuum."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pyarrow as pa

from distindex.display import Tabular
from distindex.errors import CorruptError, InputError, StoreError
from distindex.index.building import succeeding
from distindex.index.catalog import COMMIT_ATTEMPTS, Catalog
from distindex.index.manifest import RECEIPT, Manifest


class Version(NamedTuple):
    """One line of an index's history. A damaged manifest has the operation "damaged" and no details."""

    version: int
    created: datetime | None
    operation: str
    series: int | None
    shards: int | None
    expired: bool


class History(Tabular):
    """Every version of an index, oldest first: a sequence of `Version`, and a table."""

    def __init__(self, versions: list[Version]):
        self._versions = versions

    def __len__(self) -> int:
        return len(self._versions)

    def __iter__(self) -> Iterator[Version]:
        return iter(self._versions)

    def __getitem__(self, position: int) -> Version:
        return self._versions[position]

    def to_arrow(self) -> pa.Table:
        return pa.Table.from_pylist([version._asdict() for version in self])

    def _title(self) -> str:
        return f"History: {len(self)} versions"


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


def history(catalog: Catalog) -> History:
    latest, newest = catalog.newest_readable()
    versions = []
    for number in range(1, latest + 1):
        expired = newest is not None and number < newest.expired_below
        try:
            one = catalog.read(number)
        except CorruptError:
            versions.append(Version(number, None, "damaged", None, None, expired))
        else:
            created = datetime.fromisoformat(one.created)
            versions.append(Version(number, created, one.operation, one.count, len(one.shards), expired))
    return History(versions)


def restore(catalog: Catalog, version: int) -> Manifest:
    """Commit an earlier version's content as the next version."""
    for _ in range(COMMIT_ATTEMPTS):
        latest, newest = catalog.newest_readable()
        manifest = succeeding(replace(catalog.retained(version, newest), operation="restore"), latest, newest)
        if len(catalog.usable(manifest.bundles, manifest.condemned)) == len(manifest.bundles):
            if catalog.commit(manifest):
                return manifest
        elif catalog.log.latest() == latest:
            raise CorruptError(
                f"version {version} of {catalog.store.uri} has lost objects, and cannot be restored"
            )
    raise StoreError(f"other writers kept committing to {catalog.store.uri} first; run again")


def _retained(catalog: Catalog, latest: Manifest, since: datetime) -> list[Manifest]:
    """The versions that were the latest at some time after `since`, and those with the same content."""
    kept = [latest]
    while kept[-1].version > latest.expired_below:
        if kept[-1].operation != "vacuum" and datetime.fromisoformat(kept[-1].created) <= since:
            break
        kept.append(catalog.read(kept[-1].version - 1))
    return kept


def vacuum(catalog: Catalog, retain: timedelta, grace: timedelta, dry_run: bool) -> Vacuumed:
    """Condemn the bundles that no retained version needs, by a commit, and only then delete them."""
    for name, span in (("retain", retain), ("grace", grace)):
        if not isinstance(span, timedelta) or not timedelta(0) <= span <= timedelta(days=365_000):
            raise InputError(f"{name} must be a timedelta from 0 to a thousand years, not {span!r:.40}")
    for _ in range(COMMIT_ATTEMPTS):
        latest, now = catalog.latest(), datetime.now(UTC)
        kept = _retained(catalog, latest, now - retain)
        needed = {bundle.name for manifest in kept for bundle in manifest.bundles}
        expired = list(range(latest.expired_below, kept[-1].version))
        # The grace period spares a running writer's work. What was once committed is no such thing.
        settled = set(latest.condemned)
        for number in expired:
            with suppress(CorruptError):
                settled |= {bundle.name for bundle in catalog.read(number).bundles}
        stale = (now - grace).timestamp() if grace else float("inf")
        doomed = {
            name: objects
            for name, objects in catalog.folders().items()
            if name not in needed
            and (name in settled or all(info.modified <= stale for info in objects.values()))
        }
        version = latest.version
        if not dry_run and (expired or not doomed.keys() <= set(latest.condemned)):
            version += 1
            marked = replace(latest, version=version, operation="vacuum", condemned=sorted(doomed))
            if not catalog.commit(replace(marked, expired_below=kept[-1].version)):
                continue
        for objects in () if dry_run else doomed.values():
            catalog.store.delete(
                [objects[name].key for name in sorted(objects, key=lambda name: name != RECEIPT)]
            )
        sizes = [info.size for objects in doomed.values() for info in objects.values()]
        return Vacuumed(dry_run, version, expired, len(sizes), sum(sizes))
    raise StoreError(f"other writers kept committing to {catalog.store.uri} first; run again")
