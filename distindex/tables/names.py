"""Column names: matching what users type, guessing a column's role from its name, and selecting columns.

Names are compared after `fold`, so ``Sensor ID`` matches ``sensor_id``. A *numbered run* is a set of names
that differ only in their digits, such as t0, t1, t2: the points of a wide table.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from itertools import groupby
from tokenize import TokenError
from typing import Any, TypeVar

from distindex.errors import InputError
from distindex.locks import Lock
from distindex.tables import remarks

T = TypeVar("T")

INDEX = "index"
PANDAS_INDEX = "__index_level_0__"
#: The file name of data that is in memory.
MEMORY = "<memory>"

TIME_NAMES = ("time", "timestamp", "datetime", "date")
_ORDER_NAMES = frozenset(
    {"ds", "t", "ts", "step", "timestep", "timesteps", "timeidx", "timeindex", "timepoint", "timepoints"}
    | {"tick", "frame", "seq", "elapsed", "times", "dates"}
)
# These often order the rows of a series, but just as often identify or group series.
_LOOSE_ORDER_NAMES = frozenset(
    {"sample", "sampleindex", "position", "pos", "sequence", "order", "idx", "offset", "epoch", "cycle"}
    | {"period", "year", "month", "week", "day", "hour", "minute", "second", "seconds"}
)
_ORDER_WITH_UNIT = re.compile(
    r"(time|timestamp|datetime|elapsed|epoch)(s|secs?|seconds|ms|us|ns|min|utc|local)"
    r"|(step|frame)(no|num|number|index|idx)"
)
_LABEL_NAME = re.compile(r"(class|target|label|category|cls)(label|val|value|id|name|e?s)?")
_STATE_NAME = re.compile(r"status|quality|flag|notes?$|comment|remark|message|alarm|error|mode$|valid|event")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|name))$|[a-z](Id|ID)$")
_ID_WORDS = frozenset(
    {"sensor", "device", "symbol", "ticker", "station", "series", "item", "instance", "instances", "entity"}
    | {"meter", "machine", "patient", "subject", "record", "channel", "store", "sku", "user", "site"}
)
#: The name that Spark, DuckDB, Arrow, Dask or a table format gives to a piece of a table.
_WRITERS_NAME = re.compile(
    r"(?i)(^|(?<=/))((part|data|chunk|shard|piece|split|batch)[-_.]?\d[^/]*"
    r"|[^/]*[0-9a-f]{8}-?[0-9a-f]{4}[-0-9a-f]{20}[^/]*)$"
)
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(19|20)\d\d"
    r"([-_./]?(0[1-9]|1[0-2])([-_./]?[0-3]\d([T_ /-]?\d\d([-:.]?\d\d){0,2}Z?)?)?|-?[WQ]\d\d?)(?!\d)"
)
_ast_lock = Lock()


def fold(name: str) -> str:
    """Normalise a column name for comparison: drop letter case, spaces, underscores and a comment mark."""
    if name == PANDAS_INDEX:
        return INDEX
    name = name.lstrip("#") or name
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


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
    """Return one file's column names as the dataset (`known`) spells them, where that is unambiguous."""
    taken, exact = set(stored), set(known)
    if taken <= exact:
        return list(stored)
    free = {fold(name): name for name in reversed(known) if name not in taken}
    return [name if name in exact else free.pop(fold(name), name) for name in stored]


def among(stored: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Return the `stored` names that equal one of the `wanted` after folding."""
    folded = set(map(fold, wanted))
    return [name for name in stored if fold(name) in folded]


def positional(count: int) -> list[str]:
    """Return the names given to the columns of a file that has no header."""
    return [f"column_{at}" for at in range(count)]


def listed(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message, leaving out the middle of a long list."""
    if len(names) <= most:
        return ", ".join(map(repr, names)) or "none"
    return f"{listed(names[: most - 2])}, ..., {listed(names[-2:])} ({len(names)} in all)"


def row_location(file: str, row: int) -> str:
    """Name a row in a message. Rows of data count from 0, as in ids; a text file's lines count from 1."""
    return f"row {row}" if file == MEMORY else f"row {row} of {file}"


def is_writers_name(path: str) -> bool:
    """Return whether a file is named as a piece of a table, such as ``part-00003.parquet``."""
    return _WRITERS_NAME.search(path) is not None


def has_date(path: str) -> bool:
    """Return whether a path names a month, a day or a finer time."""
    return _DATE_IN_NAME.search(path) is not None


def path_stem(path: str) -> str:
    """Return what a path names besides partitions, dates and pieces: ``pump`` for ``pump_2026-03-01.csv``.

    Stored indexes rely on this.
    """
    path = re.sub(r"[^/=]+=[^/]*/|(\.[A-Za-z]\w*)+$", "", _WRITERS_NAME.sub("", path))
    return "/".join(filter(None, (part.strip("-_. ") for part in _DATE_IN_NAME.sub("", path).split("/"))))


def is_row_counter(name: str) -> bool:
    """Return whether this is the name that pandas gives to a saved, unnamed index."""
    return name in (PANDAS_INDEX, "Unnamed: 0")


def is_order_name(name: str, *, loosely: bool) -> bool:
    """Return whether a name, such as ``time`` or ``step (s)``, suggests that the column orders rows.

    With `loosely`, also accept names such as ``sample`` or ``day``, which often mean something else.
    """
    word = fold(re.sub(r"(?<=.)[(\[].*[)\]]$", "", name)).strip("<>")
    if _ORDER_WITH_UNIT.fullmatch(word):
        return True
    return word in TIME_NAMES or word in _ORDER_NAMES or (loosely and word in _LOOSE_ORDER_NAMES)


def is_label_name(name: str) -> bool:
    """Return whether a name, such as ``class`` or ``target``, suggests a class label."""
    return _LABEL_NAME.fullmatch(fold(name)) is not None


def is_state_name(name: str) -> bool:
    """Return whether a name, such as ``status``, suggests something that is noted of each reading."""
    return _STATE_NAME.search(fold(name)) is not None


def is_id_name(name: str) -> bool:
    """Return whether a name, such as ``sensor`` or ``meter_id``, suggests an identifier."""
    word = fold(name)
    return _ID_NAME.search(name) is not None or word.removesuffix("id") in _ID_WORDS


def name_shape(name: str) -> str:
    """Fold a name and replace each number in it by 0, so that all names of a numbered run are equal."""
    return re.sub(r"\d+", "0", re.sub(r"^-?\d+(\.\d+)?$", "0", fold(name)))


def numbered_run(names: Sequence[str]) -> list[str]:
    """Return the names that differ only in their digits, if they are the majority; else none."""
    shapes = list(map(name_shape, names))
    shape, count = Counter(shapes).most_common(1)[0] if names else ("", 0)
    if count <= max(1, len(names) / 2):
        return []
    return [name for name, own in zip(names, shapes, strict=True) if own == shape]


def select(given: Any, names: list[str]) -> list[str]:
    """Return the columns that an option names: one, a list, or text such as ``a,b``, ``t*`` or ``t0:t99``."""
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


def select_points(given: Any, names: list[str]) -> list[str]:
    """Select a wide table's columns in time order. Names listed one by one keep the order given."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if not isinstance(given, str) or "," in given or fold(given) in map(fold, names):
        return select(given, names)
    if (ends := _range_ends(given, names)) is not None:
        run = [name for name in names if name_shape(name) == name_shape(ends[0])]
        ordered = _sorted_by_number(run)
        # A range from the run's first stored column to its last means all of it, in any order.
        if ordered is not None and ends[1] in run and ends != [run[0], run[-1]]:
            chosen = ordered[ordered.index(ends[0]) : ordered.index(ends[1]) + 1]
            return _warn_of_reordering(run, chosen) if chosen else select(given, names)
    return in_time_order(select(given, names))


def _range_ends(given: str, names: list[str]) -> list[str] | None:
    """Return the two columns of ``first:last``, split at the middle colon as names may hold colons."""
    parts = given.split(":")
    half = len(parts) // 2
    return None if len(parts) % 2 else find_columns([":".join(parts[:half]), ":".join(parts[half:])], names)


def as_ranges(chosen: list[str], names: list[str]) -> str:
    """Write columns as `select` takes them, with a range for each stretch of adjacent ones."""
    wanted = set(chosen)
    stretches = [list(group) for inside, group in groupby(names, wanted.__contains__) if inside]
    return ",".join(part[0] if len(part) == 1 else f"{part[0]}:{part[-1]}" for part in stretches)


def in_time_order(names: list[str]) -> list[str]:
    """Sort by number the names that a pivot left in text order (0, 1, 10, 2). Keep any other order."""
    if (ordered := _sorted_by_number(names)) is not None:
        return _warn_of_reordering(names, ordered)
    if _is_sorted_text(names) and (numbers := list(map(_numbers_in, names))) != sorted(numbers):
        remarks.warn(
            "the columns %s are in text order, which may not be their order in time; they are read as they "
            "stand, unless values lists them in another order",
            listed(names, 6),
        )
    return names


def _warn_of_reordering(stored: list[str], ordered: list[str]) -> list[str]:
    remarks.warn(
        "the columns %s are in text order, and are read in the order of their numbers: %s",
        listed(stored, 6),
        listed(ordered, 6),
    )
    return ordered


def _is_sorted_text(names: list[str]) -> bool:
    return len(names) > 1 and names == sorted(names) and len(set(map(name_shape, names))) == 1


def _numbers_in(name: str) -> list[float]:
    if re.fullmatch(r"-?\d+(\.\d+)?", name):
        return [float(name)]
    return [float(digits) for digits in re.findall(r"\d+", name)]


def _sorted_by_number(names: list[str]) -> list[str] | None:
    """Sort names that are in text order by the one number that varies; None if nothing changes."""
    if not _is_sorted_text(names):
        return None
    numbers = list(map(_numbers_in, names))
    if sum(len(set(field)) > 1 for field in zip(*numbers, strict=False)) != 1:
        return None
    if any(re.search(r"\d\.\d", name) for name in names) and len(numbers[0]) > 1:
        return None
    ordered = [name for _, name in sorted(zip(numbers, names, strict=True))]
    return None if ordered == names else ordered


def parse_literal(text: str) -> Any:
    """Evaluate a Python literal, such as the name ``('Close', 'AAPL')`` of a column. Or raise ValueError."""
    return guard_literal_eval(lambda: ast.literal_eval(text))


def guard_literal_eval(call: Callable[[], T]) -> T:
    """Call something that runs ``ast.literal_eval`` on a user's text, raising ValueError if that is bad.

    Early releases of Python 3.11 share the parser's recursion counter between threads, and raise SystemError
    if two parse at once. The lock keeps our own threads apart. The second try is for those of other code.
    """
    try:
        with _ast_lock:
            try:
                return call()
            except SystemError:
                return call()
    except (
        LookupError,
        MemoryError,
        RecursionError,
        SyntaxError,
        TokenError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError("it is no valid literal") from error
