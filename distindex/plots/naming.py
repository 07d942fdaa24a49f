"""Series and windows as a person would name them: by id, time and kept columns."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import cell, python_values
from distindex.plots.figure import plain

#: A label has room for this many kept columns.
_MOST_KEPT = 2
#: What times lose, in this order, for as long as they all end in it.
_IDLE_ENDINGS = (".000000000", ".000000", ".000", ":00", " 00:00")


class Members(NamedTuple):
    """Some series or windows, as columns of one length."""

    ids: pa.Array | None  # None if the index has only one signal, and that has no name
    starts: pa.Array | None
    times: pa.Array | None
    kept: dict[str, pa.Array]

    def take(self, rows: list[int]) -> "Members":
        chosen = pa.array(rows, pa.int64())
        named = (None if one is None else one.take(chosen) for one in (self.ids, self.starts, self.times))
        ids, starts, times = named
        return Members(ids, starts, times, {name: one.take(chosen) for name, one in self.kept.items()})


def _spelled(column: pa.Array) -> list[str]:
    """Times are local to their zone, and as short as they all allow."""
    if not (pa.types.is_timestamp(column.type) or pa.types.is_time(column.type)):
        return [cell(value) for value in python_values(column)]
    local = pc.local_timestamp(column) if getattr(column.type, "tz", None) else column
    texts = [text or "" for text in local.cast(pa.string()).to_pylist()]
    for ending in _IDLE_ENDINGS:
        if all(text.endswith(ending) for text in texts if text):
            texts = [text.removesuffix(ending) for text in texts]
    return texts


def _ids(members: Members, width: int) -> list[list[str]]:
    if members.ids is None:
        return []
    prefix = "id " if pa.types.is_integer(members.ids.type) else ""
    return [[prefix + plain(text, width) for text in _spelled(members.ids)]]


def _places(members: Members) -> list[list[str]]:
    if members.times is None:
        starts = members.starts
        return [] if starts is None else [[f"point {start:,}" for start in starts.to_pylist()]]
    if pa.types.is_temporal(members.times.type):
        return [_spelled(members.times)]
    return [[f"time {time:.15g}" if time % 1 else f"time {int(time)}" for time in members.times.to_pylist()]]


def _kept(members: Members, named: list[list[str]], only_needed: bool) -> list[list[str]]:
    """First those that tell apart what is `named` alike so far, and otherwise in their own order."""
    left = [
        [f"{plain(name, 12)}={plain(text, 16)}" if text else "" for text in _spelled(column)]
        for name, column in members.kept.items()
        if not pa.types.is_nested(column.type)
    ]
    chosen: list[list[str]] = []

    def distinct(*more: list[str]) -> int:
        return len(set(zip(*named, *chosen, *more, strict=True)))

    while left and len(chosen) < _MOST_KEPT:
        best = max(left, key=distinct)
        if only_needed and distinct(best) <= max(1, distinct()):
            break
        chosen.append(best)
        left.remove(best)
    return chosen


def _joined(parts: list[list[str]]) -> list[str]:
    return [", ".join(filter(None, own)) for own in zip(*parts, strict=True)]


def member_names(members: Members, width: int = 100) -> list[str]:
    """Such as ``pump-7, 2026-03-04 06:10, site=oslo``.

    If any would be wider than `width`, they have only the kept columns that they need to differ.
    """
    named = _ids(members, width // 3) + _places(members)
    names = _joined(named + _kept(members, named, only_needed=False))
    return (
        names if max(map(len, names)) <= width else _joined(named + _kept(members, named, only_needed=True))
    )


def signal_names(members: Members) -> list[str]:
    """For one window of each of some signals."""
    if members.ids is None:
        return [""]
    named = _ids(members, 20)
    return _joined(named + _kept(members, named, only_needed=True))
