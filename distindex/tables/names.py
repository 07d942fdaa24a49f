"""Finding columns by the names people type."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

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


def names_order(name: str, *, loosely: bool) -> bool:
    """Tell a name such as ``time`` or ``step``, with or without a unit in brackets."""
    word = fold(re.sub(r"(?<=.)[(\[].*[)\]]$", "", name)).strip("<>")
    if _ORDER_WITH_UNIT.fullmatch(word):
        return True
    return word in TIME_NAMES or word in _ORDER_NAMES or (loosely and word in _LOOSE_ORDER_NAMES)


def names_label(name: str) -> bool:
    return _LABEL_NAME.fullmatch(fold(name)) is not None


def names_id(name: str) -> bool:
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


def place(file: str, row: int) -> str:
    """Name a row in a message. Rows of data count from 0, as in ids; a text file's lines count from 1."""
    return f"row {row}" if file == MEMORY else f"row {row} of {file}"
