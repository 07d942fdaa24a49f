"""A version of an index: its settings, source and bundles, and where it stands among the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from distindex.index.format.damage import decoding, expect
from distindex.index.format.entries import OWN, Bundle, Deletion, Joined, Own, OwnFile, Settings, Source
from distindex.index.format.list_kinds import BundleList, Unlisted
from distindex.index.format.lists import Listed, Pointer
from distindex.index.format.tops import joined_tops
from distindex.locks import cached_property
from distindex.search.metric import Tops
from distindex.store.checksums import hex_checksum
from distindex.tables import SourceFile


class ShardTable:
    """What is known of all the shards of a version without decoding any bundle's entry.

    A shard's *number* is its row here, and its *part* its place among the shards of its bundle.
    """

    def __init__(self, lists: Sequence[BundleList | Unlisted], length: int):
        def joined(name: str) -> np.ndarray:
            return np.concatenate([np.empty(0, np.int64), *(getattr(one.sizes, name) for one in lists)])

        self._lists = lists
        self._length = length
        #: Of every bundle, even one with no shard.
        self.names = [name for one in lists for name in one.sizes.names]
        self.bundles = np.repeat(np.arange(len(self.names)), joined("shards"))
        self.parts = np.arange(len(self.bundles)) - self.bundles.searchsorted(self.bundles)
        self.counts = joined("counts")
        self.points = joined("points")
        self.leaves = int(joined("leaves").sum())

    def __len__(self) -> int:
        return len(self.bundles)

    def tops(self, numbers: np.ndarray) -> Tops:
        """Of some shards, whose numbers rise."""
        wanted: list[bytes] = []
        first = 0
        for one in self._lists:
            stop = first + len(one.sizes.counts)
            if own := numbers[slice(*numbers.searchsorted([first, stop]))].tolist():
                tops = one.tops()
                wanted += [tops[number - first] for number in own]
            first = stop
        with decoding(self._lists[0].url if len(self._lists) == 1 else "a list of the index's bundles"):
            return joined_tops(wanted, self.counts[numbers], self._length)

    def ranges(self) -> list[list[dict[str, list[Any]]]]:
        """`BundleList.ranges` of them all."""
        return [pair for one in self._lists for pair in one.ranges()]


class Contents(NamedTuple):
    """The objects in which format 2 keeps a version."""

    pointer: Pointer
    bundles: Listed[Bundle]
    files: Listed[SourceFile]
    deletions: Listed[Deletion]

    @property
    def pointers(self) -> list[Pointer]:
        return [self.pointer, *(one.pointer for listed in self[1:] for one in listed.lists)]


@dataclass(frozen=True)
class Manifest:
    """One version. `generation` counts changes of content, which a vacuum's version does not make."""

    version: int
    operation: str
    generation: int
    settings: Settings
    source: Source
    bundles: Sequence[Bundle]
    expired_below: int = 1
    condemned: list[str] = field(default_factory=list)
    created: str = ""
    joined: Joined | None = None  # unless the settings' `across` is None
    deletions: Sequence[Deletion] = ()
    own: Own = field(default_factory=Own)
    format: int = 2
    #: Its own, once it is committed. Until then those that it may share with the version it comes from.
    contents: Contents | None = None

    @cached_property
    def shards(self) -> ShardTable:
        if isinstance(self.bundles, Listed):
            return ShardTable(cast(list[BundleList], self.bundles.lists), self.settings.width)
        return ShardTable([Unlisted(self.bundles)], self.settings.width)

    def shard(self, number: int) -> tuple[Bundle, int]:
        """A shard as its bundle and its part there."""
        return self.bundles[int(self.shards.bundles[number])], int(self.shards.parts[number])

    def is_own(self, bundle: Bundle) -> bool:
        """Whether the bundle holds the only copy of its series that the index knows of."""
        return self.joined is None and (self.source.location is None or bundle.inputs == OWN)

    @property
    def files(self) -> list[SourceFile]:
        """All that bundles can be built from again."""
        listed = () if self.source.location is None else self.source.files
        return [*listed, *(one.file for one in self.own.files)]

    @cached_property
    def deleted(self) -> dict[str, Deletion]:
        """The deletions of its own bundles, by those."""
        names = set(self.shards.names) if self.deletions else ()
        return {one.bundle: one for one in self.deletions if one.bundle in names}

    @cached_property
    def live(self) -> np.ndarray:
        """Each shard's series or windows that are not deleted; where there are no trees, its points."""
        shards = self.shards
        live = (shards.counts if self.settings.trees else shards.points).copy()
        for number, name in enumerate(shards.names if self.deleted else ()):
            if name in self.deleted:
                own = live[slice(*shards.bundles.searchsorted([number, number + 1]))]
                counts = self.deleted[name].counts
                expect(
                    len(counts) == len(own) and (counts <= own).all(), "a deletion does not fit its bundle"
                )
                own -= counts
        return live

    @cached_property
    def count(self) -> int:
        return int(self.live.sum())

    @property
    def is_chained(self) -> bool:
        """Whether any signal is in more than one part."""
        return self.joined is not None and self.joined.signals < self.joined.parts

    @cached_property
    def digest(self) -> str:
        """The same for two versions only if they have the same series in the same numbered shards."""
        deleted = [one.name for one in self.deleted.values()]
        return hex_checksum(repr((self.shards.names, deleted, self.joined)).encode())

    @property
    def pointers(self) -> list[Pointer | Deletion | OwnFile]:
        """What it needs besides its bundles."""
        return [*(self.contents.pointers if self.contents else ()), *self.deletions, *self.own.files]

    @property
    def folders(self) -> set[str]:
        """All that it needs under shards/."""
        return {*self.shards.names, *(pointer.name for pointer in self.pointers)}
