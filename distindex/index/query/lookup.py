"""Fetching stored series: by id, for `Index.get` and `Index.similar`, and those behind some matches.

For ids, workers skip the bundles that statistics or Bloom filters rule out, and search the rows of the rest.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, to_arrow
from distindex.display import counted, python_values
from distindex.errors import AmbiguousIdError, InputError, UnknownIdError
from distindex.index.format import id_filters
from distindex.index.format.arrays import HEADER
from distindex.index.format.bundles import ORIGIN, record_seed
from distindex.index.format.entries import IndexSettings
from distindex.index.format.id_filters import PAGE, PAGE_BYTES
from distindex.index.format.manifest import Manifest
from distindex.index.hits import Hits, take
from distindex.index.query.chains import ShardChains
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.stretches import read_stretches
from distindex.index.shards.shard import OpenShard, ShardSet
from distindex.index.shards.windows import WindowShard
from distindex.index.where.domains import domain_of, from_arrow
from distindex.index.where.filter import START, START_TIME, Filter
from distindex.index.where.parser import quoted
from distindex.limits import whole_number
from distindex.locks import lazy_import
from distindex.search.candidates import MATCH
from distindex.store.checksums import checksum, damaged
from distindex.store.objects import Ranges
from distindex.tables import Layout
from distindex.tables.series.steps import step_text

#: For more ids than this, a bundle's rows cost less than a page of its Bloom filter for each.
_MOST_PAGES = 16
#: So few bundles have their rows read at once, which later lookups then find in memory.
_FEW_BUNDLES = 2


class Found(NamedTuple):
    """A stored series that has a wanted id."""

    shard: int  # the first of its bundle
    number: int  # of its row in the bundle
    row: pa.Table  # that row, with `START`: the first point at which a window passes the last filter


class StoredQuery(NamedTuple):
    """A stored series or window that is searched for."""

    values: np.ndarray  # (points,) or (channels, points)
    found: Found
    start: int  # of a window: in its signal, or as a position of the chains if the version has any


class _AskedWindow(NamedTuple):
    point: int | None  # None for the first that passed the filters
    length: int | None  # None for all that is left
    time: Any  # as it was given, if the start was a time

    def start_in(self, found: Found, base: int = 0) -> int:
        """`base` is the start of the first point of what was found, if that is only part of a signal."""
        return int(base + found.row[START][0].as_py()) if self.point is None else self.point


def stored_series(coordinator: Coordinator, ids: Any, where: Any, start: Any, length: Any = None) -> Any:
    """Return what `Index.get` does."""
    settings = coordinator.settings
    many = np.iterable(ids) and not isinstance(ids, str | bytes)
    given = list(ids) if many else [ids]
    coordinator = for_ids(coordinator, given)
    fits, asked = _look_up(coordinator, given, where, start, length)
    length = None if asked is None else asked.length
    series = (_from_parts if coordinator.manifest.is_chained else _from_rows)(coordinator, given, fits, asked)
    series = [np.ascontiguousarray(values.T) for values in series]
    if not many:
        return series[0]
    if settings.windowed and length is None:  # signals differ in length
        return series
    return (
        np.stack(series) if series else np.empty((0, *settings.layout.point_shape, length or settings.length))
    )


def stored_query(
    coordinator: Coordinator, name: Any, where: Any, start: Any, length: Any, may_have_holes: bool = False
) -> StoredQuery:
    """Fetch the series or window that `Index.similar` searches for. `where` is that call's `id_where`."""
    try:
        stored = _stored_query(coordinator, name, where, start, length)
    except AmbiguousIdError as error:
        advice = re.sub(r"with where=(.*), or --where ", r"with id_where=\1, or --id-where ", error.args[0])
        raise AmbiguousIdError(advice) from None
    if not may_have_holes and len(holes := np.nonzero(np.isnan(stored.values))[-1]):
        raise InputError(
            f"the window of {name!r:.80} that starts at {start!s:.60} has nan at position "
            f"{holes.min():,}, a missing value, so it cannot be a query; choose another, or build with fill"
        )
    return stored


def _stored_query(coordinator: Coordinator, name: Any, where: Any, start: Any, length: Any) -> StoredQuery:
    if np.iterable(name) and not isinstance(name, str | bytes):
        raise InputError("similar takes one id; for several, search for get(ids)")
    if coordinator.settings.windowed and start is None:
        raise InputError("this is an index of windows, so the id needs a start")
    (fits,), window = _look_up(coordinator, [name], where, start, length)
    if coordinator.manifest.is_chained:
        joined = coordinator.chains()
        span = _span(joined, name, fits, window, coordinator.settings)
        return StoredQuery(fetch_spans(coordinator, [span])[0].T, fits[0], int(span[0]))
    (values,) = _from_rows(coordinator, [name], [fits], window)
    return StoredQuery(values.T, fits[0], 0 if window is None else window.start_in(fits[0]))


def as_match(coordinator: Coordinator, query: StoredQuery) -> np.ndarray:
    """Return one MATCH record with the place of a stored query."""
    _, (shard, row, _), start = query
    match = np.zeros(1, MATCH)
    if coordinator.manifest.is_chained:
        joined = coordinator.chains()
        _, bundles, addresses, _ = joined.chains.segments(np.array([start]), np.array([start + 1]))
        match["shard"], match["address"] = joined.shards[bundles], addresses
    elif coordinator.settings.windowed:
        ((first, _),) = coordinator.map_shards(WindowShard.own_points, np.array([shard]), row)
        match["shard"], match["address"] = shard, first + start
    else:
        match["shard"], match["address"] = shard, row
    return match


def _look_up(
    coordinator: Coordinator, ids: list[Any], where: Any, start: Any, length: Any
) -> tuple[list[list[Found]], _AskedWindow | None]:
    point, time = _point_or_time(start, coordinator.settings)
    length = _window_length(length, start, coordinator.settings)
    layout = coordinator.settings.layout
    narrowing = [one for one in [coordinator.snapshot.scope(where).where] if one is not None]
    filters = narrowing
    if time is not None:
        at_time = coordinator.snapshot.scope([(START_TIME, "=", time)]).where
        if (grid := layout.grid) is not None and (stored := _stored_time(time, layout)) is not None:
            cell = layout.time_array(grid.starts(grid.cells(np.array([stored]))))
            at_time = coordinator.snapshot.scope([(START_TIME, "=", cell[0])]).where
        assert at_time is not None
        filters = [*narrowing, at_time]
    fits = find_rows(coordinator, ids, filters)
    for name, some in zip(ids, fits, strict=True):
        if not some:
            raise _unknown(coordinator, name, narrowing, time)
    return fits, None if start is None else _AskedWindow(point, length, time)


def _stored_time(time: Any, layout: Layout) -> int | float | None:
    """Return a time in the stored units, rounded down; None if it is beyond what those can hold."""
    key, is_equal = domain_of(pa.field(START_TIME, layout.time_type)).ceiling(from_arrow(time))
    if key is None or not abs(key) < 2**63 - 1:
        return None
    return key if is_equal or isinstance(key, float) else key - 1


def _window_length(length: Any, start: Any, settings: IndexSettings) -> int | None:
    if length is None:
        return None if start is None else settings.default_length
    if start is None:
        advice = "give start as well" if settings.windowed else "this index has whole series"
        raise InputError(f"length applies only to a window; {advice}")
    return whole_number("length", length, 1)


def _from_rows(
    coordinator: Coordinator, ids: list[Any], fits: list[list[Found]], window: _AskedWindow | None
) -> list[np.ndarray]:
    """Fetch series that are each stored in one piece."""
    for name, some in zip(ids, fits, strict=True):
        if len(some) > 1:
            raise _ambiguous(name, some)
    series = fetch_rows(coordinator, [one for (one,) in fits])
    if window is None:
        return series
    layout = coordinator.settings.layout
    return [
        signal[slice(*_extent(name, window.start_in(one), window, len(signal), layout))].copy()
        for name, (one,), signal in zip(ids, fits, series, strict=True)
    ]


def _from_parts(
    coordinator: Coordinator, ids: list[Any], fits: list[list[Found]], window: _AskedWindow | None
) -> list[np.ndarray]:
    """Fetch signals that are stored in parts."""
    if not ids:
        return []
    joined = coordinator.chains()
    spans = [_span(joined, *each, window, coordinator.settings) for each in zip(ids, fits, strict=True)]
    return fetch_spans(coordinator, spans)


def fetch_spans(coordinator: Coordinator, spans: list[tuple[int, int]]) -> list[np.ndarray]:
    """Fetch some ranges of positions in the chains, each as ``[point]`` or ``[point, channel]``."""
    starts, stops = np.array(spans).T
    values = read_stretches(coordinator, starts, stops, only_values=True).values
    return np.split(
        values.reshape(-1, *coordinator.settings.layout.point_shape), np.cumsum(stops - starts)[:-1]
    )


def _span(
    joined: ShardChains, name: Any, fits: list[Found], window: _AskedWindow | None, settings: IndexSettings
) -> tuple[int, int]:
    """Return the range in the chains of the stretch of a signal that these parts make, or of a window."""
    chains = joined.chains
    parts = joined.parts_in(np.array([one.shard for one in fits]), np.array([one.number for one in fits]))
    if not (parts >= 0).any():
        raise InputError(f"all the readings of {name!r:.80} there are merged into the partition before")
    fits = [one for one, part in zip(fits, parts, strict=True) if part >= 0]
    parts = parts[parts >= 0]
    first, last = parts.min(), parts.max()
    origins = chains.positions[:-1] - chains.bases  # where `start` counts from
    homes = np.unique(origins[parts])
    is_one_stretch = (
        chains.signals[first] == chains.signals[last] and np.isin(origins[first:last], homes).all()
    )
    if not is_one_stretch:
        raise _ambiguous(name, fits)
    if window is None:
        return homes[0], chains.positions[np.flatnonzero(origins == homes[-1])[-1] + 1]
    if len(homes) > 1:
        raise _ambiguous(name, fits, "partitions, and start counts from one; give start as a time, or")
    origin = homes[0]
    point = window.start_in(fits[0], base=chains.bases[parts[0]])
    before = origin - chains.positions[chains.signals.searchsorted(chains.signals[first])]
    start, stop = _extent(name, point, window, chains.ends[first] - origin, settings.layout, before)
    return origin + start, origin + stop


def _point_or_time(start: Any, settings: IndexSettings) -> tuple[int | None, Any]:
    """A whole number, also as text, is a point. Anything else is a time."""
    if start is None:
        return None, None
    if not settings.windowed:
        raise InputError("start applies only to an index of windows")
    if isinstance(start, str) and re.fullmatch(r"[+-]?[0-9]{1,30}", start):
        start = int(start)
    if isinstance(start, Integral) and not isinstance(start, np.timedelta64):
        return whole_number("start", start, 0), None
    if settings.layout.time_type is None:
        raise InputError(f"start must be a whole number, not {start!r:.40}, as this index has no times")
    return None, start


def for_ids(coordinator: Coordinator, ids: list[Any]) -> Coordinator:
    """Return `Coordinator.for_signals`, given ids as users spell them."""

    def stored() -> pa.Array:
        domain = domain_of(coordinator.settings.layout.schema.field("id"))
        return domain.array(sorted({key for given in ids for key in domain.equals(from_arrow(given))}))

    return coordinator.for_signals(stored)


def find_rows(coordinator: Coordinator, ids: list[Any], filters: list[Filter]) -> list[list[Found]]:
    """Return, for each id, the series that have it and pass every filter. An id may be spelled as text."""
    domain = domain_of(coordinator.settings.layout.schema.field("id"))
    spellings = [set(domain.equals(from_arrow(given))) for given in ids]
    wanted = sorted(set().union(*spellings))
    by_key: dict[Any, list[Found]] = defaultdict(list)
    for answer in coordinator.ask_all(_find, domain.array(wanted), wanted, filters):
        for shard, row_numbers, rows in answer:
            for at, key in enumerate(domain.keys(rows["id"].combine_chunks()).tolist()):
                by_key[key].append(Found(shard, int(row_numbers[at]), rows.slice(at, 1)))
    return [[one for key in sorted(keys) for one in by_key[key]] for keys in spellings]


def _unknown(coordinator: Coordinator, given: Any, filters: list[Filter], time: Any) -> UnknownIdError:
    """If the id is known and only the time is not, name the nearest times as `start` takes them."""
    layout = coordinator.settings.layout
    message = f"no series has the id {given!r:.80}"
    passes = " and passes the filter" if filters else ""
    rows = [] if time is None else find_rows(coordinator, [given], filters)[0]
    if not rows:
        return UnknownIdError(message + passes)
    message += f" and a point at exactly {time!s:.60}{passes}"
    if (stored := _stored_time(time, layout)) is None:
        return UnknownIdError(message)
    calls = [(int(coordinator.owners[one.shard]), (one.shard, one.number, filters, stored)) for one in rows]
    times = _around(np.unique(np.concatenate(coordinator.ask(_times_around, calls))), stored)
    if pa.types.is_duration(layout.time_type):
        texts = [f"'{'-' * (one < 0)}{step_text(abs(one), layout.time_type)}'" for one in times.tolist()]
    elif pa.types.is_temporal(layout.time_type):
        texts = [f"'{one}'" for one in python_values(layout.time_array(times))]
    else:
        texts = [f"'{one}.0'" if isinstance(one, int) else repr(one) for one in times.tolist()]
    nearest = "readings are" if len(texts) > 1 else "reading is"
    return UnknownIdError(f"{message}; its nearest {nearest} at {' and '.join(texts)}" if texts else message)


def _around(times: np.ndarray, time: int | float) -> np.ndarray:
    """Return the last of some sorted times that is not after `time`, and the first that is."""
    after = int(times.searchsorted(time, "right"))
    return times[max(after - 1, 0) : after + 1]


def _ambiguous(given: Any, fits: list[Found], what: str = "series;") -> AmbiguousIdError:
    rows = pa.concat_tables(one.row for one in fits).to_pylist()
    message = f"the id {given!r} fits {len(rows)} {what}"
    for name in rows[0]:
        values = [row[name] for row in rows if row[name] is not None and row[name] == row[name]]
        tells_apart = values and any(row[name] != values[0] for row in rows)
        if name in (*ORIGIN, START) or not tells_apart or isinstance(values[0], bytes | list | dict):
            continue
        value = values[0] if isinstance(values[0], str | int | float) else str(values[0])
        column = name if name.isidentifier() else quoted(name)
        text = f"{column} = {quoted(value) if isinstance(value, str) else value}"
        return AmbiguousIdError(
            f'{message} narrow it with where=[{(name, "=", value)!r}], or --where "{text}"'
        )
    places = " and ".join(f"{row[ORIGIN[1]]} row {row[ORIGIN[2]]}" for row in rows[:2])
    return AmbiguousIdError(
        f"the id {given!r} fits {len(rows)} series ({places}), and no kept column tells them apart for "
        "where to narrow it"
    )


def fetch_rows(coordinator: Coordinator, found: list[Found]) -> list[np.ndarray]:
    """Fetch the whole of each series, as ``[point]`` or ``[point, channel]``."""
    wanted = np.array(sorted({(one.shard, one.number) for one in found}), np.int64).reshape(-1, 2)
    shares = {owner: wanted[own] for owner, own in coordinator.by_owner(wanted[:, 0]).items()}
    answers = coordinator.ask(_read_whole, [(owner, (own,)) for owner, own in shares.items()])
    series: dict[tuple[int, ...], np.ndarray] = {}
    for own, answer in zip(shares.values(), answers, strict=True):
        series.update(zip(map(tuple, own.tolist()), answer, strict=True))
    return [np.array(series[one.shard, one.number]) for one in found]


def _extent(
    name: Any, start: int, window: _AskedWindow, points: int, layout: Layout, before: int = 0
) -> tuple[int, int]:
    """Return a window's start and stop among some points of a signal, which has `before` more before them."""
    length = window.length
    if start + (length or 1) <= points:
        return start, start + length if length else points
    size = f"the series {name!r} has {counted(before + points, 'point')}"
    if before and window.time is None:
        size += f", and from the first of that partition on {counted(points, 'point')}"
    where = window.time if before and window.time is not None else f"{start:,}"
    message = f"{size}, so no window starts at {where}"
    if start < points:
        left = "1 point follows" if points - start == 1 else f"{points - start:,} points follow"
        message += f": only {left} from there, and {length:,} were asked for; give length={points - start}"
    elif layout.time_type is not None and not pa.types.is_temporal(layout.time_type):
        message += f"; if that is a time, give it as '{start}.0'"
    raise InputError(message)


class Naming(NamedTuple):
    """What plots need of a version to name its series and windows."""

    layout: Layout
    across: Sequence[str]
    shows_ids: bool  # false for a lone signal with no name

    @classmethod
    def of(cls, manifest: Manifest) -> "Naming":
        layout = manifest.settings.layout
        if (joined := manifest.joined) is not None:
            return cls(layout, joined.across, layout.has_ids or joined.signals > 1)
        is_named = layout.has_ids or not layout.windowed
        return cls(layout, (), is_named or sum(bundle.series for bundle in manifest.bundles) > 1)


def matched_series(coordinator: Coordinator, matches: np.ndarray, length: int) -> np.ndarray:
    """Fetch the raw series or windows of some matches, in their order."""
    if not len(matches):
        return np.empty((0, *coordinator.settings.layout.point_shape, length))
    order = np.lexsort((matches["address"], matches["shard"]))
    shares = {owner: order[own] for owner, own in coordinator.by_owner(matches["shard"][order]).items()}
    calls = [
        (owner, (matches["shard"][own], matches["address"][own], length)) for owner, own in shares.items()
    ]
    return np.concatenate(coordinator.ask(_read_raw, calls))[
        np.argsort(np.concatenate(list(shares.values())))
    ]


def describe(coordinator: Coordinator, matches: np.ndarray) -> Hits:
    """Fetch the stored rows of at least one match, in their order."""
    owned = coordinator.by_owner(matches["shard"])
    hits = Hits.join(
        coordinator.ask(_describe, [(owner, (matches.take(own),)) for owner, own in owned.items()])
    )
    return hits.select(np.argsort(np.concatenate(list(owned.values()))))


# What follows runs on the workers. Arrays are copied there, since kernels are compiled for writable ones.


def _read_raw(shards: ShardSet, numbers: np.ndarray, addresses: np.ndarray, length: int) -> np.ndarray:
    return shards.raw(np.array(numbers), np.array(addresses), length)


def _describe(shards: ShardSet, matches: np.ndarray) -> Hits:
    return shards.describe(matches)


def _times_around(shards: Any, number: int, row: int, filters: list[Filter], time: int | float) -> np.ndarray:
    shard: WindowShard = shards[number]
    addresses = np.arange(*shard.own_points(row))
    for where in filters:
        addresses = addresses[shard.passing_windows(where, addresses)]
    return _around(shard.times_at(addresses), time)


def _read_whole(shards: ShardSet, wanted: np.ndarray) -> list[np.ndarray]:
    return shards.whole_series(wanted[:, 0].copy(), wanted[:, 1].copy())


def _find(
    shards: ShardSet, ids: pa.Array, keys: list[Any], filters: list[Filter]
) -> list[tuple[int, np.ndarray, pa.Table]]:
    """Return the fields of `Found` as columns, for each bundle that has a passing series with one of `ids`.

    `keys` are the same ids as statistics state them, in order.
    """
    pc = lazy_import("pyarrow.compute")
    bundles = _not_ruled_out_by_statistics(shards, keys, filters) if keys else []
    if len(bundles) > _FEW_BUNDLES:
        bundles = _not_ruled_out_by_bloom_filters(shards, bundles, ids)
    found = []
    for shard in bundles:
        table = shard.rows().arrow
        rows = numbers(pc.indices_nonzero(pc.is_in(table["id"], ids).combine_chunks())).astype(np.int64)
        starts = np.zeros_like(rows)
        for where in (None, *filters):
            starts = shard.first_passing(where, rows)
            rows = rows[starts >= 0]
            starts = starts[starts >= 0]
        if len(rows):
            found.append((shard.place.number, rows, take(table, rows).append_column(START, to_arrow(starts))))
    return found


def _not_ruled_out_by_statistics(shards: ShardSet, keys: list[Any], filters: list[Filter]) -> list[OpenShard]:
    """Return the first shards of the worker's bundles whose ranges of values allow for a match."""
    snapshot = shards.assignment.snapshot
    possible = np.ones(len(snapshot.manifest.shards), np.bool_)
    for where in filters:
        possible &= snapshot.scope(where).possible
    firsts = np.flatnonzero(possible) - snapshot.manifest.shards.parts[possible]
    found = []
    for number in np.intersect1d(firsts, shards.assignment.numbers).tolist():
        ends = snapshot.column_ranges[number].get("id")
        if ends is None or bisect_left(keys, ends[0]) < bisect_right(keys, ends[1]):
            found.append(shards[number])
    return found


def _not_ruled_out_by_bloom_filters(
    shards: ShardSet, bundles: list[OpenShard], ids: pa.Array
) -> list[OpenShard]:
    """Return the bundles whose Bloom filter may contain one of `ids`, or is not worth reading."""
    hashes = id_filters.id_hashes(ids)
    pages: dict[OpenShard, np.ndarray] = {}  # the page of each id
    to_fetch = {}
    for shard in bundles:
        bundle, _ = shards.assignment.snapshot.manifest.shard(shard.place.number)
        wanted = id_filters.pages_of(hashes, id_filters.page_count(bundle.series))
        if bundle.id_filter:  # a small one is in the manifest
            pages[shard] = np.frombuffer(bundle.id_filter, np.uint8).reshape(-1, PAGE_BYTES)[wanted]
        elif id_filters.OBJECT in shard.place.objects and len(ids) <= _MOST_PAGES and not shard.has_rows:
            to_fetch[shard] = wanted
    pages |= _fetch_pages(shards, to_fetch)
    bits = id_filters.bits_of(hashes)
    return [shard for shard in bundles if shard not in pages or id_filters.passes(pages[shard], bits).any()]


def _fetch_pages(shards: ShardSet, wanted: dict[OpenShard, np.ndarray]) -> dict[OpenShard, np.ndarray]:
    """Read equally many pages of each Bloom filter in one round, and test their checksums."""
    store = shards.cache.store
    requests = []
    for shard, pages in wanted.items():
        starts = HEADER + pages * PAGE.itemsize
        key = shard.place.key(id_filters.OBJECT)
        requests.append(Ranges(key, starts.tolist(), (starts + PAGE.itemsize).tolist()))
    records = np.frombuffer(b"".join(store.read_ranges(requests)), PAGE)
    shards.traffic.bytes += records.nbytes
    shards.traffic.requests += len(records)
    found = {}
    for (shard, pages), own in zip(wanted.items(), np.split(records, len(wanted) or 1), strict=False):
        seeds = [record_seed(shard.place.bundle) + page for page in pages.tolist()]
        if list(map(checksum, map(np.ndarray.tobytes, own["bits"]), seeds)) != own["checksum"].tolist():
            raise damaged(store.url(shard.place.key(id_filters.OBJECT)))
        found[shard] = own["bits"]
    return found
