"""Reading each partition by itself. A large one of a long table is divided into buckets of ids.

If the row groups' statistics show that the table is sorted by id, a bucket is a range of ids and reads only
the row groups that hold it. Otherwise one pass deals the readings out to the buckets.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Bundle, Settings
from distindex.index.ingest.inputs import Input, source_inputs
from distindex.index.ingest.staging.row_groups import RowGroup, chunks_of, portions, row_groups
from distindex.index.ingest.staging.shuffle import HAND, Routing, deal
from distindex.index.ingest.staging.spool import Parcel, Spool, batched
from distindex.index.ingest.staging.workshop import Content, Fetch, Workshop
from distindex.tables import Layout, Piece, read_series
from distindex.tables.series.blocks import checked, collect_series, least_dtype
from distindex.tables.series.long import series_of
from distindex.tables.series.problems import Problems
from distindex.tables.series.readings import Places, Readings, read_readings

#: Ranges of ids are used if between them they read at most this many times the partition, footers included.
_MOST_READ = 1.25


class _Group(NamedTuple):
    """What a task needs to know of a partition to make series of some of its readings."""

    places: Places
    partition: str
    dtype: np.dtype


class _Range(NamedTuple):
    """The ids from `low` and below `high`, where None is no limit, and the rows that may hold them."""

    low: Any
    high: Any
    rows: list[tuple[int, int, int]]  # the file's number in the group, start and stop


def _content(batches: Iterable[Readings], group: _Group, settings: Settings) -> Content:
    layout = settings.layout
    problems = Problems(settings.on_bad)
    found = series_of(batches, group.places, group.partition, layout, problems)
    chunks = (checked(chunk, layout, problems) for chunk in found)
    return Content(collect_series(chunks, layout, problems, group.dtype))


def _read_whole(pieces: list[Piece], settings: Settings, bucket: tuple[int, int]) -> Content:
    return Content(read_series(pieces, settings.layout, on_bad=settings.on_bad, bucket=bucket))


def _readings(pieces: list[tuple[Piece, int]], layout: Layout) -> Iterator[Readings]:
    return chain.from_iterable(read_readings(piece, layout, base) for piece, base in pieces)


def _read_range(
    pieces: list[tuple[Piece, int]], low: Any, high: Any, group: _Group, settings: Settings
) -> Content:
    def is_inside(name: Any) -> bool:
        if name is None:
            return low is None
        key = name.encode() if isinstance(name, str) else name
        return (low is None or low <= key) and (high is None or key < high)

    batches = (
        batch.with_ids(np.array(list(map(is_inside, batch.heads.column(0).to_pylist()))))
        for batch in _readings(pieces, settings.layout)
    )
    return _content(batches, group, settings)


def _deal_pieces(
    spool: Spool, pieces: list[tuple[Piece, int]], layout: Layout, routing: Routing, wanted: list[int]
) -> list[tuple[int, Parcel]]:
    return deal(spool, _readings(pieces, layout), routing, wanted)


def _read_dealt(spool: Spool, parcels: list[Parcel], group: _Group, settings: Settings) -> Content:
    return _content(spool.each(parcels), group, settings)


def _id_ranges(pieces: list[Piece], layout: Layout, count: int) -> list[_Range] | None:
    """`count` ranges with about as many rows each, if the footers show that those are cheap to read."""
    kind = layout.schema.field(0).type
    if len(layout.id) != 1 or not (pa.types.is_integer(kind) or kind == pa.string()):
        return None
    groups: list[tuple[int, RowGroup, tuple[Any, Any]]] = []
    for number, piece in enumerate(pieces):
        for group in row_groups(piece, layout.id[0]) or [RowGroup(0, piece.stop, None, True)]:
            if group.ends is None:
                return None
            groups.append((number, group, group.ends))
    by_least = sorted((ends[0], group.stop - group.start) for _, group, ends in groups)
    before = list(accumulate((rows for _, rows in by_least), initial=0))
    total = before.pop()
    firsts = [min(bisect_left(before, total * i // count), len(before) - 1) for i in range(1, count)]
    found = []
    footer_bytes = 0
    for low, high in pairwise([None, *(by_least[first][0] for first in firsts), None]):
        rows: list[tuple[int, int, int]] = []
        for number, group, (least, most) in groups:
            meets = (low is None or low <= most) and (high is None or least < high)
            if meets or (low is None and group.has_nulls):
                if rows and rows[-1][0] == number and rows[-1][2] == group.start:
                    rows[-1] = (number, rows[-1][1], group.stop)
                else:
                    rows.append((number, group.start, group.stop))
                    footer_bytes += group.opening
        found.append(_Range(low, high, rows))
    read = [sum(stop - start for _, start, stop in one.rows) for one in found]
    passes = sum(read) / total + footer_bytes / sum(piece.file.size for piece in pieces)
    return found if passes <= _MOST_READ and max(read) <= 2 * total / count else None


class Buckets:
    """The `Cutter` of a source whose series stay within their partitions."""

    def __init__(self, shop: Workshop, existing: list[Bundle]):
        self._shop = shop
        self._ranges: dict[str, list[_Range] | None] = {}  # by partition
        self.existing = existing
        self.joined = None
        inputs = source_inputs(shop.dataset.files, shop.settings)
        ages = {digest: age for age, bundle in enumerate(existing) for digest in bundle.inputs}
        groups = groupby(inputs, key=lambda one: one.rows)
        self.pools = [[one for _, group in groups for one in self._divided(list(group), ages)]]

    def _pieces(self, one: Input) -> list[Piece]:
        return [self._shop.dataset.piece(file.path, start, stop) for file, start, stop in one.rows]

    def _ranges_of(self, one: Input) -> list[_Range] | None:
        if one.partition not in self._ranges:
            layout = self._shop.settings.layout
            self._ranges[one.partition] = _id_ranges(self._pieces(one), layout, one.bucket[1])
        return self._ranges[one.partition]

    def _divided(self, hashed: list[Input], ages: dict[str, int]) -> list[Input]:
        """A partition's buckets: of the kind that the index has of it already, or else the cheaper."""
        if len(hashed) == 1:
            return hashed
        ranged = [replace(one, by_range=True) for one in hashed]
        if built := [one for one in hashed + ranged if one.digest in ages]:
            return ranged if min(built, key=lambda one: ages[one.digest]).by_range else hashed
        return hashed if self._ranges_of(hashed[0]) is None else ranged

    def fetches(self, tasks: list[list[Input]]) -> Iterator[Fetch]:
        settings = self._shop.settings
        divided = defaultdict(list)
        for one, *_ in tasks:
            if one.stands_alone:
                divided[one.partition].append(one)
        prepared: dict[str, Fetch] = {}
        for some in divided.values():
            if some[0].by_range:
                prepared |= {one.digest: self._by_range(one) for one in some}
            elif len(some) > 1:
                prepared |= self._dealt(some)

        def fetch(task: list[Input]) -> Fetch:
            if ready := prepared.get(task[0].digest):
                return ready
            pieces = [piece for one in task for piece in self._pieces(one)]
            return partial(_read_whole, pieces, settings, task[0].bucket)

        return map(fetch, tasks)

    def _group(self, pieces: list[Piece]) -> _Group:
        dtype = least_dtype(pieces, self._shop.settings.layout)
        return _Group(Places.through(pieces), pieces[0].file.partition, dtype)

    def _by_range(self, one: Input) -> Fetch:
        ranges = self._ranges_of(one)
        assert ranges is not None  # the same files gave ranges before
        low, high, rows = ranges[one.bucket[0]]
        group = self._group(self._pieces(one))
        paths = group.places.paths
        bases = group.places.bases.tolist()
        pieces = [(self._shop.dataset.piece(paths[n], start, stop), bases[n]) for n, start, stop in rows]
        return partial(_read_range, pieces, low, high, group, self._shop.settings)

    def _dealt(self, inputs: list[Input]) -> dict[str, Fetch]:
        shop = self._shop
        layout = shop.settings.layout
        whole = self._pieces(inputs[0])
        group = self._group(whole)
        hand = max(1, HAND // (layout.row_readings * layout.point_values))
        pieces = [
            (shop.dataset.piece(piece.file.path, run[0][0], run[-1][1]), base)
            for piece, base in zip(whole, group.places.bases.tolist(), strict=True)
            for run in portions(piece, chunks_of(piece.stop, hand))
        ]
        spool = shop.spool(sum(piece.rows for piece in whole) * layout.row_readings * layout.point_values)
        routing = Routing(inputs[0].bucket[1])
        wanted = [one.bucket[0] for one in inputs]
        shares = batched(pieces, (piece.rows for piece, _ in pieces), hand)
        calls = [(spool, share, layout, routing, wanted) for share in shares]
        parcels = defaultdict(list)
        for target, parcel in chain.from_iterable(shop.run(_deal_pieces, calls, len(calls), "shuffling")):
            parcels[target].append(parcel)
        return {
            one.digest: partial(_read_dealt, spool, parcels[one.bucket[0]], group, shop.settings)
            for one in inputs
        }
