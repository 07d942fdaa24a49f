"""Finding columns by the names people type."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from distindex.errors import InputError

INDEX = "index"
PANDAS_INDEX = "__index_level_0__"


def fold(name: str) -> str:
    """Reduce a column name to what is compared: no letter case, spaces or underscores."""
    if name == PANDAS_INDEX:
        return INDEX
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def listed(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message, leaving out the middle of a long list."""
    if len(names) <= most:
        return ", ".join(map(repr, names)) or "none"
    return f"{listed(names[: most - 2])}, ..., {listed(names[-2:])} ({len(names)} in all)"


def find_columns(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the real spelling of each wanted name. An exact match always wins."""
    exact = set(names)
    folded: dict[str, list[str]] = {}
    if not exact.issuperset(wanted):
        for name in names:
            folded.setdefault(fold(name), []).append(name)
    found = []
    for name in map(str, wanted):
        matches = [name] if name in exact else folded.get(fold(name), [])
        if not matches:
            raise InputError(f"there is no column {name!r}; the columns are {listed(names)}")
        if len(matches) > 1:
            raise InputError(f"the column {name!r} could be any of {listed(matches)}; spell it exactly")
        found.append(matches[0])
    return found


def align(stored: Sequence[str], known: Sequence[str]) -> list[str]:
    """Rename one file's columns to the dataset's spelling, where that is unambiguous."""
    taken, exact = set(stored), set(known)
    if taken <= exact:
        return list(stored)
    free = {fold(name): name for name in reversed(known) if name not in taken}
    return [name if name in exact else free.pop(fold(name), name) for name in stored]


def among(stored: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Return the columns of one file that may be one of the wanted ones."""
    folded = set(map(fold, wanted))
    return [name for name in stored if fold(name) in folded]


def positional(count: int) -> list[str]:
    """Name the columns of a file that has no header."""
    return [f"column_{at}" for at in range(count)]


def is_row_counter(name: str) -> bool:
    """Tell the row numbers that pandas leaves behind."""
    return name in (PANDAS_INDEX, "Unnamed: 0")
