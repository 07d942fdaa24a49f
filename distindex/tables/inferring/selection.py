"""Choosing columns by name, pattern or range, and putting a numbered run of them in order."""

from __future__ import annotations

import logging
import re
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Any

from distindex.tables.names import find_columns, fold, listed, name_shape

log = logging.getLogger(__name__)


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
        if (ends := _range_ends(given, names)) is not None:
            first, last = map(names.index, ends)
            if first <= last:
                return names[first : last + 1]
        elif matches := [name for name in names if fnmatchcase(fold(name), fold(given))]:
            return matches
    return find_columns([given], names)


def _range_ends(given: str, names: list[str]) -> list[str] | None:
    """Split a range at its middle colon: names that are times have colons of their own."""
    parts = given.split(":")
    half = len(parts) // 2
    return None if len(parts) % 2 else find_columns([":".join(parts[:half]), ":".join(parts[half:])], names)


def select_points(given: Any, names: list[str]) -> list[str]:
    """Resolve the columns of a wide table. Names that are listed one by one keep the order given."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if not isinstance(given, str) or "," in given or fold(given) in map(fold, names):
        return select(given, names)
    if (ends := _range_ends(given, names)) is not None:
        run = [name for name in names if name_shape(name) == name_shape(ends[0])]
        ordered = _by_number(run)
        # From the table's first to its last is the whole run, however the rest is ordered.
        if ordered is not None and ends[1] in run and ends != [run[0], run[-1]]:
            chosen = ordered[ordered.index(ends[0]) : ordered.index(ends[1]) + 1]
            return _announced(run, chosen) if chosen else select(given, names)
    return in_time_order(select(given, names))


def in_time_order(names: list[str]) -> list[str]:
    """Sort names that a pivot left as 0, 1, 10, 11, 2 by their numbers. Any other order is kept."""
    if (ordered := _by_number(names)) is not None:
        return _announced(names, ordered)
    if _is_sorted_text(names) and (numbers := list(map(_numbers, names))) != sorted(numbers):
        log.warning(
            "the columns %s are in text order, which may not be their order in time; they are read as they "
            "stand, unless values lists them in another order",
            listed(names, 6),
        )
    return names


def _announced(stored: list[str], ordered: list[str]) -> list[str]:
    log.warning(
        "the columns %s are in text order, and are read in the order of their numbers: %s",
        listed(stored, 6),
        listed(ordered, 6),
    )
    return ordered


def _is_sorted_text(names: list[str]) -> bool:
    return len(names) > 1 and names == sorted(names) and len(set(map(name_shape, names))) == 1


def _numbers(name: str) -> list[float]:
    if re.fullmatch(r"-?\d+(\.\d+)?", name):
        return [float(name)]
    return [float(digits) for digits in re.findall(r"\d+", name)]


def _by_number(names: list[str]) -> list[str] | None:
    """Return a run in the order of the one number that varies, if it is in text order and that differs."""
    if not _is_sorted_text(names):
        return None
    numbers = list(map(_numbers, names))
    if sum(len(set(field)) > 1 for field in zip(*numbers, strict=False)) != 1:
        return None
    if any(re.search(r"\d\.\d", name) for name in names) and len(numbers[0]) > 1:
        return None
    ordered = [name for _, name in sorted(zip(numbers, names, strict=True))]
    return None if ordered == names else ordered


def as_ranges(chosen: list[str], names: list[str]) -> str:
    """Spell some columns as `select` takes them, with a range for each stretch of neighbours."""
    wanted = set(chosen)
    stretches = [list(group) for inside, group in groupby(names, wanted.__contains__) if inside]
    return ",".join(part[0] if len(part) == 1 else f"{part[0]}:{part[-1]}" for part in stretches)
