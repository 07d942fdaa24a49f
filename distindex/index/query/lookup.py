"""Fetching stored series by id."""

import re
from collections import defaultdict
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import AmbiguousIdError, InputError, UnknownIdError
from distindex.index.format.entries import Settings
from distindex.index.format.rows import ORIGIN
from distindex.index.protocol.scope import Scope
from distindex.index.query.chaining import Chained
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.domains import domain_of
from distindex.index.where.filter import START, START_TIME
from distindex.index.where.parser import quoted
from distindex.index.where.values import from_arrow
from distindex.limits import whole_number


class Found(NamedTuple):
    """A series that has a wanted id: where it is stored, and its table of one row, which has `START`."""

    shard: int
    number: int
    row: pa.Table


class Subject(NamedTuple):
    """A stored series or window that is searched for."""

    values: np.ndarray  # (points,) or (channels, points)
    found: Found
    start: int  # of a window: in its signal, or as a position of the chains if the version has any


class _Window(NamedTuple):
    point: int | None  # None for the first that passed the filters
    length: int | None  # None for all that is left

    def start_in(self, found: Found, base: int = 0) -> int:
        """`base` is the start of the first point of what was found, if that is only part of a signal."""
        return int(base + found.row[START][0].as_py()) if self.point is None else self.point


def stored_series(snapshot: Snapshot, ids: Any, where: Any, start: Any, length: Any = None) -> Any:
    """What `Index.get` gives."""
    settings = snapshot.settings
    many = np.iterable(ids) and not isinstance(ids, str | bytes)
    given = list(ids) if many else [ids]
    fits, asked = _look_up(snapshot, given, where, start, length)
    length = None if asked is None else asked.length
    series = (_from_parts if snapshot.manifest.is_chained else _from_rows)(snapshot, given, fits, asked)
    series = [np.ascontiguousarray(values.T) for values in series]
    if not many:
        return series[0]
    if settings.windowed and length is None:  # signals differ in length
        return series
    return (
        np.stack(series) if series else np.empty((0, *settings.layout.point_shape, length or settings.length))
    )


def stored_subject(snapshot: Snapshot, name: Any, where: Any, start: Any, length: Any) -> Subject:
    """What `Index.similar` searches for."""
    if np.iterable(name) and not isinstance(name, str | bytes):
        raise InputError("similar takes one id; for several, search for get(ids)")
    if snapshot.settings.windowed and start is None:
        raise InputError("this is an index of windows, so the id needs a start")
    (fits,), window = _look_up(snapshot, [name], where, start, length)
    if snapshot.manifest.is_chained:
        chained = snapshot.chaining.whole(snapshot.links)
        span = _span(chained, name, fits, window, snapshot.settings)
        return Subject(fetch_spans(snapshot, chained, [span])[0].T, fits[0], int(span[0]))
    (values,) = _from_rows(snapshot, [name], [fits], window)
    return Subject(values.T, fits[0], 0 if window is None else window.start_in(fits[0]))


def _look_up(
    snapshot: Snapshot, ids: list[Any], where: Any, start: Any, length: Any
) -> tuple[list[list[Found]], _Window | None]:
    point, time = _point_or_time(start, snapshot.settings)
    length = _window_length(length, start, snapshot.settings)
    scopes = [snapshot.scopes.of(where)]
    if time is not None:
        scopes.append(snapshot.scopes.of([(START_TIME, "=", time)]))
    fits = find_rows(snapshot, ids, scopes)
    for name, some in zip(ids, fits, strict=True):
        if not some:
            raise _unknown(name, where, time)
    return fits, None if start is None else _Window(point, length)


def _window_length(length: Any, start: Any, settings: Settings) -> int | None:
    if length is None:
        return settings.length if start is not None and settings.trees else None
    if start is None:
        raise InputError("length applies only to a window; give start as well")
    return whole_number("length", length, 1)


def _from_rows(
    snapshot: Snapshot, ids: list[Any], fits: list[list[Found]], window: _Window | None
) -> list[np.ndarray]:
    """Where each series is stored in one piece."""
    for name, some in zip(ids, fits, strict=True):
        if len(some) > 1:
            raise _ambiguous(name, some)
    series = fetch_rows(snapshot, [one for (one,) in fits])
    if window is None:
        return series
    settings = snapshot.settings
    return [
        signal[slice(*_extent(name, window.start_in(one), window.length, len(signal), settings))].copy()
        for name, (one,), signal in zip(ids, fits, series, strict=True)
    ]


def _from_parts(
    snapshot: Snapshot, ids: list[Any], fits: list[list[Found]], window: _Window | None
) -> list[np.ndarray]:
    """Where signals are stored in parts."""
    if not ids:
        return []
    chained = snapshot.chaining.whole(snapshot.links)
    spans = [_span(chained, *each, window, snapshot.settings) for each in zip(ids, fits, strict=True)]
    return fetch_spans(snapshot, chained, spans)


def fetch_spans(snapshot: Snapshot, chained: Chained, spans: list[tuple[int, int]]) -> list[np.ndarray]:
    """The points in some ranges of positions, as (points,) or (points, channels)."""
    starts, stops = np.array(spans).T
    segments = chained.chains.segments(starts, stops)
    stored = zip(chained.shards[segments.bundles], segments.addresses, segments.counts, strict=True)
    calls = [
        (int(snapshot.owners[shard]), (np.array([shard]), np.array([address]), int(count)))
        for shard, address, count in stored
    ]
    pieces: list[list[np.ndarray]] = [[] for _ in spans]
    for owner, (values,) in zip(segments.owners, snapshot.ask("raw", calls, Cost()), strict=True):
        pieces[owner].append(values.T)
    return [np.concatenate(some) for some in pieces]


def _span(
    chained: Chained, name: Any, fits: list[Found], window: _Window | None, settings: Settings
) -> tuple[int, int]:
    """The positions of the one stretch of a signal that some parts are in, or of a window there."""
    chains = chained.chains
    parts = chained.parts_in(np.array([one.shard for one in fits]), np.array([one.number for one in fits]))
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
    start, stop = _extent(name, point, window.length, chains.ends[first] - origin, settings)
    return origin + start, origin + stop


def _point_or_time(start: Any, settings: Settings) -> tuple[int | None, Any]:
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


def find_rows(snapshot: Snapshot, ids: list[Any], scopes: list[Scope]) -> list[list[Found]]:
    """For each id, which may be spelled as text, the series that have it and pass every filter."""
    domain = domain_of(snapshot.settings.layout.schema.field("id"))
    spellings = [set(domain.equals(from_arrow(given))) for given in ids]
    wanted = sorted(set().union(*spellings))
    filters = [scope.where for scope in scopes if scope.where is not None]
    calls = snapshot.everyone(domain.array(wanted), wanted, filters).items()
    by_key: dict[Any, list[Found]] = defaultdict(list)
    for answer in snapshot.ask("find", calls, Cost()):
        for shard, numbers, rows in answer:
            for at, key in enumerate(domain.keys(rows["id"].combine_chunks()).tolist()):
                by_key[key].append(Found(shard, int(numbers[at]), rows.slice(at, 1)))
    return [[one for key in sorted(keys) for one in by_key[key]] for keys in spellings]


def _unknown(given: Any, where: Any, time: Any) -> UnknownIdError:
    message = f"no series has the id {given!r:.80}"
    if time is not None:
        message += f" and a point at exactly {time!s:.60}"
    return UnknownIdError(message if where is None else f"{message} and passes the filter")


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


def fetch_rows(snapshot: Snapshot, found: list[Found]) -> list[np.ndarray]:
    """The whole of each, as (points,) or (points, channels)."""
    numbers: dict[int, list[int]] = defaultdict(list)
    for shard, number in sorted({(one.shard, one.number) for one in found}):
        numbers[shard].append(number)
    spread = snapshot.spread(numbers)
    calls = [(worker, ({n: np.array(numbers[n]) for n in own.tolist()},)) for worker, own in spread.items()]
    series = {}
    for own, answer in zip(spread.values(), snapshot.ask("series", calls, Cost()), strict=True):
        for shard, some in zip(own.tolist(), answer, strict=True):
            for number, values in zip(numbers[shard], some, strict=True):
                series[shard, number] = values if snapshot.settings.windowed else values.T
    return [np.array(series[one.shard, one.number]) for one in found]


def _extent(name: Any, start: int, length: int | None, points: int, settings: Settings) -> tuple[int, int]:
    """The start and stop of a window in a series that has so many points."""
    if start + (length or 1) <= points:
        return start, start + length if length else points
    message = f"the series {name!r} has {points:,} points, so no window starts at {start:,}"
    kind = settings.layout.time_type
    if start >= points and kind is not None and not pa.types.is_temporal(kind):
        message += f"; if that is a time, give it as '{start}.0'"
    raise InputError(message)
