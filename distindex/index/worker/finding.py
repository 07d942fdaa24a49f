"""Which series of some bundles have certain ids."""

from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format import id_filters
from distindex.index.format.id_filters import PAGE, PAGE_BYTES
from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.index.format.series import record_seed
from distindex.index.protocol.hits import take
from distindex.index.where.filter import START, Filter
from distindex.index.worker.masks import first_passing
from distindex.index.worker.opened import Opened
from distindex.index.worker.served import Served
from distindex.store.checksums import checksum, damaged
from distindex.store.mirrors import Traffic
from distindex.store.objects import Ranges
from distindex.tables import buffers

#: For more ids than this, a bundle's rows cost less than a page of its filter for each.
_MOST_PAGES = 16
#: So few bundles have their rows read at once, which later lookups then find in memory.
_FEW_BUNDLES = 2


def _in_range(served: Served, keys: list[Any], filters: list[Filter]) -> list[Place]:
    """The first shards, of those that are the worker's, whose bundles' statistics allow for a match."""
    overview = served.overview
    shards = overview.manifest.shards
    possible = np.ones(len(shards), np.bool_)
    for where in filters:
        possible &= overview.scopes.of(where).possible
    firsts = np.flatnonzero(possible) - shards.parts[possible]
    stated = overview.scopes.stated
    found = []
    for number in np.intersect1d(firsts, served.numbers).tolist():
        ends = stated[number].get("id")
        if ends is None or bisect_left(keys, ends[0]) < bisect_right(keys, ends[1]):
            found.append(served.place(number))
    return found


def _may_hold(
    opened: Opened, served: Served, places: list[Place], ids: pa.Array, traffic: Traffic
) -> list[Place]:
    """Those that their filters of ids do not rule out."""
    hashes = id_filters.id_hashes(ids)
    bits = id_filters.bits_of(hashes)
    kept = []
    filtered = []  # each with the page of every id
    pages = []
    asked = []
    for place in places:
        bundle, _ = served.overview.manifest.shard(place.number)
        numbers = id_filters.pages_of(hashes, id_filters.page_count(bundle.series))
        if bundle.id_filter:
            filtered.append(place)
            pages.append(np.frombuffer(bundle.id_filter, np.uint8).reshape(-1, PAGE_BYTES)[numbers])
        elif id_filters.OBJECT in place.objects and len(ids) <= _MOST_PAGES and not opened.has_rows(place):
            asked.append((place, numbers))
        else:
            kept.append(place)
    filtered += [place for place, _ in asked]
    pages += _fetched(opened, asked, traffic)
    return kept + [
        one for one, own in zip(filtered, pages, strict=True) if id_filters.passes(own, bits).any()
    ]


def _fetched(opened: Opened, asked: list[tuple[Place, np.ndarray]], traffic: Traffic) -> list[np.ndarray]:
    store = opened.cache.store
    starts = [HEADER + numbers * PAGE.itemsize for _, numbers in asked]
    wanted = [
        Ranges(place.key(id_filters.OBJECT), own.tolist(), (own + PAGE.itemsize).tolist())
        for (place, _), own in zip(asked, starts, strict=True)
    ]
    records = np.frombuffer(b"".join(store.read_ranges(wanted)), PAGE)
    traffic.bytes += records.nbytes
    traffic.requests += len(records)
    found = []
    for (place, numbers), own in zip(asked, np.split(records, len(asked) or 1), strict=False):
        seed = record_seed(place.bundle)
        due = [
            checksum(page.tobytes(), seed + number)
            for page, number in zip(own["bits"], numbers.tolist(), strict=True)
        ]
        if due != own["checksum"].tolist():
            raise damaged(store.url(place.key(id_filters.OBJECT)))
        found.append(own["bits"])
    return found


def find(
    opened: Opened, served: Served, ids: pa.Array, keys: list[Any], filters: list[Filter], traffic: Traffic
) -> list[tuple[int, np.ndarray, pa.Table]]:
    """For each bundle with one of these ids that passes: its first shard, their rows' numbers, their rows.

    `keys` are the ids as statistics state them, in order. The rows have a further column, `START`: the first
    point that passes the last filter.
    """
    import pyarrow.compute as pc

    places = _in_range(served, keys, filters) if keys else []
    if len(places) > _FEW_BUNDLES:
        places = sorted(_may_hold(opened, served, places, ids, traffic), key=lambda place: place.number)
    found = []
    for place in places:
        rows = opened.rows(place, traffic)
        named = pc.is_in(rows["id"], ids).combine_chunks()
        numbers = buffers.numbers(pc.indices_nonzero(named)).astype(np.int64)
        starts = np.zeros_like(numbers)
        for where in (None, *filters):
            starts = first_passing(opened, place, where, numbers, traffic)
            numbers = numbers[starts >= 0]
            starts = starts[starts >= 0]
        if len(numbers):
            found.append(
                (place.number, numbers, take(rows, numbers).append_column(START, buffers.to_arrow(starts)))
            )
    return found
