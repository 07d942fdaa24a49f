"""Decide what an attempt to commit can keep if it loses: bundles that the winner did not touch.

A bundle's inputs tell whether its files have changed, but not which of their series were deleted when it was
built. A tombstone names a series of the source by a *place*, which is its file or its partition, and a *key*
in that place.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from operator import eq

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, offsets_of
from distindex.errors import NotFoundError
from distindex.index.format.bundles import ORIGIN, bundle_rows
from distindex.index.format.entries import Bundle, OwnFile
from distindex.index.format.id_filters import id_hashes
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.overlay import DeletionFilter, deletion_filters
from distindex.index.ingest.planning import SMALL_TIERS
from distindex.store.objects import Store
from distindex.tables import Layout, SourceFile


class ReusableBundles:
    """The bundles that earlier attempts built from a dataset, with the deletions that applied to them."""

    def __init__(self, store: Store):
        self._store = store
        self._identity = ""
        self._filters: dict[SourceFile, DeletionFilter | None] = {}
        self.bundles: list[Bundle] = []

    def under(self, identity: str, draft: Manifest, files: Sequence[SourceFile]) -> list[Bundle]:
        """Return those that are still right for `draft`. `identity` names its settings and its source."""
        found = deletion_filters(self._store, draft.deletions, files)
        before = self._filters
        self._filters = before | {file: found.get(file.path) for file in files}
        bundles, self.bundles = self.bundles if identity == self._identity else [], []
        self._identity = identity
        with suppress(NotFoundError):  # a vacuum has taken the earlier deletions, or the bundles
            self.bundles = self._untouched(bundles, before, draft.settings.layout)
        return self.bundles

    def _untouched(
        self, bundles: list[Bundle], before: dict[SourceFile, DeletionFilter | None], layout: Layout
    ) -> list[Bundle]:
        """Return the bundles with no series that was deleted since `before`; none, if any came back."""
        deleted: dict[str, list[np.ndarray]] = defaultdict(list)  # the keys, by partition or file
        for file, old in before.items() if bundles else ():
            if (new := self._filters[file]) != old:
                old_keys, new_keys = (one.keys if one else np.empty(0, np.uint64) for one in (old, new))
                if not np.isin(old_keys, new_keys).all():
                    return []
                deleted[place_of(file, layout)].append(np.setdiff1d(new_keys, old_keys))

        def is_touched(bundle: Bundle) -> bool:
            rows = bundle_rows(self._store, bundle)
            places, keys = places_and_keys(rows, layout)
            return any(
                np.isin(keys[numbers(places.indices) == number], np.concatenate(deleted[place])).any()
                for number, place in enumerate(places.dictionary.to_pylist())
                if place in deleted
            )

        return [bundle for bundle in bundles if not (deleted and bundle.series and is_touched(bundle))]


def settled_files(
    base: Manifest | None, draft: Manifest, before: list[OwnFile] | None, is_busy: bool
) -> list[OwnFile]:
    """Return the first own files of `draft`, which are to be planned with the source. The rest form a tier.

    They are those of the attempt `before` that are still there. A first attempt leaves out the small tiers
    of `base`, which appends keep merging. A refresh or a rebuild does so only if the index `is_busy`.
    """
    files = list(draft.own.files)
    settings = draft.settings
    if base is None or settings.across is None or draft.operation == "append":
        return files
    rows = offsets_of(np.array([one.file.rows for one in files[::-1]], np.int64))
    weights = rows * settings.layout.row_readings / (settings.stride or 1)  # of the newest 0, 1, 2 and so on
    if before is not None:
        newest = len(files) - sum(takewhile(bool, map(eq, before, files)))
    elif draft.operation in ("refresh", "rebuild") and not is_busy:
        return files
    else:
        firsts = {bundle.inputs[0] for bundle in base.bundles}
        tiers = [count for count, one in enumerate(list(base.own.files)[::-1], 1) if one.name in firsts]
        most = SMALL_TIERS * min(settings.shard_size, base.count)
        newest = max((count for count in tiers if count < len(weights) and weights[count] <= most), default=0)
    is_all = newest == len(files) and draft.source.location is None
    return files if is_all or weights[newest] > settings.shard_size else files[: len(files) - newest]


def place_of(file: SourceFile, layout: Layout) -> str:
    """Return the place of a file's series. A name that is not UTF-8 is escaped, as in a bundle's rows."""
    place = file.partition if _spans_files(layout) else file.path
    return place.encode(errors="backslashreplace").decode()


def places_and_keys(rows: pa.Table, layout: Layout) -> tuple[pa.DictionaryArray, np.ndarray]:
    """Return the place and the key of each of a bundle's rows."""
    places = rows[ORIGIN[0 if _spans_files(layout) else 1]].cast(pa.string()).combine_chunks()
    column = rows["id" if layout.runs_down else ORIGIN[2]].combine_chunks()
    keys = id_hashes(column) if layout.runs_down else numbers(column)
    return places.dictionary_encode(), keys.astype(np.uint64)


def _spans_files(layout: Layout) -> bool:
    """Return whether one series can have rows in several files of a partition."""
    return layout.runs_down and layout.has_ids
