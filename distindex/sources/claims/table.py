"""A table of claims, read once and laid out for comparing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.sources.claims.numbering import runs
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.scan import Columns
from distindex.sources.claims.stock import Parcel, Stock, unpack

T = TypeVar("T")


class Address(NamedTuple):
    """Where a block lies in the stock, and how many keys and claims it has."""

    pack: int
    place: int
    keys: int
    claims: int


@dataclass(frozen=True)
class Group:
    """One topic in one period: its rows of `Claims.keys`, and its `members` among `Claims.sources`.

    `missing` counts each member's claims with no finite value. Listing the members of all groups in
    turn puts this group's at `first_row`. It `has_gaps` if a member lacks a key that others share.
    `labels` are those in use here. A resample has the keys `drawn`, ascending and counted from the first.
    """

    keys: range
    members: np.ndarray
    missing: np.ndarray
    first_row: int
    scales: Scales
    blocks: list[Address]
    has_gaps: bool
    labels: np.ndarray | None
    drawn: np.ndarray | None = None


@dataclass(frozen=True)
class Claims:
    """The groups in order of topic and period, with counts that `Ranking.counts` explains."""

    columns: Columns
    sources: pa.Array
    keys: pa.Table
    labels: pa.Array | None
    groups: list[Group]
    stock: Stock
    unnamed: int
    repeats: int
    unshared: int
    known: int | None = None

    def parcels(self, group: Group) -> Iterator[tuple[Parcel, Scales]]:
        """A group's claims, in order of key. Ask for them within `Stock.use`."""
        start = 0
        for pack, place, keys, claims in group.blocks:
            parcel = Parcel(self.stock.pack(pack), place, claims)
            if group.drawn is None:
                yield parcel, group.scales.take(slice(start, start + keys))
            else:
                here = group.drawn[slice(*np.searchsorted(group.drawn, [start, start + keys]))]
                yield parcel._replace(drawn=here - start), group.scales.take(here)
            start += keys

    def by_pack(self, groups: list[Group]) -> Iterator[list[tuple[Parcel, Scales]]]:
        """The groups' `parcels`, with those of one pack together."""
        blocks = chain.from_iterable(self.parcels(group) for group in groups)
        return (list(same) for _, same in groupby(blocks, lambda block: block[0].pack))

    def map(self, function: Callable[..., T], groups: list[Group], engine: Engine, *more: Any) -> Iterator[T]:
        """``function(block, scales, *more)`` for each block of the groups, with a task for each pack."""
        calls = ((function, same, more) for same in self.by_pack(groups))
        for results in engine.map(_for_each_block, calls):
            yield from results

    def topics(self) -> list[list[Group]]:
        """The groups of each topic."""
        firsts = self.keys.take(np.array([group.keys.start for group in self.groups], np.int64))
        bounds = runs(firsts, ["topic"] * (self.columns.topic is not None))
        return [self.groups[start:stop] for start, stop in pairwise(bounds) if stop > start]

    def rows(self) -> np.ndarray:
        """The rows of `keys` that the groups have."""
        spans = [np.arange(group.keys.start, group.keys.stop) for group in self.groups]
        return np.concatenate([np.zeros(0, np.int64), *spans])

    def spell(self, values: np.ndarray) -> pa.Array:
        """Values as the user gave them, with null for NaN."""
        column = pa.array(values, from_pandas=True)
        return column if self.labels is None else self.labels.take(column.cast(pa.int64()))

    def key_table(self, rows: np.ndarray, beside: dict[str, pa.Array | np.ndarray]) -> pa.Table:
        """Rows of `keys` under the user's names, followed by the columns `beside`."""
        names = self.columns.grouping
        for name in self.columns.key:
            while name in names or name in beside:
                name += "_key"
            names.append(name)
        return pa.table([*self.keys.take(rows).columns, *beside.values()], names=[*names, *beside])


def _for_each_block(
    function: Callable[..., T], blocks: list[tuple[Parcel, Scales]], more: tuple[Any, ...]
) -> list[T]:
    parcels, scales = zip(*blocks, strict=True)
    return [function(*block, *more) for block in zip(unpack(parcels), scales, strict=True)]
