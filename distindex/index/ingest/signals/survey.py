"""All the slabs of a source: those that the index's bundles tell of, and the rest by reading them once."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import CorruptError, NotFoundError
from distindex.index.format.damage import decoding
from distindex.index.format.entries import PARTS, Bundle
from distindex.index.format.parts import NUMBER, SLAB, Parts, read_parts, surveyed_schema, vector
from distindex.index.format.reading import live_rows, read_object
from distindex.index.ingest.signals.grouping import Unit, outline_of, routing_for, tangles
from distindex.index.ingest.signals.slabs import (
    MOST_READINGS,
    Group,
    Portion,
    Rows,
    Share,
    Sighting,
    Slab,
    chunks_in,
    deal_chunks,
    merge_shares,
    slab_readings,
    survey_chunks,
)
from distindex.index.ingest.staging.row_groups import portions
from distindex.index.ingest.staging.shuffle import HAND, Routing
from distindex.index.ingest.staging.spool import Parcel, batched
from distindex.index.ingest.staging.workshop import Workshop
from distindex.tables import Layout, SourceFile
from distindex.tables.buffers import to_arrow
from distindex.tables.series.problems import merged_problems
from distindex.tables.series.readings import Places
from distindex.tables.series.signals import offsets_of

_READING_THREADS = 16
#: Opening a file costs about as much as this many readings.
_FILE_READINGS = 1 << 14


def home_of(file: SourceFile, layout: Layout) -> str:
    """What a window's `start` counts from: its partition, or where there are no ids its file."""
    return file.partition if layout.has_ids else file.path


class Survey:
    def __init__(self, shop: Workshop, existing: list[Bundle]):
        self._shop = shop
        self._size = slab_readings(shop.settings, MOST_READINGS)
        files = shop.dataset.files
        bases = offsets_of(np.array([file.rows for file in files]))[:-1].tolist()
        self._bases = {file.path: base for file, base in zip(files, bases, strict=True)}
        chunks = (chunks_in(file, shop.settings) for file in files)
        self._chunks = {(one.file.path, one.start, one.stop): one for one in chain.from_iterable(chunks)}
        self._read: dict[Rows, Sighting] = {}
        #: The slabs whose readings have been set down, by name.
        self.staged: dict[str, Sighting] = {}
        #: The bundles whose parts could be read.
        self.sound: list[Bundle] = []
        self.slabs = sorted(
            self._all_slabs(existing), key=lambda slab: (self._place(slab.group.chunks[0]), slab.number)
        )

    def _place(self, chunk: Rows) -> int:
        return self._bases[chunk.file.path] + chunk.start

    def places(self, groups: Iterable[Group]) -> Places:
        paths = sorted(
            {chunk.file.path for group in groups for chunk in group.chunks}, key=self._bases.__getitem__
        )
        return Places(paths, np.array([self._bases[path] for path in paths]))

    def _told_by(self, bundle: Bundle) -> list[Slab] | None:
        """The bundle's slabs whose files are as they were, less what is deleted; None if it cannot say."""
        store = self._shop.store
        url = store.url(bundle.key(PARTS))
        try:
            data = read_object(store, bundle, PARTS)
            with decoding(url):
                parts = read_parts(data, self._shop.settings, url)
                live = np.flatnonzero(live_rows(store, bundle, self._shop.deleted.get(bundle.name)))
                return self._unchanged(replace(parts, table=parts.table.take(to_arrow(live))))
        except (CorruptError, NotFoundError):
            return None

    def _unchanged(self, parts: Parts) -> list[Slab]:
        slabs = vector(parts.table, SLAB)
        order = np.lexsort((vector(parts.table, NUMBER), slabs))
        table = parts.table.select(surveyed_schema(self._shop.settings).names).take(to_arrow(order))
        edges = offsets_of(np.bincount(slabs, minlength=len(parts.slabs)))
        found = []
        for at, record in enumerate(parts.slabs):
            chunks: list[Any] = [self._chunks.get(tuple(chunk)) for chunk in record["chunks"]]
            if all(chunks):
                routing = record["routing"] and Routing(record["routing"][0], tuple(record["routing"][1]))
                group = Group(tuple(chunks), routing)
                if group.digest == record["group"]:
                    found.append(Slab(group, record["number"], table[edges[at] : edges[at + 1]]))
        return found

    def _known(self, existing: list[Bundle]) -> dict[Group, list[Slab]]:
        """The groups whose every slab is in some bundle. Of two that share a chunk, the earlier counts."""
        with ThreadPoolExecutor(1 if self._shop.store.is_local else _READING_THREADS) as threads:
            told = list(threads.map(self._told_by, existing))
        self.sound = [bundle for bundle, slabs in zip(existing, told, strict=True) if slabs is not None]
        groups: dict[Group, dict[int, Slab]] = defaultdict(dict)
        for slab in chain.from_iterable(filter(None, told)):
            groups[slab.group][slab.number] = slab
        known = {}
        taken: set[Rows] = set()
        for group, slabs in groups.items():
            if len(slabs) == group.size and taken.isdisjoint(group.chunks):
                known[group] = list(slabs.values())
                taken.update(group.chunks)
        return known

    def _all_slabs(self, existing: list[Bundle]) -> Iterable[Slab]:
        groups = self._known(existing)
        units = []
        for group, slabs in groups.items():
            parts = pa.concat_tables(slab.parts for slab in slabs)
            if len(parts):
                units.append(Unit(group, outline_of(parts), parts))
        covered = {chunk for group in groups for chunk in group.chunks}
        new = [chunk for chunk in self._chunks.values() if chunk not in covered]
        self._survey(new, are_new=True)
        for chunk in new:
            group = Group((chunk,))
            seen = self._read[chunk]
            groups[group] = [] if seen.parts is None else [Slab(group, 0, seen.parts)]
            if seen.outline.readings:
                units.append(Unit(group, seen.outline, seen.parts, seen.crumbs))

        by_home = defaultdict(list)
        for unit in units:
            by_home[home_of(unit.group.file, self._shop.settings.layout)].append(unit)
        merged = []
        for tangle in chain.from_iterable(tangles(some, self._size) for some in by_home.values()):
            chunks = sorted((chunk for unit in tangle for chunk in unit.group.chunks), key=self._place)
            merged.append(
                Group(tuple(chunks), routing_for([unit.outline for unit in tangle], self._shop.settings))
            )
            for unit in tangle:
                del groups[unit.group]
        return chain(*groups.values(), self.stage(merged))

    def stage(self, groups: Iterable[Group]) -> list[Slab]:
        """Set down the readings of the groups that have not been, and give the slabs of those."""
        wanted = [group for group in dict.fromkeys(groups) if f"{group.digest}-0" not in self.staged]
        self._survey([chunk for group in wanted for chunk in group.chunks], are_new=False)
        sightings = {(group, 0): self._read[group.chunks[0]] for group in wanted if group.routing is None}
        sightings |= self._merge([group for group in wanted if group.routing is not None])
        slabs = [Slab(group, number, seen.parts) for (group, number), seen in sightings.items()]
        self.staged |= {slab.name: seen for slab, seen in zip(slabs, sightings.values(), strict=True)}
        return slabs

    def _survey(self, chunks: list[Rows], are_new: bool) -> None:
        shop = self._shop
        layout = shop.settings.layout
        chunks = sorted(set(chunks) - self._read.keys(), key=self._place)
        if not chunks:
            return
        homes = Counter(home_of(chunk.file, layout) for chunk in chunks)
        found = []
        for file, own in groupby(chunks, key=lambda chunk: chunk.file):
            has_company = are_new and homes[home_of(file, layout)] > 1
            whole = shop.dataset.piece(file.path, 0, file.rows)
            for run in portions(whole, [(chunk.start, chunk.stop) for chunk in own]):
                piece = shop.dataset.piece(file.path, run[0][0], run[-1][1])
                found.append(Portion(piece, self._bases[file.path], run, has_company))
        sizes = [portion.piece.rows * layout.row_readings for portion in found]
        spool = shop.spool(sum(sizes))
        shares = batched(found, (size + _FILE_READINGS for size in sizes), self._size)
        # Bad rows among those that the index has were let pass once, perhaps by that refresh alone.
        settings = shop.settings if are_new else replace(shop.settings, on_bad="skip")
        calls = [(spool, share, settings) for share in shares]
        sightings = chain.from_iterable(shop.run(survey_chunks, calls, len(calls), "reading"))
        self._read |= zip(chunks, sightings, strict=True)

    def _merge(self, groups: list[Group]) -> dict[tuple[Group, int], Sighting]:
        if not groups:
            return {}
        shop = self._shop
        seen = {group: [self._read[chunk] for chunk in group.chunks] for group in groups}
        counts = {group: sum(one.outline.readings for one in seen[group]) for group in groups}
        spool = shop.spool(sum(counts.values()))
        dealt: dict[tuple[Group, int], list[Parcel]] = {}
        hands = []
        for group in groups:
            filled = [(one.parcel, one.outline.readings) for one in seen[group] if one.parcel is not None]
            parcels = [parcel for parcel, _ in filled]
            dealt |= {(group, number): [] for number in range(group.size)}
            if group.size == 1:
                dealt[group, 0] = parcels
            else:
                hands += [(group, some) for some in batched(parcels, (count for _, count in filled), HAND)]
        deals = [(spool, some, group.routing) for group, some in hands]
        for (group, _), found in zip(
            hands, shop.run(deal_chunks, deals, len(deals), "shuffling"), strict=True
        ):
            for number, parcel in found:
                dealt[group, number].append(parcel)

        places = {group: self.places([group]) for group in groups}
        shares = [
            Share(parcels, places[group], group.file.partition) for (group, _), parcels in dealt.items()
        ]
        sizes = (counts[group] // group.size for group, _ in dealt)
        calls = [(spool, some, shop.settings) for some in batched(shares, sizes, self._size)]
        results = chain.from_iterable(shop.run(merge_shares, calls, len(calls), "sorting"))
        merged = dict(zip(dealt, results, strict=True))
        for group in groups:  # its first slab answers for its bad rows
            problems = merged_problems([one.problems for one in seen[group]])
            merged[group, 0] = replace(merged[group, 0], problems=problems)
        return merged
