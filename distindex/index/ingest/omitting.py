"""Keeping deleted series out of whatever is built from the source again."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Deletion
from distindex.index.format.id_filters import id_hashes
from distindex.index.format.manifest import Manifest
from distindex.index.format.reading import dead_of
from distindex.locks import cached_property
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Dataset, SourceFile

log = logging.getLogger(__name__)


def file_digest(file: SourceFile) -> str:
    """What a deletion knows a file by. It changes when the file does."""
    return hex_checksum(json.dumps([file.path, file.size, file.tag]).encode())


@dataclass(frozen=True)
class Omitted:
    """One file's `Omission`. The keys are read by the task that reads the file."""

    store: Store
    groups: list[tuple[Deletion, int]]

    @cached_property
    def _keys(self) -> np.ndarray:
        found = []
        for deletion, group in self.groups:
            dead = dead_of(self.store, deletion)
            found.append(dead.keys[dead.groups == group])
        return np.unique(np.concatenate(found))

    def __call__(self, ids: pa.Array, rows: np.ndarray | None) -> np.ndarray:
        keys = id_hashes(ids) if rows is None else rows.astype(np.uint64)
        named = self._keys[self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)] == keys
        return np.asarray(named)


def omissions(store: Store, deletions: Iterable[Deletion], files: Iterable[SourceFile]) -> dict[str, Omitted]:
    """By path, for those of the files that held a deleted series."""
    groups = defaultdict(list)
    for deletion in deletions:
        bare = replace(deletion, labels=[], groups=[])  # each piece is sent to a task with this
        for number, digests in enumerate(deletion.groups):
            for digest in digests:
                groups[digest].append((bare, number))
    digests_by_path = {file.path: file_digest(file) for file in files} if groups else {}
    return {
        path: Omitted(store, groups[digest]) for path, digest in digests_by_path.items() if digest in groups
    }


def omitting(store: Store, deletions: Iterable[Deletion], dataset: Dataset) -> Dataset:
    """The dataset, whose pieces pass over the series that are deleted."""
    found = omissions(store, deletions, dataset.files)
    if not found:
        return dataset
    return dataset.of_pieces([replace(one, omits=found.get(one.file.path)) for one in dataset.whole_files()])


def pruned(manifest: Manifest) -> Manifest:
    """Without the deletions that concern neither a bundle nor a file that it has."""
    if not manifest.deletions:
        return manifest
    digests = set(map(file_digest, manifest.files))
    kept = [
        one
        for one in manifest.deletions
        if one.bundle in manifest.deleted or any(not digests.isdisjoint(group) for group in one.groups)
    ]
    return manifest if len(kept) == len(manifest.deletions) else replace(manifest, deletions=kept)


def tell_of_lapses(before: Manifest, after: Manifest) -> None:
    """Warn if series that were deleted may have come back with a changed file."""
    if not before.deletions or set(after.source.files) <= set(before.source.files):
        return
    held = {digest for one in before.deletions for group in one.groups for digest in group}
    gone = set(before.source.files) - set(after.source.files)
    if paths := sorted(file.path for file in gone if file_digest(file) in held):
        log.warning(
            "%s of the files from which series were deleted (such as %s) changed or went; any of those "
            "series that the source still has are in the index again",
            f"{len(paths):,}",
            paths[0],
        )
