"""Which columns hold the values, the id and the time. What is not clear is refused with the choices."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.dataset import Dataset
from distindex.tables.names import find_columns, fold, is_row_counter, listed, positional
from distindex.tables.schemas import is_instant, is_list, is_number
from distindex.tables.series.layout import Kind

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


@dataclass(frozen=True)
class Roles:
    kind: Kind
    values: list[str]
    id: list[str]
    time: str | None = None


def select(given: Any, names: list[str]) -> list[str]:
    """Resolve a name or several. Text that is no column's name may be ``a,b``, ``t*`` or ``t0:t99``."""
    if not isinstance(given, str):
        wanted = [str(name) for name in given] if hasattr(given, "__iter__") else [str(given)]
        if len(wanted) != 1:
            return find_columns(wanted, names)
        given = wanted[0]
    if fold(given) not in map(fold, names):
        if "," in given:
            return [name for part in given.split(",") for name in select(part, names)]
        if given.count(":") == 1:
            first, last = map(names.index, find_columns(given.split(":"), names))
            if first <= last:
                return names[first : last + 1]
        elif matches := [name for name in names if fnmatchcase(fold(name), fold(given))]:
            return matches
    return find_columns([given], names)


def assign_roles(dataset: Dataset, values: Any, id: Any, time: Any, width: int | None = None) -> Roles:
    """Settle the roles. `width` is the expected length of a series, where that is known."""
    names = dataset.schema.names
    kinds = dict(zip(names, dataset.schema.types, strict=True))
    chosen = [] if values is None else select(values, names)
    clock = None if time is None or time is False or time == "" else dataset.column(time)
    if id is None:
        called_id = [name for name in names if fold(name) == "id" and name not in (*chosen, clock)]
        ids = find_columns(["id"], called_id) if called_id else []
    else:
        ids = select(id, names)
    taken = Counter([*chosen, *ids, *filter(None, [clock])])
    if repeated := [name for name, count in taken.items() if count > 1]:
        raise InputError(f"the column {repeated[0]!r} is given twice among values, id and time")
    apart = {*taken, *dataset.partition_columns}
    free = {name: kind for name, kind in kinds.items() if name not in apart and not is_row_counter(name)}
    if values is None:
        chosen, ids = _infer_values(dataset, free, ids, clock, width)
    kind = _kind(dataset, chosen, kinds)
    if kind != "long" and clock is not None:
        raise InputError(
            f"time orders the rows of a long table, but here a row is a whole series ({kind} layout)"
        )
    if kind == "long" and time is None:
        clock = _infer_time({name: free[name] for name in free if name not in chosen})
    return Roles(kind, chosen, ids, clock)


def _is_values(kind: pa.DataType) -> bool:
    return is_number(kind) or bool(pa.types.is_null(kind))


def _kind(dataset: Dataset, chosen: list[str], kinds: dict[str, pa.DataType]) -> Kind:
    if not chosen:
        raise InputError("values names no column")
    if len(chosen) == 1 and is_list(kinds[chosen[0]]) and _is_values(kinds[chosen[0]].value_type):
        return "list"
    for name in chosen:
        if not _is_values(kinds[name]):
            why = dataset.notes.get(name, f"it is {kinds[name]}")
            raise InputError(
                f"the column {name!r} cannot hold {'a' if chosen[1:] else 'the'} series' values: {why}"
            )
    return "long" if len(chosen) == 1 else "wide"


def _time_candidates(free: dict[str, pa.DataType]) -> list[str]:
    named = [
        name for name, kind in free.items() if fold(name) in _TIME_NAMES and not pa.types.is_nested(kind)
    ]
    return named if len(named) == 1 else [name for name in free if name in named or is_instant(free[name])]


def _infer_time(free: dict[str, pa.DataType]) -> str | None:
    found = _time_candidates(free)
    if len(found) > 1:
        raise InputError(f"any of {listed(found)} could order the rows; choose one with time")
    return found[0] if found else None


def _infer_values(
    dataset: Dataset, free: dict[str, pa.DataType], ids: list[str], clock: str | None, width: int | None
) -> tuple[list[str], list[str]]:
    lists = [name for name, kind in free.items() if is_list(kind) and is_number(kind.value_type)]
    if len(lists) == 1 and clock is None:
        return lists, ids
    times = [] if clock else _time_candidates(free)
    rest = [name for name in free if name not in times]
    numeric = [name for name in rest if _is_values(free[name])]
    run = _numbered_run(numeric)
    if not lists and len(rest) == len(numeric) == 1 and (clock or times or not ids):
        return numeric, ids
    looks_long = clock or times or "value" in map(fold, numeric)
    if not lists and not looks_long and len(numeric) > 1:
        if not ids and rest == positional(len(rest)):
            if (found := _without_header(dataset, free, width)) is not None:
                return found
        elif numeric == rest and (run == numeric or len(numeric) == width or (ids and not run)):
            return numeric, ids
    if width is not None and not lists and len(run) == width and run != positional(len(rest))[-width:]:
        return run, ids
    if blamed := [name for name in rest if name in dataset.notes and not lists]:
        raise InputError(
            f"cannot tell which columns hold the series: {blamed[0]!r} is text, as {dataset.notes[blamed[0]]}"
        )
    raise InputError(f"cannot tell which columns hold the series; {_choices(dataset, lists, numeric, run)}")


def _numbered_run(names: list[str]) -> list[str]:
    """Return the names that differ only in their digits, like t0, t1, t2, if most do."""
    shapes = [re.sub(r"\d+", "0", fold(name)) for name in names]
    shape, count = Counter(shapes).most_common(1)[0] if names else ("", 0)
    return (
        [n for n, s in zip(names, shapes, strict=True) if s == shape]
        if count > max(1, len(names) / 2)
        else []
    )


def _without_header(
    dataset: Dataset, free: dict[str, pa.DataType], width: int | None
) -> tuple[list[str], list[str]] | None:
    """Read unnamed columns as a series a row, after an id if the first column is plainly one."""
    first, *rest = free
    if not all(_is_values(free[name]) for name in rest):
        return None
    if _is_values(free[first]) and width != len(rest):
        whole_before_fractions = pa.types.is_integer(free[first]) and not any(
            pa.types.is_integer(free[name]) for name in rest
        )
        return None if whole_before_fractions and width != len(free) else (list(free), [])
    return None if first in dataset.notes or len(rest) < 2 else (rest, [first])


def _choices(dataset: Dataset, lists: list[str], numeric: list[str], run: list[str]) -> str:
    choices = [f"one of the list columns {listed(lists)}"] if lists else []
    if len(numeric) > 1:
        span = run[1:] if run[:1] == positional(1) else run or numeric
        choices.append(f"several columns, for a series in each row (such as '{span[0]}:{span[-1]}')")
    if numeric:
        choices.append(f"one of {listed(numeric)}, with id and time, for a reading in each row")
    if not choices:
        described = [f"{field.name}: {field.type}" for field in dataset.schema]
        return f"none holds numbers or lists of numbers ({listed(described)})"
    return f"set values to {'; or '.join(choices)}. The columns are {listed(dataset.schema.names)}"
