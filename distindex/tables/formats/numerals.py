"""Numbers and missing values as people write them."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from distindex.arrays import all_match, try_cast

MISSING = frozenset(
    {"", "-", "--", "?", ".", "–", "—", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"nil", "missing", "\\n", "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_SPACES = " \u00a0\u202f'’"


def _pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)"
    size = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"^(?:[-+−]?(?:{size}|(?i:inf|infinity))|\({size}\)|{size}-)$"


PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_EITHER = re.compile("|".join(PATTERNS.values()))


def looks_like_number(cell: str) -> bool:
    return _EITHER.match(cell) is not None


def exact_integers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Return the cells as integers if writing those out gives the same cells."""
    integers = try_cast(cells, pa.int64())
    return integers if integers is not None and integers.cast(pa.string()).equals(cells) else None


def plain_numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Parse numbers as programs write them. Padded or huge whole numbers are codes, and give None."""
    floats = try_cast(cells, pa.float64())
    if floats is None or not all(all_match(part, r"^[-+]?[0-9]+$") for part in (cells.slice(0, 16), cells)):
        return floats
    return exact_integers(pc.replace_substring_regex(cells, r"^\+|^-(0)$", r"\1"))


def written_numbers(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray | None:
    """Parse numbers with this decimal mark, thousands separators and any way to write a minus."""
    if not (all_match(cells.slice(0, 16), PATTERNS[decimal]) and all_match(cells, PATTERNS[decimal])):
        return None
    cells = pc.replace_substring_regex(cells, f"[{',' if decimal == '.' else '.'}{_SPACES}]", "")
    cells = pc.replace_substring_regex(cells, r"^\((.*)\)$|^(.*)-$|^−(.*)$", r"-\1\2\3")
    return plain_numbers(pc.replace_substring(cells, ",", "."))
