"""Finding columns by the names people type."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Any

from distindex.errors import InputError

INDEX = "index"
PANDAS_INDEX = "__index_level_0__"
#: Stands for the file of data that is in memory.
MEMORY = "<memory>"

TIME_NAMES = ("time", "timestamp", "datetime", "date")
_ORDER_NAMES = frozenset(
    {"ds", "t", "ts", "step", "timestep", "timesteps", "timeidx", "timeindex", "timepoint", "timepoints"}
    | {"tick", "frame", "seq", "elapsed", "times", "dates"}
)
# These often order a series' rows, but as often name or group series.
_LOOSE_ORDER_NAMES = frozenset(
    {"sample", "sampleindex", "position", "pos", "sequence", "order", "idx", "offset", "epoch", "cycle"}
    | {"period", "year", "month", "week", "day", "hour", "minute", "second", "seconds"}
)
_ORDER_WITH_UNIT = re.compile(
    r"(time|timestamp|datetime|elapsed|epoch)(s|secs?|seconds|ms|us|ns|min|utc|local)"
    r"|(step|frame)(no|num|number|index|idx)"
)
_LABEL_NAME = re.compile(r"(class|target|label|category|cls)(label|val|value|id|name|e?s)?")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|name))$|[a-z](Id|ID)$")
_ID_WORDS = frozenset(
    {"sensor", "device", "symbol", "ticker", "station", "series", "item", "instance", "instances", "entity"}
    | {"meter", "machine", "patient", "subject", "record", "channel", "store", "sku", "user", "site"}
)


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


def is_order_name(name: str, *, loosely: bool) -> bool:
    """Tell a name such as ``time`` or ``step``, with or without a unit in brackets."""
    word = fold(re.sub(r"(?<=.)[(\[].*[)\]]$", "", name)).strip("<>")
    if _ORDER_WITH_UNIT.fullmatch(word):
        return True
    return word in TIME_NAMES or word in _ORDER_NAMES or (loosely and word in _LOOSE_ORDER_NAMES)


def is_label_name(name: str) -> bool:
    return _LABEL_NAME.fullmatch(fold(name)) is not None


def is_id_name(name: str) -> bool:
    word = fold(name)
    return _ID_NAME.search(name) is not None or word.removesuffix("id") in _ID_WORDS


def name_shape(name: str) -> str:
    """Reduce a name to what the names of a numbered run share."""
    return re.sub(r"\d+", "0", re.sub(r"^-?\d+(\.\d+)?$", "0", fold(name)))


def numbered_run(names: Sequence[str]) -> list[str]:
    """Return the names that differ only in their digits, like t0, t1, t2, if most do."""
    shapes = list(map(name_shape, names))
    shape, count = Counter(shapes).most_common(1)[0] if names else ("", 0)
    if count <= max(1, len(names) / 2):
        return []
    return [name for name, own in zip(names, shapes, strict=True) if own == shape]


def row_location(file: str, row: int) -> str:
    """Name a row in a message. Rows of data count from 0, as in ids; a text file's lines count from 1."""
    return f"row {row}" if file == MEMORY else f"row {row} of {file}"


place = row_location  # forwarded shared


# MERGED Choosing columns by name, pattern or range, and putting a numbered run of them in order.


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
