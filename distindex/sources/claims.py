"""A table of claims after reading: its groups, and the blocks that hold their claims in a spill store.

A *group* is one topic in one period, and is scored on its own. Its claims lie in one or more `ClaimBlock`s.
Small blocks are spilled together as a *pack*, so that many short periods need few references. The driver
holds only the references and a few numbers for each key; tasks load the blocks.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.engine import Engine, SpillRef, SpillStore, get_engine
from distindex.engine.spill import SpillLostError, retry_if_lost
from distindex.errors import DistindexError, EngineError
from distindex.sources.blocks import ClaimBlock, KeyScales
from distindex.sources.columns import ClaimColumns, run_bounds

log = logging.getLogger(__name__)

T = TypeVar("T")

PackRef = SpillRef[list[ClaimBlock]]


class BlockAddress(NamedTuple):
    """The number of a block's `pack`, its `place` in that, and how many keys and claims it has."""

    pack: int
    place: int
    keys: int
    claims: int


class BlockRef(NamedTuple):
    """What a task needs to load a block of about `claims` claims.

    In a resample only the keys `drawn` are loaded, and the `scales` are theirs.
    """

    pack: PackRef
    place: int
    claims: int
    scales: KeyScales
    drawn: np.ndarray | None = None


def load_blocks(refs: Iterable[BlockRef]) -> Iterator[tuple[ClaimBlock, KeyScales]]:
    """In a task, yield each block with its scales. Neighbours that share a pack fetch it once."""
    last = None
    for ref in refs:
        if last is None or ref.pack is not last.pack:
            pack = ref.pack.get()
        if ref is not last:
            block = pack[ref.place] if ref.drawn is None else pack[ref.place].take(ref.drawn)
        last = ref
        yield block, ref.scales


@dataclass(frozen=True)
class ClaimGroup:
    """The claims of one topic in one period.

    Attributes
    ----------
    keys
        Its rows of `Claims.keys`.
    members, missing
        Its sources, as ascending positions in `Claims.sources`, and each one's claims with no finite value.
    first_row
        Where its members start when those of all groups are listed in turn.
    has_gaps
        Whether a member lacks a key that others share.
    labels
        The labels that are in use here, or None for numbers.
    drawn
        For a bootstrap resample, the keys that were drawn: ascending, and counted from the group's first.
    """

    keys: range
    members: np.ndarray
    missing: np.ndarray
    first_row: int
    scales: KeyScales
    blocks: list[BlockAddress]
    has_gaps: bool
    labels: np.ndarray | None
    drawn: np.ndarray | None = None


@dataclass(frozen=True)
class Claims:
    """All claims of a run: the sorted distinct sources, keys and labels, and the groups by topic and period.

    `Ranking.counts` explains the last four fields.
    """

    columns: ClaimColumns
    sources: pa.Array
    keys: pa.Table
    labels: pa.Array | None
    groups: list[ClaimGroup]
    packs: ClaimPacks
    unnamed: int
    repeats: int
    unshared: int
    known: int | None = None

    def blocks(self, groups: Iterable[ClaimGroup]) -> Iterator[BlockRef]:
        """Yield references to the groups' blocks, in order of key. Call this within `ClaimPacks.run`."""
        for group in groups:
            start = 0
            for pack, place, keys, claims in group.blocks:
                if group.drawn is None:
                    scales, drawn = group.scales.take(slice(start, start + keys)), None
                else:
                    here = group.drawn[slice(*np.searchsorted(group.drawn, [start, start + keys]))]
                    scales, drawn = group.scales.take(here), here - start
                yield BlockRef(self.packs.ref(pack), place, claims, scales, drawn)
                start += keys

    def blocks_by_pack(self, groups: list[ClaimGroup]) -> Iterator[list[BlockRef]]:
        """Yield `blocks` in runs that share a pack."""
        return (list(same) for _, same in groupby(self.blocks(groups), lambda ref: ref.pack))

    def map(
        self, function: Callable[..., T], groups: list[ClaimGroup], engine: Engine, *more: Any
    ) -> Iterator[T]:
        """Yield ``function(block, scales, *more)`` for the groups' blocks, with a task for each pack."""
        calls = ((function, refs, more) for refs in self.blocks_by_pack(groups))
        for results in engine.map(_for_each_block, calls):
            yield from results

    def topics(self) -> list[list[ClaimGroup]]:
        """Return the groups of each topic."""
        firsts = self.keys.take(np.array([group.keys.start for group in self.groups], np.int64))
        bounds = run_bounds(firsts, ["topic"] * (self.columns.topic is not None))
        return [self.groups[start:stop] for start, stop in pairwise(bounds) if stop > start]

    def key_rows(self) -> np.ndarray:
        """Return the rows of `keys` that belong to the groups."""
        spans = [np.arange(group.keys.start, group.keys.stop) for group in self.groups]
        return np.concatenate([np.zeros(0, np.int64), *spans])

    def decode(self, values: np.ndarray) -> pa.Array:
        """Return a block's values as the user gave them, numbers or labels, with null for NaN."""
        column = pa.array(values, from_pandas=True)
        return column if self.labels is None else self.labels.take(column.cast(pa.int64()))

    def key_table(self, rows: np.ndarray, beside: dict[str, pa.Array | np.ndarray]) -> pa.Table:
        """Return some rows of `keys` under the user's column names, followed by the columns `beside`."""
        names = self.columns.grouping
        for name in self.columns.key:
            while name in names or name in beside:
                name += "_key"
            names.append(name)
        return pa.table([*self.keys.take(rows).columns, *beside.values()], names=[*names, *beside])


def _for_each_block(function: Callable[..., T], refs: list[BlockRef], more: tuple[Any, ...]) -> list[T]:
    return [function(block, scales, *more) for block, scales in load_blocks(refs)]


def warn_of_loss(error: SpillLostError) -> None:
    log.warning("%s; reading the claims again", str(error))


class ClaimPacks:
    """The references to a run's packs, and the means to recover them if Ray loses them or is shut down.

    `cluster` is the store on Ray that holds them, or None if this process does. Lost packs are recomputed
    from their files by `read_again`, which compares the `checksums` to be sure that it found the same claims.
    If that fails, the `backups` take their place, if there are any. A pickle holds the claims themselves.
    """

    def __init__(
        self, cluster: SpillStore | None, refs: list[PackRef], checksums: list[int], backups: list[PackRef]
    ):
        self._cluster = cluster
        self._refs = refs
        self._backups = backups
        self.checksums = checksums
        self.read_again: Callable[[Engine], ClaimPacks] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        refs = self.run(self.nearest_engine(), lambda _: [ref.localized() for ref in self._all()])
        return ClaimPacks, (None, refs, [], [])

    def _all(self) -> list[PackRef]:
        if refs := self._refs:
            return refs
        raise SpillLostError("the claims were lost while another thread used them")

    def ref(self, number: int) -> PackRef:
        return self._all()[number]

    def localize(self) -> None:
        """Fetch the packs into this process, so that they depend on no cluster."""
        self._cluster, self._refs = None, [ref.localized() for ref in self._refs]

    @property
    def is_in_cluster(self) -> bool:
        return (cluster := self._cluster) is not None and cluster.is_open

    def nearest_engine(self) -> Engine:
        """Return the engine that has the packs, or the local one if none has."""
        return get_engine("ray" if self.is_in_cluster else "local")

    def run(self, engine: Engine, work: Callable[[Engine], T]) -> T:
        """Return ``work(engine)``, which uses the packs. If they are lost, recover them and start again."""

        def attempt() -> T:
            if not self._refs or ((cluster := self._cluster) is not None and not cluster.is_open):
                self._recover(engine)
            try:
                return work(engine)
            except SpillLostError:
                self._refs = []
                raise

        return retry_if_lost(attempt, warn_of_loss)

    def _recover(self, engine: Engine) -> None:
        assert self.read_again is not None
        self._refs = []
        try:
            fresh = self.read_again(engine)
        except EngineError:
            raise
        except (DistindexError, OSError) as error:
            if self._backups:
                self._cluster, self._refs = None, self._backups
                return
            raise EngineError(
                "the ranking's claims were kept in Ray, which lost them or was shut down, and they cannot "
                f"be read again ({error}); rank them anew"
            ) from error
        self._cluster, self._refs = fresh._cluster, fresh._refs
