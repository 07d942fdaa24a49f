"""Checking a version: every object against its checksum, and every shard's bounds against its series."""

from dataclasses import dataclass

import numpy as np

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import CorruptError, NotFoundError
from distindex.index.catalog import Catalog
from distindex.index.manifest import Bundle, Manifest, Settings, top_synopses
from distindex.index.messages import Batch, Place
from distindex.index.window_worker import WindowWorker
from distindex.index.worker import Worker
from distindex.search.distances import prepared
from distindex.search.eapca import group_bounds, segment_widths
from distindex.store.checksums import check
from distindex.store.objects import Store


@dataclass(frozen=True)
class Verified:
    """What was checked and found whole. Damage is raised as CorruptError, so `ok` is always true."""

    version: int
    shards: int
    objects: int
    bytes: int
    ok: bool = True


def _problems(store: Store, settings: Settings, bundle: Bundle) -> list[str]:
    problems = []
    for name, (_, digest) in bundle.objects.items():
        try:
            check(store.read(bundle.key(name)), digest, store.url(bundle.key(name)))
        except (CorruptError, NotFoundError) as error:
            problems.append(str(error))
    if problems:
        return problems
    worker = (WindowWorker if settings.stride else Worker)(store, settings, None, 0)
    for part, shard in enumerate(bundle.shards):
        if not shard.count:
            continue
        place = Place.of(0, bundle, part)
        # A series of the shard tests the bounds close up, and a random mixture of its values from afar.
        own = worker.first_series(place)
        for query in prepared(np.stack([own, np.random.default_rng(0).permutation(own)]), settings.normalize):
            batch = Batch(query[None], None)
            broken, distances = worker.broken_bounds(batch, place)
            lower, upper, _ = group_bounds(
                *top_synopses([shard]), batch.pyramids, segment_widths(settings.length), 0
            )
            if not lower[0, 0] <= distances.min() <= distances.max() <= upper[0, 0]:
                broken.append("summary")
            problems += [
                f"the bounds of the {what} of shard {part} in {store.url(bundle.key(''))} do not hold"
                for what in broken
            ]
    return list(dict.fromkeys(problems))


def verify(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> Verified:
    """Check a version's bundles, but not those that version `since` already had."""
    catalog.read(catalog.retained(manifest.version, catalog.newest_readable()[1]).version)
    known = set() if since is None else {bundle.name for bundle in catalog.read(since).bundles}
    bundles = [bundle for bundle in manifest.bundles if bundle.name not in known]
    results = engine.map(_problems, ((catalog.store, manifest.settings, bundle) for bundle in bundles))
    tracked = track(results, total=len(bundles), label="verifying", unit="shard", progress=progress)
    if problems := [problem for found in tracked for problem in found]:
        more = f"; and {len(problems) - 20} more" if len(problems) > 20 else ""
        raise CorruptError(
            f"version {manifest.version} failed verification: {'; '.join(problems[:20])}{more}"
        )
    sizes = [size for bundle in bundles for size, _ in bundle.objects.values()]
    return Verified(manifest.version, sum(len(bundle.shards) for bundle in bundles), len(sizes), sum(sizes))
