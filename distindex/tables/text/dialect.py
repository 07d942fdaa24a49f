"""Where a delimited file's table begins, what separates its fields and whether it names them."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

from distindex.errors import InputError
from distindex.tables.options import ReadOptions, settle
from distindex.tables.text.dates import looks_like_date
from distindex.tables.text.numerals import MISSING, looks_like_number

log = logging.getLogger(__name__)

_SAMPLE_LINES = 200
_DELIMITERS = "\t;|,"  # In order of preference: a comma may be a decimal mark.


@dataclass(frozen=True)
class Dialect:
    """`skip` lines precede the data. `header` is None if the columns have no names."""

    delimiter: str
    skip: int
    width: int
    header: list[str] | None


@dataclass(frozen=True)
class _Row:
    line: int
    end: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def detect_dialect(data: bytes, path: str, options: ReadOptions) -> Dialect:
    lines = [line.decode() for line in islice(io.BytesIO(data), (options.skip or 0) + _SAMPLE_LINES)]
    start, delimiter = options.skip or 0, options.delimiter
    if options.skip is None:
        while start < len(lines) and re.match(r"\s*$|```|sep=.$", lines[start]):
            if lines[start].startswith("sep="):
                delimiter = delimiter or lines[start][4]
            start += 1
    delimiter = delimiter or _choose_delimiter(lines, start, options.decimal)
    rows = _split(lines, start, delimiter)
    if not rows:
        raise InputError(f"{path} is empty")
    width = _usual_width(rows)
    first = 0 if options.skip is not None else _first_table_row(rows, width)
    top, body = rows[first], [row.cells for row in rows[first + 1 :] if len(row.cells) == width]
    named = options.header if options.header is not None else _is_header(top, body, path)
    if first and not named and not _is_set_apart(rows[first - 1], top):
        above = rows[first - 1]
        raise InputError(
            f"line {above.line + 1} of {path} has {len(above.filled)} field(s) but the rows below have "
            f"{width}; if it is a title, {settle(f'skip={top.line}')}; "
            "if the commas are decimal marks, decimal=,"
        )
    if not named:
        return Dialect(delimiter, top.line, len(top.cells), None)
    names = [
        re.sub(r"^#+\s+", "", top.cells[0]) or top.cells[0],
        *top.cells[1:],
    ]  # As numpy.savetxt writes it.
    if len(names) == width - 1 and not any(cells[-1] for cells in body):
        names.append("")
    return Dialect(delimiter, top.end, len(names), names)


def _split(lines: list[str], start: int, delimiter: str) -> list[_Row]:
    """Parse the sample, leaving out rows with nothing in them."""
    sample = [line.strip(" \n") + "\n" for line in lines[start:]] if delimiter == " " else lines[start:]
    reader = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], start
    try:
        for cells in reader:
            row = _Row(line, start + reader.line_num, [cell.strip() for cell in cells])
            if row.filled:
                rows.append(row)
            line = row.end
    except csv.Error:  # A field beyond the csv module's limit: the wrong delimiter, or a long list.
        pass
    return rows


def _usual_width(rows: list[_Row]) -> int:
    """Return the commonest number of fields, where a short table can lie under a long title."""
    counts = Counter(len(row.cells) for row in rows)
    tail = [len(row.cells) for row in rows[-2:]]
    if len(rows) < 20 and len(tail) == 2 and tail[0] == tail[1] == max(counts):
        return tail[0]
    return max(counts, key=lambda width: (counts[width], width))


def _choose_delimiter(lines: list[str], start: int, decimal: str | None) -> str:
    """Prefer the delimiter that accounts for the quotes, then the longest run of equally wide rows."""
    sample = "".join(lines)
    scores = {}
    for delimiter in _DELIMITERS:
        is_decimal_mark = delimiter == decimal and '"' not in sample
        if delimiter not in sample or is_decimal_mark or not (rows := _split(lines, start, delimiter)):
            continue
        if (width := _usual_width(rows)) > 1:
            stray = sum(cell.count('"') for row in rows for cell in row.cells)
            runs = groupby(len(row.cells) for row in rows)
            scores[delimiter] = -stray, max(len(list(run)) for size, run in runs if size == width)
    if scores:
        return max(scores, key=scores.__getitem__)
    words = sample.rstrip().rpartition("\n")[2].split()
    if decimal == ",":
        return ";"
    return " " if len(words) > 1 and all(map(looks_like_number, words)) else ","


def _kind(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "missing"
    if looks_like_number(cell) or cell.startswith("["):
        return "number"
    return "date" if looks_like_date(cell) else "text"


def _is_words(row: _Row) -> bool:
    return all(_kind(cell) in ("text", "missing") for cell in row.cells)


def _first_table_row(rows: list[_Row], width: int) -> int:
    """Pass over titles, export details and group names, which spreadsheets pad to the table's width."""
    for at, row in enumerate(rows[:-1]):
        size = len(row.cells)
        if size != width:
            ends_bare = size == width - 1 and not any(r.cells[-1] for r in rows[at + 1 :])
            if ends_bare and _is_words(row) and len(row.filled) > 1:
                return at
            continue
        if not _is_title(row, rows[at + 1 :], width):
            return at
    return len(rows) - 1


def _is_title(row: _Row, later: list[_Row], width: int) -> bool:
    apart = _is_set_apart(row, later[0])
    if width == 1:
        return apart and _is_words(row) and _is_words(later[0])
    distinct = len(set(row.filled))
    fullest = max(later[:12], key=lambda each: min(len(each.filled), width - 1 if width > 2 else width))
    unnamed_index = not row.cells[0] and width > 2
    if distinct >= min(width - unnamed_index, len(fullest.filled)) or _kind(row.filled[0]) != "text":
        return False
    return _names_columns(fullest, later) or (len(row.filled) == 1 and apart)


def _names_columns(row: _Row, rows: list[_Row]) -> bool:
    """Tell a row of words that stands above numbers or dates."""
    return _is_words(row) and not all(_is_words(later) for later in rows if later.line > row.line)


def _is_set_apart(above: _Row, row: _Row) -> bool:
    return above.end < row.line or above.cells[0].startswith("#")


def _is_header(top: _Row, body: list[list[str]], path: str) -> bool:
    kinds = [_kind(cell) for cell in top.cells]
    if "number" not in kinds and "date" not in kinds:
        return "text" in kinds
    if top.cells[0].casefold() == "id":
        return True
    numbers = [cell for cell, kind in zip(top.cells, kinds, strict=True) if kind == "number"]
    # One word among numbers in no order is more likely a bad cell than a name.
    if len(numbers) <= len(kinds) / 2 or all(step > 0 for step in _steps(numbers) or [0]):
        for column, kind in enumerate(kinds):
            below = {_kind(cells[column]) for cells in body[:50]} - {"missing"}
            if kind in ("text", "date") and below and kind not in below and "text" not in below:
                return True
    return _names_by_counting(top, body, after_id=kinds[0] != "number", path=path)


def _names_by_counting(top: _Row, body: list[list[str]], after_id: bool, path: str) -> bool:
    """Tell pandas' column names 0, 1, 2, or years or evenly spaced offsets after an id."""
    counted = top.cells[after_id:]
    steps = _steps(counted)
    from_zero = counted == [str(at) for at in range(len(counted))]
    years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in counted)
    plausible = from_zero or (after_id and (len(counted) > 2 or years))
    if not (body and plausible and len(set(steps)) == 1 and steps[0] > 0):
        return False
    if not top.cells[0]:
        return True
    whole_below = all(re.fullmatch(r"-?\d*", cell) for cells in body for cell in cells[after_id:])
    if whole_below and not (after_id and len(counted) >= 8):
        raise InputError(
            f"line {top.line + 1} of {path} counts up from {counted[0]} and could be column names or data; "
            f"{settle('header=true or header=false')}"
        )
    log.warning("line %d of %s counts up and is read as names, unless header=false", top.line + 1, path)
    return True


def _steps(cells: list[str]) -> list[float]:
    """Return the differences between neighbouring numbers; none if a cell is not a plain number."""
    try:
        return [round(float(b) - float(a), 9) for a, b in pairwise(cells)]
    except ValueError:
        return []
