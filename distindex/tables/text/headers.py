"""Whether the first rows of a delimited file name its columns."""

from __future__ import annotations

import logging
import math
import re
from itertools import pairwise

from distindex.errors import InputError
from distindex.tables.names import INDEX
from distindex.tables.options import ReadOptions, settle
from distindex.tables.text.dates import looks_like_date
from distindex.tables.text.numerals import MISSING, looks_like_number

log = logging.getLogger(__name__)

#: What yfinance calls the two levels of its columns.
PRICE_LEVELS = frozenset({"Price", "Ticker"})


def cell_kind(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "missing"
    if looks_like_number(cell) or cell.startswith("["):
        return "number"
    return "date" if looks_like_date(cell) else "text"


def is_header(top: list[str], body: list[list[str]], where: str, options: ReadOptions) -> bool:
    """Tell whether the first row of a table, which is `where`, names its columns."""
    ends_bare = len(top) > 1 and not top[-1] and not any(cells[-1] for cells in body)
    if ends_bare and top[:-1] != [""] and "column_0" not in options.earlier:
        top, body = top[:-1], [cells[:-1] for cells in body]
    kinds = [cell_kind(cell) for cell in top]
    if "number" not in kinds and "date" not in kinds:
        return "text" in kinds
    if top[0].casefold() == "id":
        return True
    if top in (["0"], ["", "0"]) and body and "column_0" not in options.earlier:
        return len(top) == 2 or _zero_is_a_name([cells[0] for cells in body], where)
    numbers = [cell for cell, kind in zip(top, kinds, strict=True) if kind == "number"]
    # One word among numbers in no order is more likely a bad cell than a name.
    if len(numbers) <= len(kinds) / 2 or all(step > 0 for step in _steps(numbers) or [0]):
        for column, kind in enumerate(kinds):
            below = {cell_kind(cells[column]) for cells in body[:50]} - {"missing"}
            if kind in ("text", "date") and below and kind not in below and "text" not in below:
                return True
    if _names_by_counting(top, body, after_id=kinds[0] != "number", where=where):
        return True
    if "column_0" in options.earlier or not _counts_above_fractions(top, kinds, body):
        return False
    log.warning("%s counts up and is read as names, unless header=false", where)
    return True


def _counts_above_fractions(top: list[str], kinds: list[str], body: list[list[str]]) -> bool:
    """Tell whole numbers that rise, or would if they were not sorted as text, above rows of fractions."""
    places = [at for at, kind in enumerate(kinds) if kind == "number"]
    cells = [top[at] for at in places]
    if len(cells) < 4 or not body or not all(re.fullmatch(r"-?\d{1,18}", cell) for cell in cells):
        return False
    numbers = list(map(int, cells))
    rises = len(set(numbers)) == len(numbers) and (numbers == sorted(numbers) or cells == sorted(cells))
    return rises and all(any(re.search(r"[.,]\d", row[at]) for at in places) for row in body[:8])


def _zero_is_a_name(below: list[str], where: str) -> bool:
    """pandas writes 0 above a Series that has no name, and never writes a float as 0."""
    try:
        values = [float(cell.replace(",", ".")) for cell in below if cell_kind(cell) == "number"]
    except ValueError:
        values = []
    whole = [cell for cell in below if re.fullmatch(r"-?\d+", cell)]
    if not values or 0 < len(whole) < len(values):
        return False
    leaps = abs(values[0]) > 2 * max((abs(b - a) for a, b in pairwise(values)), default=math.inf)
    named = not whole and (leaps or any(cell.endswith(".0") for cell in below))
    log.warning(
        "%s is 0, which could be a value or pandas' name for the column, and is read as %s; otherwise %s",
        where,
        "the name" if named else "a value",
        settle("header=false" if named else "header=true"),
    )
    return named


def stacked_header(rows: list[list[str]]) -> tuple[int, str, list[list[str]]] | None:
    """Read the header that pandas writes for columns with several levels: a row each, then the index's name.

    Return how many rows there are to its end, the index's name, and the levels.
    """
    labels = [row[0].title() for row in rows]
    # Titles are passed over only above yfinance's header, which its names for the levels give away.
    top = next((at for at in range(len(rows)) if set(labels[at : at + 2]) == PRICE_LEVELS), None)
    rows = rows[top or 0 :][:5]
    if len(set(map(len, rows))) > 1:
        return None
    while len(rows[0]) > 1 and not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    for count, row in enumerate(rows[:4]):
        if count < 2 or len(row) < 2:
            continue
        names_index = cell_kind(row[0]) == "text" and not any(row[1:])
        if names_index or top is not None:  # an index without a name has no row
            levels = [level[1:] for level in rows[:count]]
            below = rows[count + names_index :][:1]
            if not (all(map(all, levels)) and below and "number" in map(cell_kind, below[0][1:])):
                return None
            if top is None and any("number" in map(cell_kind, level) for level in levels):
                return None
            return (top or 0) + count + names_index, row[0] if names_index else INDEX, levels
    return None


def stacked_names(levels: list[list[str]]) -> list[str]:
    """Name columns by those of their levels that differ between them."""
    telling = [level for level in levels if len(set(level)) > 1] or levels[:1]
    return list(map("_".join, zip(*telling, strict=True)))


def _names_by_counting(top: list[str], body: list[list[str]], after_id: bool, where: str) -> bool:
    """Tell pandas' column names 0, 1, 2, or years or evenly spaced offsets after an id."""
    counted = top[after_id:]
    steps = _steps(counted)
    from_zero = counted == [str(at) for at in range(len(counted))]
    years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in counted)
    plausible = from_zero or (after_id and (len(counted) > 2 or years))
    if not (body and plausible and len(set(steps)) == 1 and steps[0] > 0):
        return False
    if not top[0]:
        return True
    whole_below = all(re.fullmatch(r"-?\d*", cell) for cells in body for cell in cells[after_id:])
    if whole_below and not (after_id and len(counted) >= 8):
        raise InputError(
            f"{where} counts up from {counted[0]} and could be column names or data; "
            f"{settle('header=true or header=false')}"
        )
    log.warning("%s counts up and is read as names, unless header=false", where)
    return True


def _steps(cells: list[str]) -> list[float]:
    """Return the differences between neighbouring numbers; none if a cell is not a plain number."""
    try:
        return [round(float(b) - float(a), 9) for a, b in pairwise(cells)]
    except ValueError:
        return []
