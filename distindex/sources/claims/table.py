"""A table of claims, read once and laid out for comparing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import InputError, LimitError
from distindex.sources.claims.blocks import Block, arrange, describe
from distindex.sources.claims.numbering import runs
from distindex.sources.claims.periods import Period
from distindex.sources.claims.scales import Scales, choose
from distindex.sources.claims.scan import Columns, scan
from distindex.sources.claims.shuffle import shuffle
from distindex.sources.claims.spool import Spool
from distindex.sources.settings import MAX_GROUPS, Settings
from distindex.tables import Dataset

PIECE_ROWS = 1 << 20
#: Bytes of claims from files that each of the two spools keeps in memory.
BUDGET = 64 << 20


@dataclass(frozen=True)
class Group:
    """One topic in one period: its rows of `Claims.keys`, and its `members` among `Claims.sources`.

    `missing` counts each member's claims with no finite value. Listing the members of all groups in
    turn puts this group's at `first_row`.
    """

    keys: range
    members: np.ndarray
    missing: np.ndarray
    first_row: int
    scales: Scales
    blocks: list[int]


@dataclass(frozen=True)
class Claims:
    """The groups in order of topic and period, with counts that `Ranking.counts` explains."""

    columns: Columns
    sources: pa.Array
    keys: pa.Table
    groups: list[Group]
    spool: Spool
    unnamed: int
    repeats: int
    unshared: int

    def blocks(self, group: Group) -> Iterator[tuple[Block, Scales]]:
        """A group's claims, in order of key."""
        start = 0
        for number in group.blocks:
            block = Block(*self.spool.get(number))
            stop = start + len(block.offsets) - 1
            yield block, group.scales.take(slice(start, stop))
            start = stop

    def topics(self) -> list[list[Group]]:
        """The groups of each topic."""
        labels = self.keys.take(np.array([group.keys.start for group in self.groups], np.int64))
        bounds = runs(labels, ["topic"] * (self.columns.topic is not None))
        return [self.groups[start:stop] for start, stop in pairwise(bounds) if stop > start]

    def key_table(self, rows: np.ndarray, beside: dict[str, pa.Array | np.ndarray]) -> pa.Table:
        """Rows of `keys` under the user's names, followed by the columns `beside`."""
        names = self.columns.grouping
        for name in self.columns.key:
            while name in names or name in beside:
                name += "_key"
            names.append(name)
        return pa.table([*self.keys.take(rows).columns, *beside.values()], names=[*names, *beside])


class _Segment(NamedTuple):
    """What one block holds of one group."""

    block: Block
    described: np.ndarray
    members: np.ndarray
    missing: np.ndarray


def _tidy(fragments: list[list[np.ndarray]], cuts: np.ndarray, width: int) -> tuple[list[_Segment], int]:
    """One task: a block's claims as segments between the keys `cuts`, and how many were repeats."""
    keys, sources, values = map(np.concatenate, zip(*fragments, strict=True))
    finite = np.isfinite(values)
    lacking = np.zeros(0, np.int64)
    if not finite.all():
        lacking = np.sort(keys[~finite].astype(np.int64) * width + sources[~finite])
        keys, sources, values = keys[finite], sources[finite], values[finite]
    block = arrange(keys, sources, values, (int(cuts[-1]), width))
    described = describe(block)
    segments = []
    for (start, stop), absent in zip(
        pairwise(cuts), np.split(lacking % width, np.searchsorted(lacking, cuts[1:-1] * width)), strict=True
    ):
        part, missing = block.slice(start, stop), np.bincount(absent, minlength=width)
        present = missing > 0
        present[part.sources] = True
        segments.append(_Segment(part, described[:, start:stop], np.flatnonzero(present), missing[present]))
    return segments, len(values) - len(block.values)


def read_claims(
    dataset: Dataset,
    columns: Columns,
    period: Period | None,
    settings: Settings,
    engine: Engine,
    progress: bool | None,
) -> Claims:
    """Read a dataset on an engine. Claims from files go to a temporary file once they are many."""
    pieces = dataset.pieces(PIECE_ROWS)
    budget = math.inf if dataset.location is None else BUDGET
    parts = engine.map(scan, ((piece, columns, period) for piece in pieces))
    shuffled = shuffle(track(parts, total=len(pieces), label="read", progress=progress), columns, budget)
    width = len(shuffled.sources)
    if width < 2:
        raise InputError(
            f"all claims come from a single source, {shuffled.sources[0].as_py()!r}; "
            "ranking by agreement needs at least two sources"
        )
    edges = runs(shuffled.keys, columns.grouping)
    if len(edges) - 1 > MAX_GROUPS:
        raise LimitError(
            f"the claims fall into {len(edges) - 1:,} periods and topics, and the limit is {MAX_GROUPS:,}; "
            "group the times with a longer period"
        )

    cuts = np.union1d(edges, shuffled.bounds)
    calls = (
        (fragments, cuts[(start <= cuts) & (cuts <= stop)] - start, width)
        for fragments, (start, stop) in zip(shuffled.blocks(), pairwise(shuffled.bounds), strict=True)
    )
    tidied = track(engine.map(_tidy, calls), total=len(shuffled.fragments), label="sort", progress=progress)
    spool, repeats, unshared, key, row = Spool(budget), 0, 0, 0, 0
    groups: list[Group] = []
    described, numbers, present, missing = [], [], np.zeros(width, bool), np.zeros(width, np.int64)
    for segments, repeated in tidied:
        repeats += repeated
        for segment in segments:
            numbers.append(spool.put(segment.block.offsets, segment.block.sources, segment.block.values))
            described.append(segment.described.copy())
            unshared += int((segment.block.counts == 1).sum())
            present[segment.members] = True
            missing[segment.members] += segment.missing
            key += segment.described.shape[1]
            if key == edges[len(groups) + 1]:
                members, scales = np.flatnonzero(present), choose(np.hstack(described), settings)
                groups.append(
                    Group(range(edges[len(groups)], key), members, missing[members], row, scales, numbers)
                )
                row += len(members)
                described, numbers, present[:], missing[:] = [], [], False, 0
    return Claims(
        columns, shuffled.sources, shuffled.keys, groups, spool, shuffled.unnamed, repeats, unshared
    )
