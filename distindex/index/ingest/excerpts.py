"""Choose the few bundles and files of a large index that a refresh has to plan.

An *excerpt* is some places of the source, with all their files and all the bundles that cover them. It is
planned as a whole source would be, and the rest of the version is carried over unopened.

Where series stay within their places, those that changed are enough, with the undersized bundles that new
data may be merged with. Signals run on from place to place, so their excerpt is a stretch of time around a
change, with *pinned* bundles on either side that are read but never built again. `splicing` checks that the
stretch was long enough, and otherwise a longer one is chosen.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf
from operator import itemgetter
from typing import Any, cast

import numpy as np
import pyarrow as pa

from distindex.index.format.coverage import BundleSummary, Coverage, Period, spanning
from distindex.index.format.entries import Bundle, IndexSettings
from distindex.index.format.lists import BundleList, FileList, ListChain, amended, find_files
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.partitions import FileInput
from distindex.index.ingest.planning import P, undersized_test
from distindex.tables import Layout, SourceFile

#: An index with fewer files and bundles than this, together, records no coverage and is planned whole.
LARGE = 200
#: How many times longer a stretch of time becomes when it was too short.
_GROWTH = 4
#: If an excerpt of signals would have more than this share of the bundles, they are all planned.
_MOST_SHARE = 3 / 4

#: Some bundles, each by its list and its row in that.
_Chosen = dict[tuple[BundleList, int], Coverage]
#: The parts of signals that some places now have.
_Surveyed = dict[frozenset[str], pa.Table]


class ShortExcerptError(Exception):
    """An excerpt is not enough. `periods` are those of its changed places, or None if no excerpt will do.

    `surveyed` has the parts that were found in those places.
    """

    def __init__(self, periods: dict[str, Period] | None = None, surveyed: _Surveyed | None = None):
        self.periods = periods
        self.surveyed = surveyed or {}


def is_large(files: Sequence[SourceFile], bundles: Sequence[Bundle]) -> bool:
    return len(files) + len(bundles) >= LARGE


def place_column(layout: Layout) -> str:
    """Return the attribute of a `SourceFile` that is its place."""
    return "partition" if layout.runs_down and layout.has_ids else "path"


def partition_counts(files: Sequence[SourceFile]) -> Counter[str]:
    """Count the files of each partition in some lists."""
    counts: Counter[str] = Counter()
    for one in cast(list[FileList], cast(ListChain[SourceFile], files).lists):
        counts.update(one.partitions)
    return counts


@dataclass(frozen=True)
class Excerpt:
    """What one plan is given. The `free` bundles may be replaced, and are all that cover the `places`."""

    version: "Excerpts"
    free: _Chosen
    pinned: _Chosen
    changed: frozenset[str]  # the places that gained or lost a file
    #: Every bundle with a reading in this period is free or pinned.
    period: Period = (-inf, inf)

    @property
    def places(self) -> set[str]:
        return {*self.changed, *_places(self.free)}

    @property
    def bundles(self) -> list[Bundle]:
        """The free and the pinned bundles, in the version's order."""
        numbers = {one: number for number, one in enumerate(self.version.lists)}
        rows = sorted(self.free | self.pinned, key=lambda at: (numbers[at[0]], at[1]))
        return [one[row] for one, row in rows]

    def files(self) -> list[SourceFile]:
        """Return the files that its bundles are now to cover."""
        manifest = self.version.manifest
        files = cast(ListChain[SourceFile], manifest.source.files)
        found = find_files(files, place_column(manifest.settings.layout), self.places | _places(self.pinned))
        return [one[row] for one, rows in found.items() for row in sorted(rows)]

    def split_partitions(self, files: Iterable[SourceFile]) -> set[str]:
        """Return the partitions of the source that have other files than these."""
        own = Counter(file.partition for file in files)
        return set(partition_counts(self.version.manifest.source.files) - own)

    def have_parts_outside(self, hashes: np.ndarray, side: str) -> bool:
        """Return whether a bundle that it lacks "begins" or "ends" any of these signals."""
        outward = (-inf, self.period[0]) if side == "begins" else (self.period[1], inf)
        if not len(hashes) or outward[0] == outward[1]:
            return False
        found = self.version.select(lambda one: bool(getattr(one, side)) and _meets(one.period, outward))
        others = (
            one.hashes(side) for at, one in found.items() if at not in self.free and at not in self.pinned
        )
        return bool(np.isin(hashes, np.concatenate([np.empty(0, np.uint64), *others])).any())


def _places(chosen: _Chosen) -> set[str]:
    return {place for one in chosen.values() for place in one.places}


def _meets(one: Period | None, other: Period) -> bool:
    return one is not None and one[0] <= other[1] and other[0] <= one[1]


class Excerpts:
    """Chooses excerpts of a draft that has its predecessor's bundles, and files that were changed."""

    def __init__(self, manifest: Manifest, added: Sequence[SourceFile], removed: Sequence[SourceFile]):
        self.manifest = manifest
        self.lists = cast(list[BundleList], cast(ListChain[Bundle], manifest.bundles).lists)
        column = place_column(manifest.settings.layout)
        self._changed = frozenset(getattr(file, column) for file in [*added, *removed])
        known = [*added, *removed] if column == "partition" else removed  # no bundle has a new path
        self._touched = {getattr(file, column) for file in known}, {file.partition for file in known}
        self._periods: dict[str, Period] | None = {}
        self._reach = 1
        self.surveyed: _Surveyed = {}

    def select(self, test: Callable[[Coverage | BundleSummary], bool]) -> _Chosen:
        """Return the bundles that pass a test. A list is opened only if its summary passes too."""
        opened = (one for one in self.lists if test(one.summary))
        return {(one, row): own for one in opened for row, own in one.coverage.items() if test(own)}

    def _covering(self, places: Collection[str], partitions: set[str]) -> _Chosen:
        def test(one: Coverage | BundleSummary) -> bool:
            if isinstance(one, Coverage):
                return any(place in places for place in one.places)
            return one.partitions is None or not partitions.isdisjoint(one.partitions)

        return self.select(test) if places else {}

    def _closed(self, chosen: _Chosen) -> _Chosen:
        """Add the bundles that share a place with these, and so on."""
        new = chosen
        while sharing := {at: one for at, one in new.items() if one.shares_places}:
            partitions = {partition for one in sharing.values() for partition in one.partitions}
            new = {
                at: one
                for at, one in self._covering(_places(sharing), partitions).items()
                if at not in chosen
            }
            chosen = chosen | new
        return chosen

    def choose(self) -> list[Excerpt] | None:
        """Return excerpts that share no bundle and hold every change, or None if all must be planned."""
        if self._periods is None or self.manifest.own.files or any(one.summary is None for one in self.lists):
            return None
        touched = self._covering(*self._touched)
        if not self._changed:
            return []
        if self.manifest.joined is None:
            return [
                Excerpt(
                    self,
                    self._closed(touched | self.select(lambda one: one.is_undersized)),
                    {},
                    self._changed,
                )
            ]
        found = self._stretches(touched, self._periods)
        count = sum(len(one.free) + len(one.pinned) for one in found)
        return found if 0 < count <= _MOST_SHARE * len(self.manifest.bundles) else None

    def lengthen(self, error: ShortExcerptError) -> None:
        """Have `choose` return longer excerpts."""
        self._periods = None if error.periods is None else (self._periods or {}) | error.periods
        self._reach *= _GROWTH
        self.surveyed |= error.surveyed

    def _stretches(self, touched: _Chosen, seen: dict[str, Period]) -> list[Excerpt]:
        """Return an excerpt for each stretch of time that has changes. A new place is taken to come last."""
        if (whole := spanning(one.summary.period for one in self.lists)) is None or whole[0] == whole[1]:
            return []
        newest = self._closed(self.select(lambda one: _meets(one.period, (whole[1], inf))))
        first, last = spanning(one.period for one in newest.values()) or whole
        # Times may be integers that no float holds.
        usual = last - first or type(last)((whole[1] - whole[0]) / len(self.manifest.bundles)) or 1
        margin = 2 * usual * self._reach
        known = defaultdict(list, {place: [period] for place, period in seen.items()})
        for one in touched.values():
            for place in one.places:
                known[place].append(one.period or (first, last))
        periods = {place: spanning(known[place]) or (first, last) for place in self._changed}

        undersized = self.select(lambda one: one.is_undersized).values()
        small = sorted(filter(None, (one.period for one in undersized)), key=itemgetter(1), reverse=True)

        def widened(period: Period) -> Period:
            low, high = period[0] - margin, period[1] + margin
            return -inf if low <= whole[0] else low, inf if high >= whole[1] else high

        def excerpt(places: list[str]) -> Excerpt:
            inner = widened(spanning(periods[place] for place in places) or whole)
            for period in small:  # take in those that lead up to it, so that they are merged as they add up
                if _meets(widened(period), inner):
                    inner = spanning([period, inner]) or whole
            free = {at: one for at, one in touched.items() if not set(one.places).isdisjoint(places)}
            free = self._closed(free | self.select(lambda one: _meets(one.period, inner)))
            inner = spanning([inner, *(one.period for one in free.values())]) or whole
            between = self.select(lambda one: _meets(one.period, inner))  # a bundle may join distant places
            free = self._closed(
                free | {at: one for at, one in between.items() if _lies_in(one.period, inner)}
            )
            outer = widened(spanning([inner, *(one.period for one in free.values())]) or whole)
            loaded = self._closed(self.select(lambda one: _meets(one.period, outer)))
            pinned = {at: one for at, one in loaded.items() if at not in free}
            return Excerpt(self, free, pinned, frozenset(places), outer)

        groups: list[list[str]] = []
        until = -inf
        for place in sorted(periods, key=periods.__getitem__):
            if periods[place][0] > until:
                groups.append([])
            groups[-1].append(place)
            until = max(until, periods[place][1] + 4 * margin)
        found = list(map(excerpt, groups))
        loaded = [at for one in found for at in one.free | one.pinned]
        return found if len(set(loaded)) == len(loaded) else [excerpt(list(periods))]

    def with_bundles(self, excerpts: Iterable[Excerpt], planned: Iterable[Bundle]) -> Manifest:
        """Return the draft with the `planned` bundles in the place of the excerpts' free ones."""
        new = {bundle.name: bundle for bundle in planned}
        gone: dict[Any, set[int]] = defaultdict(set)
        for one, row in (at for excerpt in excerpts for at in excerpt.free):
            if new.get(one[row].name) == one[row]:
                del new[one[row].name]
            else:
                gone[one].add(row)
        before = cast(ListChain[Bundle], self.manifest.bundles)
        bundles = amended(BundleList, before, gone, list(new.values()), self.manifest.settings)
        return replace(self.manifest, bundles=bundles)


def _lies_in(one: Period | None, other: Period) -> bool:
    return one is not None and other[0] <= one[0] and one[1] <= other[1]


def file_coverage(layout: Layout, task: list[FileInput]) -> Coverage:
    """Return the coverage of a bundle with these inputs, whose series do not cross partitions."""
    places = {getattr(one.rows[0][0], place_column(layout)) for one in task}
    return Coverage(tuple(sorted(places)), tuple(sorted({one.partition for one in task})))


def with_coverage(
    bundles: list[Bundle],
    pools: list[list[P]],
    coverage: Callable[[list[P]], Coverage],
    settings: IndexSettings,
    elsewhere: Collection[str],
) -> list[Bundle]:
    """Return the bundles of one plan with their coverage. `elsewhere` is as for `plan`."""
    inputs = {one.digest: one for pool in pools for one in pool}
    tasks = [[inputs[digest] for digest in bundle.inputs] for bundle in bundles]
    tests = [undersized_test(pool, settings, elsewhere) for pool in pools]
    covered = list(map(coverage, tasks))
    counts = Counter(place for one in covered for place in one.places)
    found = []
    for bundle, task, one in zip(bundles, tasks, covered, strict=True):
        is_undersized = all(test(task) for test in tests)
        shares = any(counts[place] > 1 for place in one.places)
        found.append(
            replace(bundle, coverage=one._replace(is_undersized=is_undersized, shares_places=shares))
        )
    return found
