"""Checking a version: its manifest, and each of its bundles."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import CorruptError, ExpiredError
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import Bundle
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


def _unknown_to(catalog: Catalog, manifest: Manifest, since: int | None) -> list[Bundle]:
    known: set[str] = set()
    if since is not None:
        with suppress(ExpiredError):  # nothing then says what that version had
            known = catalog.read(since, like=manifest).folders
    return [manifest.bundles[at] for at, name in enumerate(manifest.shards.names) if name not in known]


def find_damage(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> dict[str, list[str]]:
    """What is wrong with each damaged bundle of a version, but not with those that version `since` had."""
    catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    bundles = _unknown_to(catalog, manifest, since)
    results = engine.map(inspect_bundle, ((catalog.store, manifest.settings, bundle) for bundle in bundles))
    found = list(track(results, total=len(bundles), label="verifying", unit="shard", progress=progress))
    if any(found):  # a vacuum may be the cause
        catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    return {bundle.name: problems for bundle, problems in zip(bundles, found, strict=True) if problems}


def verify(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> Verified:
    """Check a version's manifest too, and raise what `find_damage` finds."""
    stored = catalog.read(manifest.version)
    stored.shards.tops(np.arange(len(stored.shards)))
    list(stored.source.files)  # decoding is what checks a list
    damage = find_damage(catalog, manifest, engine, since, progress)
    if problems := [problem for found in damage.values() for problem in found]:
        more = f"; and {len(problems) - _MOST_NAMED} more" if len(problems) > _MOST_NAMED else ""
        advice = "" if manifest.source.location is None else "; repair builds those shards again"
        named = "; ".join(problems[:_MOST_NAMED])
        raise CorruptError(f"version {manifest.version} failed verification: {named}{more}{advice}")
    bundles = _unknown_to(catalog, manifest, since)
    sizes = [one.size for bundle in bundles for one in bundle.objects.values()]
    return Verified(manifest.version, sum(len(bundle.shards) for bundle in bundles), len(sizes), sum(sizes))
