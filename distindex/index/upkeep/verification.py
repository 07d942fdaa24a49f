"""Checking a version: its manifest, and each of its bundles."""

from dataclasses import dataclass

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import CorruptError
from distindex.index.format.catalog import Catalog
from distindex.index.format.manifest import Manifest
from distindex.index.upkeep.inspection import inspect_bundle

_MOST_NAMED = 20


@dataclass(frozen=True)
class Verified:
    """What was checked and found whole. Damage is raised as CorruptError, so `ok` is always true."""

    version: int
    shards: int
    objects: int
    bytes: int
    ok: bool = True


def verify(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> Verified:
    """Check a version's manifest and bundles, but not those that version `since` already had."""
    catalog.read(manifest.version)
    catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    known = set() if since is None else {bundle.name for bundle in catalog.read(since).bundles}
    bundles = [bundle for bundle in manifest.bundles if bundle.name not in known]
    results = engine.map(inspect_bundle, ((catalog.store, manifest.settings, bundle) for bundle in bundles))
    tracked = track(results, total=len(bundles), label="verifying", unit="shard", progress=progress)
    if problems := [problem for found in tracked for problem in found]:
        catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
        more = f"; and {len(problems) - _MOST_NAMED} more" if len(problems) > _MOST_NAMED else ""
        raise CorruptError(
            f"version {manifest.version} failed verification: {'; '.join(problems[:_MOST_NAMED])}{more}"
        )
    sizes = [stored.size for bundle in bundles for stored in bundle.objects.values()]
    return Verified(manifest.version, sum(len(bundle.shards) for bundle in bundles), len(sizes), sum(sizes))
