"""Fetching stored series: by id, or those behind some hits."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine import Call
from distindex.errors import AmbiguousIdError, InputError, UnknownIdError
from distindex.index.format.rows import ORIGIN
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.expression import members
from distindex.limits import whole_number
from distindex.tables.buffers import strings, to_arrow


def _ambiguous(given: Any, rows: list[dict[str, Any]]) -> AmbiguousIdError:
    kept = [name for name in rows[0] if name not in ORIGIN]
    message = f"the id {given!r} fits {len(rows)} series"
    if telling := [name for name in kept if any(row[name] != rows[0][name] for row in rows)]:
        value = rows[0][telling[0]]
        example = (telling[0], "=", value if isinstance(value, str | int | float) else str(value))
        return AmbiguousIdError(
            f'{message}; narrow it with where=[{example!r}], or --where "{example[0]} = {example[2]!r}"'
        )
    places = " and ".join(f"{row[ORIGIN[1]]} row {row[ORIGIN[2]]}" for row in rows[:2])
    return AmbiguousIdError(
        f"{message} ({places}), and no kept column tells them apart for where to narrow it"
    )


def _in_own_type(ids: list[Any], field: pa.Field) -> pa.Array:
    """The usual kinds go round Arrow's own conversion, which would import pandas."""
    if field.type == pa.string() and all(isinstance(given, str) for given in ids):
        return strings(ids)
    digits = (
        isinstance(given, int | np.integer | str) and re.fullmatch("[0-9]{1,18}", str(given)) for given in ids
    )
    if field.type == pa.int64() and all(digits):
        return to_arrow(np.array([int(given) for given in ids], np.int64))
    return members(ids, field, from_text=True)


def _series_by_id(snapshot: Snapshot, ids: list[Any], where: Any) -> list[np.ndarray]:
    """The one series that each id names among those that pass `where`. An id may be spelled as text."""
    scope, cost = snapshot.scopes.of(where), Cost()
    wanted = _in_own_type(ids, snapshot.settings.layout.schema.field("id"))
    keys = wanted.to_pylist()
    plain = sorted(key for key in keys if isinstance(key, int | str))

    def may_hold(number: int) -> bool:
        bundle, part = snapshot.manifest.shards[number]
        if part:  # a bundle's rows are searched through its first shard
            return False
        if not plain or "id" not in bundle.statistics:
            return True
        least, most = bundle.statistics["id"]
        return bisect_left(plain, least) < bisect_right(plain, most)

    spread = snapshot.spread(filter(may_hold, np.flatnonzero(scope.possible).tolist()))
    calls = [Call(worker, "find", (places, wanted, scope.where)) for worker, places in spread.items()]
    found = {
        shard: (numbers, rows) for answer in snapshot.ask(calls, cost) for shard, numbers, rows in answer
    }

    fits: dict[Any, list[tuple[int, int]]] = defaultdict(list)
    for shard, (_, rows) in found.items():
        for i, value in enumerate(rows["id"].to_pylist()):
            fits[value].append((shard, i))
    for given, key in zip(ids, keys, strict=True):
        if not fits[key]:
            raise UnknownIdError(
                f"no series has the id {given!r:.80}{'' if where is None else ' and passes the filter'}"
            )
        if len(fits[key]) > 1:
            rows = pa.concat_tables(found[shard][1].take(to_arrow(np.array([i]))) for shard, i in fits[key])
            raise _ambiguous(given, rows.to_pylist())

    spread = snapshot.spread(found)
    calls = [Call(w, "series", ([(place, found[place.number][0]) for place in spread[w]],)) for w in spread]
    answers = zip(spread.values(), snapshot.ask(calls, cost), strict=True)
    series = {
        place.number: some for places, answer in answers for place, some in zip(places, answer, strict=True)
    }
    return [np.array(series[shard][i]) for key in keys for shard, i in fits[key]]


def stored_series(snapshot: Snapshot, ids: Any, where: Any, start: Any) -> Any:
    """What `Index.get` gives."""
    settings = snapshot.settings
    if start is not None and not settings.windowed:
        raise InputError("start applies only to an index of windows")
    many = np.iterable(ids) and not isinstance(ids, str | bytes)
    given = list(ids) if many else [ids]
    found = _series_by_id(snapshot, given, where)
    if start is not None:
        found = [
            _window(name, signal, start, settings.length) for name, signal in zip(given, found, strict=True)
        ]
    if not many:
        return found[0]
    if settings.windowed and start is None:  # signals differ in length
        return found
    return np.stack(found) if found else np.empty((0, settings.length))


def _window(name: Any, signal: np.ndarray, start: Any, length: int) -> np.ndarray:
    stop = whole_number("start", start, 0) + length
    if len(signal) < stop:
        raise InputError(f"the series {name!r} has {len(signal):,} points, so no window starts at {start:,}")
    return signal[start:stop].copy()


def series_of_hits(snapshot: Snapshot, matches: np.ndarray, length: int) -> np.ndarray:
    """The raw series or windows of a few matches."""
    calls = [
        Call(int(snapshot.owners[shard]), "raw", (snapshot.places[shard], address, length))
        for shard, address in zip(matches["shard"].tolist(), matches["address"].tolist(), strict=True)
    ]
    return np.concatenate([np.empty((0, length)), *snapshot.ask(calls, Cost())])
