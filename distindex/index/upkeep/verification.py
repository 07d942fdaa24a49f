"""Checking a version: its manifest, and each of its bundles."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import CorruptError, ExpiredError, NotFoundError
from distindex.index.format.catalog import Catalog
from distindex.index.format.entries import Bundle, Deletion, OwnFile, Settings
from distindex.index.format.manifest import Manifest
from distindex.index.format.reading import dead_counts, dead_of, read_object
from distindex.index.upkeep.inspection import inspect_bundle
from distindex.store.objects import Store

_MOST_NAMED = 20


@dataclass(frozen=True)
class Verified:
    """What was checked and found whole.

    Attributes
    ----------
    version : int
        The version that was checked.
    shards, objects, bytes : int
        How much was read.
    ok : bool
        Always true, since damage is raised as CorruptError.
    """

    version: int
    shards: int
    objects: int
    bytes: int
    ok: bool = True


def _known(catalog: Catalog, manifest: Manifest, since: int | None) -> set[str]:
    if since is not None:
        with suppress(ExpiredError):  # nothing then says what that version had
            return catalog.read(since, like=manifest).folders
    return set()


def _unknown_to(manifest: Manifest, known: set[str]) -> list[Bundle | Deletion | OwnFile]:
    bundles = [manifest.bundles[at] for at, name in enumerate(manifest.shards.names) if name not in known]
    others: list[Deletion | OwnFile] = [*manifest.deletions, *manifest.own.files]
    return [*bundles, *(one for one in others if one.name not in known)]


def _inspect(
    store: Store, settings: Settings, folder: Bundle | Deletion | OwnFile, of: Bundle | None
) -> list[str]:
    """All that is wrong with a folder. `of` is the bundle of a deletion, if the version still has it."""
    if isinstance(folder, Bundle):
        return inspect_bundle(store, settings, folder)
    try:
        if isinstance(folder, OwnFile):
            for name in folder.objects:
                read_object(store, folder, name)
            return []
        rows = dead_of(store, folder, of.series if of else None).rows
    except (CorruptError, NotFoundError) as error:
        return [str(error)]
    with suppress(CorruptError, NotFoundError):  # the bundle's damage, which is reported as that
        if of and (len(rows), dead_counts(store, settings, of, rows)) != (folder.series, folder.counts):
            return [f"the stated counts of {store.url(folder.key)} do not hold"]
    return []


def find_damage(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> tuple[list[Bundle | Deletion | OwnFile], dict[str, list[str]]]:
    """The folders of a version that version `since` did not have, and what is wrong with each damaged one."""
    catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    folders = _unknown_to(manifest, _known(catalog, manifest, since))
    numbers = {name: at for at, name in enumerate(manifest.shards.names) if name in manifest.deleted}

    def arguments(folder: Bundle | Deletion | OwnFile) -> tuple[Any, ...]:
        number = numbers.get(folder.bundle) if isinstance(folder, Deletion) else None
        return catalog.store, manifest.settings, folder, None if number is None else manifest.bundles[number]

    results = engine.map(_inspect, map(arguments, folders))
    found = list(track(results, total=len(folders), label="verifying", unit="shard", progress=progress))
    if any(found):  # a vacuum may be the cause
        catalog.refuse_expired(manifest.version, catalog.newest_readable()[1])
    return folders, {one.name: problems for one, problems in zip(folders, found, strict=True) if problems}


def verify(
    catalog: Catalog, manifest: Manifest, engine: Engine, since: int | None, progress: bool | None
) -> Verified:
    """Check a version's manifest too, and raise what `find_damage` finds."""
    stored = catalog.read(manifest.version)
    stored.shards.tops(np.arange(len(stored.shards)))
    list(stored.source.files)  # decoding is what checks a list
    folders, damage = find_damage(catalog, manifest, engine, since, progress)
    if problems := [problem for found in damage.values() for problem in found]:
        more = f"; and {len(problems) - _MOST_NAMED} more" if len(problems) > _MOST_NAMED else ""
        advice = "; repair builds those shards again" if damage.keys() <= set(manifest.shards.names) else ""
        named = "; ".join(problems[:_MOST_NAMED])
        raise CorruptError(f"version {manifest.version} failed verification: {named}{more}{advice}")
    sizes = [one.size for folder in folders for one in folder.objects.values()]
    shards = sum(len(folder.shards) for folder in folders if isinstance(folder, Bundle))
    return Verified(manifest.version, shards, len(sizes), sum(sizes))
