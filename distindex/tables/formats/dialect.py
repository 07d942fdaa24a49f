"""Detect the dialect of delimited text from its first lines: the delimiter, titles above the table, the
header.

The delimiter is the one that gives the longest run of equally wide rows. Rows above the table are skipped if
they look like titles. The first row is a header if its cells differ in kind (text, number, date) from those
below, or if they count up as pandas' default names do. Where that is unclear, the error or warning names the
read option that decides it. A header may come again further down, with other columns.
"""

from __future__ import annotations

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import groupby, islice, pairwise, takewhile

from distindex.errors import InputError, LimitError
from distindex.limits import MAX_LENGTH
from distindex.tables import remarks
from distindex.tables.formats.aligned import SEPARATOR, is_aligned
from distindex.tables.formats.cells import cell_kind, looks_like_number
from distindex.tables.formats.options import ReadOptions, option_hint
from distindex.tables.names import INDEX, fold, is_id_name, is_order_name
from distindex.times.parsing import looks_like_date

#: The longest series, and room for an id and labels.
MAX_COLUMNS = MAX_LENGTH + 64
_SAMPLE_LINES = 200
_CHECKED_LINES = 8
_SOUGHT_NAMES = 4
_MULTI_LEVEL_ROWS = 16
_MOST_COMMENTS = 1000
#: In order of preference: a comma may be a decimal mark.
DELIMITERS = "\t;|,"
_BRACKETED = r"[(\[](?:-|[^-+.,\d][^,]*)[)\]]"
_UNIT = re.compile(
    rf"{_BRACKETED}|[^(\[_]*[/%°^][^(\[_]*|[GMkhcmµun]?(?:m|s|g|l|L|V|A|W|Wh|Hz|Pa|N|Nm|J|K|bar)[23²³]?|[CF]"
    r"|(?i:deg.*|yr|mo|dy?|hr?|mn|min|sec|utc|ft|in|nmi|kts?|mph|rpm|pp[mb]|psi|psu|db|counts?|y+-m+-d+|h+:m.*)"
)
#: What yfinance calls the two levels of its columns.
PRICE_LEVELS = frozenset({"Price", "Ticker"})


@dataclass(frozen=True)
class Dialect:
    """How a delimited file is laid out: `skip` lines, then rows of `width` fields.

    `header` is None if the columns have no names. `levels` are the rows of a multi-level header, without
    their first column.
    """

    delimiter: str
    skip: int
    width: int
    header: list[str] | None
    levels: list[list[str]] | None = None


@dataclass(frozen=True)
class _SampleRow:
    """A parsed row, which takes up the lines ``line:end`` of the file and may begin with a quote."""

    line: int
    end: int
    cells: list[str]
    quoted: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def detect_delimiter(data: bytes, path: str, options: ReadOptions) -> tuple[int, str]:
    """Return the line of UTF-8 text at which to start, and its delimiter: a space if it is aligned."""
    check_first_lines(data, path, options)
    start, delimiter = options.skip or 0, options.delimiter
    lines = _sample_lines(data, start)
    if options.skip is None:
        while start < len(lines) and re.match(r"\s*$|```|sep=.$", lines[start]):
            if lines[start].startswith("sep="):
                delimiter = delimiter or lines[start][4]
            start += 1
    return start, delimiter or _choose_delimiter(lines, start, options.decimal)


def detect_dialect(data: bytes, start: int, delimiter: str, path: str, options: ReadOptions) -> Dialect:
    """Detect whatever else the read options leave open, from the lines at `start`."""
    rows = _split_sample(_sample_lines(data, start), start, delimiter)
    if not rows:
        raise InputError(f"{path} is empty")
    rows = rows if options.header is False else _under_first_header(rows)
    width = _usual_width(rows)
    may_stack = options.skip is None and options.header is not False
    if may_stack and (multi_level := _multi_level_header([row.cells for row in rows[:_MULTI_LEVEL_ROWS]])):
        count, index, levels = multi_level
        last = rows[count - 1]
        names = [index, *_multi_level_names(levels)]
        names += [""] * (len(last.cells) - len(names))
        return Dialect(delimiter, last.end, len(names), names, levels)
    first = 0 if options.skip is not None or options.ragged else _first_table_row(rows, width, delimiter)
    above_zero = first + 1 < len(rows) and rows[first + 1].cells == ["0"]
    if above_zero and _is_comment(rows[first]) and options.header is None and not options.earlier:
        first += 1  # The 0 may be the name of a pandas Series.
    top = rows[first]
    body = [row.cells for row in rows[first + 1 :] if options.ragged or len(row.cells) == width]
    body = [cells + [""] * (len(top.cells) - len(cells)) for cells in body]
    named = options.header
    if named is None:
        named = _is_header(top.cells, body, f"line {top.line + 1} of {path}", options)
    if first and not named and not _is_set_apart(rows[first - 1], top):
        above = rows[first - 1]
        otherwise = f"if it is a title, skip={top.line}, and if it is a header, also names"
        raise InputError(
            f"line {above.line + 1} of {path} has {len(above.filled)} field(s) but the rows below have "
            f"{width}; {uneven_advice(above.cells, width, delimiter, otherwise)}"
        )
    if sum(cell_kind(row.cells[0]) in ("number", "date") for row in rows[:first]) > 2:
        remarks.warn(
            "the lines above line %d of %s are left out as titles, unless skip=0", top.line + 1, path
        )
    if not named:
        return Dialect(delimiter, top.line, len(top.cells), None)
    names, below = _names(top.cells), rows[first + 1 :]
    if len(names) == width - 1 and not any(cells[-1] for cells in body):
        names.append("")
    elif not options.ragged and _is_above_row_names(top, below, width, delimiter):
        names.insert(0, "")
        if not top.quoted:
            remarks.warn(
                "line %d of %s has one name too few, so the first column is read as row names; otherwise %s",
                top.line + 1,
                path,
                option_hint(f"skip={top.end}") + " with names",
            )
    return Dialect(delimiter, _end_of_header(top, below, delimiter, path), len(names), names)


def later_headers(body: bytes, dialect: Dialect) -> set[bytes]:
    """Return the lines below the header that are headers too, as when a logger restarts."""
    header, seen = dialect.header or [], set()
    found: set[bytes] = set()
    sample = _split_sample(
        [line.decode() for line in islice(io.BytesIO(body), _CHECKED_LINES)], 0, dialect.delimiter
    )
    # Among rows of text, only a row with all the names is sure to be no data.
    needed = set(filter(None, header)) if all(map(_is_words, sample)) else set()
    if len(needed) == 1:
        return found
    mark, lowered = re.escape(dialect.delimiter.encode()), body.lower()
    # Searching for a few names is much faster than looking at every line.
    for name in [re.escape(name.encode().lower()) for name in header if name][:_SOUGHT_NAMES]:
        for hit in re.finditer(rb'%b(?<![^%b\n" #]%b)(?![^%b\n" ])' % (name, mark, name, mark), lowered):
            end = body.find(b"\n", hit.end())
            line = body[body.rfind(b"\n", 0, hit.start()) + 1 : end if end >= 0 else None]
            if line not in seen:
                seen.add(line)
                for row in _split_sample([line.decode()], 0, dialect.delimiter):
                    names = _names(row.cells)
                    if needed <= set(names) and (names == header or _is_header_like(names, header)):
                        found.add(line)
    return found


def _is_header_like(cells: list[str], header: Collection[str]) -> bool:
    """Return whether a row is names that share the time, or most of them, with an earlier header."""
    names = [name for name in _names(cells) if name]
    own, earlier = set(map(fold, names)), set(map(fold, header)) - {""}
    if not (shared := own & earlier) or len(own) < max(2, len(names), len(cells) - 2):
        return False
    if any(cell_kind(name) != "text" and fold(name) not in shared for name in names):
        return False
    is_most = len(shared) > max(1, min(len(own), len(earlier)) / 2)
    return is_most or any(is_order_name(name, loosely=False) for name in shared)


def _under_first_header(rows: list[_SampleRow]) -> list[_SampleRow]:
    """Return the rows above any second header, so that its table does not make a title of the first."""
    headers: list[tuple[list[str], set[str]]] = []  # With their names that are above numbers or dates.
    words: list[_SampleRow] = []
    for at, row in enumerate(rows):
        if not _is_words(row):
            for above in (above for above in words if 0 <= len(row.cells) - len(above.cells) <= 1):
                pairs = zip(reversed(_names(above.cells)), reversed(row.cells), strict=False)
                measured = {fold(name) for name, cell in pairs if cell_kind(cell) in ("number", "date")}
                headers.append((_names(above.cells), measured))
            words = []
        elif any(
            own & set(map(fold, row.cells)) and _is_header_like(row.cells, names) for names, own in headers
        ):
            return rows[: at - len(words)]
        else:
            words.append(row)
    return rows


def _names(cells: list[str]) -> list[str]:
    """Return a header's cells without the mark of a comment, which ``numpy.savetxt`` puts before them."""
    return [re.sub(r"^#+(?:\s+|(?=[^\W\d]))", "", cells[0]) or cells[0], *cells[1:]]


def _is_above_row_names(top: _SampleRow, below: list[_SampleRow], width: int, delimiter: str) -> bool:
    """Return whether `top` is a header with no name for the first column, as R's ``write.table`` has."""
    labels = [row.cells[0] for row in below if len(row.cells) == width]
    if len(top.cells) != width - 1 or not labels or len(set(labels)) < len(labels):
        return False
    if not _is_words(top) or _is_words(below[0]) or _is_set_apart(top, below[0]):
        return False
    if top.quoted and below[0].quoted and len(below[0].cells) == width:
        return True
    # Without quotes a lone name may be a title, and the extra field a last one or that of a decimal comma.
    if width == 2:
        return False
    if delimiter == "," and not any(re.search(r"\d\.\d", cell) for row in below for cell in row.cells):
        return False
    if labels in ([str(at + origin) for at in range(len(below))] for origin in (0, 1)):
        return cell_kind(below[0].cells[1]) == "date" or not is_order_name(top.cells[0], loosely=True)
    is_text = len(labels) == len(below) and all(cell_kind(label) == "text" for label in labels)
    return is_text and not (is_id_name(top.cells[0]) or is_order_name(top.cells[0], loosely=True))


def _end_of_header(top: _SampleRow, below: list[_SampleRow], delimiter: str, path: str) -> int:
    """Return the line after the header and any underline or units.

    Between delimiters, words that have no brackets and no comment mark may be a row of data, and are kept.
    """
    end = top.end
    for at, row in enumerate(below[:3]):
        is_marked = row.cells[0].startswith("#") or all(re.fullmatch(_BRACKETED, cell) for cell in row.filled)
        if (is_marked or delimiter == SEPARATOR) and _is_units(row, below[at + 1 :]):
            remarks.warn("line %d of %s is left out as a row of units", row.line + 1, path)
        elif len(top.cells) < 2 or set(row.filled) == {"-"} or any(cell.strip("-=+:") for cell in row.cells):
            break  # Single dashes are missing values.
        end = row.end
    return end


def _is_units(row: _SampleRow, later: list[_SampleRow]) -> bool:
    """Return whether a row is mostly units, of which some are above numbers."""
    cells = _names(row.cells)
    if any(looks_like_number(cell) or looks_like_date(cell) for cell in cells):
        return False
    units = [at for at, cell in enumerate(cells) if _UNIT.fullmatch(cell) and cell_kind(cell) != "missing"]
    if 2 * len(units) <= sum(cell_kind(cell) != "missing" for cell in cells):
        return False
    for below in later[:8]:
        under = [below.cells[at] for at in units] if len(below.cells) == len(cells) else below.cells
        if units and any(map(looks_like_number, under)):
            return True
    return False


def check_first_lines(data: bytes, path: str, options: ReadOptions) -> None:
    """Refuse a file with too many columns before parsing it, unless an index was built from it."""
    skip = options.skip or 0
    marks = [mark.encode() for mark in options.delimiter or DELIMITERS]
    for line in islice(io.BytesIO(data), skip, skip + (0 if options.earlier else _CHECKED_LINES)):
        if len(line) > MAX_COLUMNS:
            bare = re.sub(rb'"[^"]*"?|\[[^\]]*\]?', b"x", line)
            mark = next((mark for mark in marks if mark in bare and mark != b" "), None)
            check_width(len(bare.split(mark)), path)


def check_width(columns: int, path: str) -> None:
    if columns > MAX_COLUMNS:
        raise LimitError(
            f"{path} has {columns:,} columns or more, and the limit is {MAX_COLUMNS:,}, as a series has "
            f"at most {MAX_LENGTH:,} points; write a long signal down one column, or as a list in Parquet"
        )


def uneven_advice(cells: list[str], width: int, delimiter: str, otherwise: str) -> str:
    """Return advice for a line that has another number of fields than the rest."""
    filled = [cell for cell in cells if cell]
    if delimiter == "," and max(len(filled), width) == 2:
        return f"{option_hint('decimal=,')} if the commas are decimal marks; {otherwise}"
    if min(len(filled), width) > 2 and all(cell_kind(cell) != "text" for cell in filled[1:]):
        return f"mend it, or if the lines are series of unequal lengths, {option_hint('ragged=true')}"
    return f"mend it, or use a read option (--read KEY=VALUE, or read_options= in Python): {otherwise}"


def _choose_delimiter(lines: list[str], start: int, decimal: str | None) -> str:
    """Prefer the delimiter that leaves the fewest stray quotes, then the longest run of equal widths."""
    sample = "".join(lines)
    scores = {}
    for delimiter in DELIMITERS:
        is_decimal_mark = delimiter == decimal and '"' not in sample
        if delimiter not in sample or is_decimal_mark or not (rows := _split_sample(lines, start, delimiter)):
            continue
        if (width := _usual_width(rows)) > 1:
            stray = sum(cell.count('"') for row in rows for cell in row.cells)
            runs = groupby(len(row.cells) for row in rows)
            scores[delimiter] = -stray, max(len(list(run)) for size, run in runs if size == width)
    best = max(scores, key=scores.__getitem__, default=None)
    if best in (None, ",") and is_aligned(lines[start:], decimal):
        return " "
    return best or (";" if decimal == "," else ",")


def _sample_lines(data: bytes, start: int) -> list[str]:
    """Return the lines above `start`, any comments there, and the first lines after those."""
    lines = islice(io.BytesIO(data), start, start + _MOST_COMMENTS)
    comments = sum(1 for _ in takewhile(lambda line: line.startswith(b"#"), lines))
    return [line.decode() for line in islice(io.BytesIO(data), start + comments + _SAMPLE_LINES)]


def _split_sample(lines: list[str], start: int, delimiter: str) -> list[_SampleRow]:
    """Parse the sampled lines from `start`, leaving out empty rows."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    rows, line = [], start
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            row = _SampleRow(line, start + reader.line_num, cells, lines[line].startswith('"'))
            if row.filled:
                rows.append(row)
            line = row.end
    except csv.Error:  # A field beyond the csv module's limit: the wrong delimiter, or a long list.
        pass
    return rows


def _usual_width(rows: list[_SampleRow]) -> int:
    """Return the commonest number of fields, allowing for a short table under a long title."""
    rows = [row for row in rows if not _is_comment(row)] or rows
    counts = Counter(len(row.cells) for row in rows)
    tail = [len(row.cells) for row in rows[-2:]]
    if len(rows) < 20 and len(tail) == 2 and tail[0] == tail[1] == max(counts):
        return tail[0]
    return max(counts, key=lambda width: (counts[width], width))


def _first_table_row(rows: list[_SampleRow], width: int, delimiter: str) -> int:
    """Return the first row after any titles, which spreadsheets pad to the width of the table."""
    for at, row in enumerate(rows[:-1]):
        size = len(row.cells)
        if size != width:
            ends_bare = size == width - 1 and not any(r.cells[-1] for r in rows[at + 1 :])
            if ends_bare and _is_words(row) and len(row.filled) > 1:
                return at
            if size == width - 1 and _is_above_row_names(row, rows[at + 1 :], width, delimiter):
                return at
            continue
        if not _is_title(row, rows[at + 1 :], width):
            return at
    return len(rows) - 1


def _is_title(row: _SampleRow, later: list[_SampleRow], width: int) -> bool:
    """Return whether a row of full width is a title: sparser than the header below, or set apart from it."""
    apart = _is_set_apart(row, later[0])
    if width == 1:
        return apart and _is_words(row) and _is_words(later[0])
    if apart and _is_words(row) and _has_header(later, width):
        return True
    distinct = len(set(row.filled))
    fullest = max(later[:12], key=lambda each: min(len(each.filled), width - 1 if width > 2 else width))
    unnamed_index = not row.cells[0] and width > 2
    if distinct >= min(width - unnamed_index, len(fullest.filled)) or cell_kind(row.filled[0]) != "text":
        return False
    return _names_columns(fullest, later) or (len(row.filled) == 1 and apart)


def _has_header(rows: list[_SampleRow], width: int) -> bool:
    """Return whether the rows begin with words, other than units, that name columns of numbers and dates."""
    words = list(takewhile(_is_words, rows))
    data = rows[len(words) :]
    if not data or 2 * sum(cell_kind(cell) == "text" for cell in data[0].cells) >= width:
        return False
    full = (row for row in words if len(row.cells) == width and not _is_units(row, data))
    return any(all(cell_kind(cell) == "text" and cell.strip("-=") for cell in row.cells) for row in full)


def _names_columns(row: _SampleRow, rows: list[_SampleRow]) -> bool:
    """Return whether this is a row of words above numbers or dates."""
    return _is_words(row) and not all(_is_words(later) for later in rows if later.line > row.line)


def _is_comment(row: _SampleRow) -> bool:
    return row.cells[0].startswith("# ")


def _is_words(row: _SampleRow) -> bool:
    return all(cell_kind(cell) in ("text", "missing") for cell in row.cells)


def _is_set_apart(above: _SampleRow, row: _SampleRow) -> bool:
    """Return whether `above` is a comment, or has an empty line between it and `row`."""
    return above.end < row.line or above.cells[0].startswith("#")


def _is_header(top: list[str], body: list[list[str]], where: str, options: ReadOptions) -> bool:
    """Return whether the row `top` names the columns of `body`. `where` locates it in messages."""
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
    if _is_counting_header(top, body, after_id=kinds[0] != "number", where=where):
        return True
    if "column_0" in options.earlier or not _counts_above_fractions(top, kinds, body):
        return False
    remarks.warn("%s counts up and is read as names, unless header=false", where)
    return True


def _zero_is_a_name(below: list[str], where: str) -> bool:
    """Decide whether a first line ``0`` is pandas' name for an unnamed Series, and warn of the choice.

    pandas never writes a float as ``0``, so among fractions it is probably the name.
    """
    try:
        values = [float(cell.replace(",", ".")) for cell in below if cell_kind(cell) == "number"]
    except ValueError:
        values = []
    whole = [cell for cell in below if re.fullmatch(r"-?\d+", cell)]
    if not values or 0 < len(whole) < len(values):
        return False
    leaps = abs(values[0]) > 2 * max((abs(b - a) for a, b in pairwise(values)), default=math.inf)
    named = not whole and (leaps or any(cell.endswith(".0") for cell in below))
    remarks.warn(
        "%s is 0, which could be a value or pandas' name for the column, and is read as %s; otherwise %s",
        where,
        "the name" if named else "a value",
        option_hint("header=false" if named else "header=true"),
    )
    return named


def _is_counting_header(top: list[str], body: list[list[str]], after_id: bool, where: str) -> bool:
    """Return whether a row is pandas' names 0, 1, 2, or years or evenly spaced offsets after an id."""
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
            f"{option_hint('header=true or header=false')}"
        )
    remarks.warn("%s counts up and is read as names, unless header=false", where)
    return True


def _counts_above_fractions(top: list[str], kinds: list[str], body: list[list[str]]) -> bool:
    """Return whether a row of rising integers, perhaps sorted as text, is above fractions."""
    places = [at for at, kind in enumerate(kinds) if kind == "number"]
    cells = [top[at] for at in places]
    if len(cells) < 4 or not body or not all(re.fullmatch(r"-?\d{1,18}", cell) for cell in cells):
        return False
    numbers = list(map(int, cells))
    rises = len(set(numbers)) == len(numbers) and (numbers == sorted(numbers) or cells == sorted(cells))
    return rises and all(any(re.search(r"[.,]\d", row[at]) for at in places) for row in body[:8])


def _steps(cells: list[str]) -> list[float]:
    """Return the differences between neighbouring numbers; none if a cell is not a plain number."""
    try:
        return [round(float(b) - float(a), 9) for a, b in pairwise(cells)]
    except ValueError:
        return []


def _multi_level_header(rows: list[list[str]]) -> tuple[int, str, list[list[str]]] | None:
    """Parse the header that pandas writes for MultiIndex columns; None if there is none.

    It has a row for each level, and then one with the index's name. Return the number of rows up to its end,
    the index's name, and the levels.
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


def _multi_level_names(levels: list[list[str]]) -> list[str]:
    """Name each column by joining those levels that differ between columns."""
    telling = [level for level in levels if len(set(level)) > 1] or levels[:1]
    return list(map("_".join, zip(*telling, strict=True)))
