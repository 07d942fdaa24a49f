"""Dates and times as people write them. Every form is respelled as ISO 8601 for Arrow to check."""

from __future__ import annotations

import re
from datetime import date, datetime

import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.tables.buffers import strings
from distindex.tables.options import settle
from distindex.tables.text.numerals import all_match, try_cast

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = "(?i:" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + "|sept)"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>(?i:am|pm))? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?$"
)
_YEAR = r"(?P<y>\d{4}|\d\d)"
# Each spelling, with the strptime format that asks for it where two of them fit.
_SPELLINGS = [
    (r"^(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)", "%Y-%m-%d"),
    (rf"^(?P<d>\d\d?)[-/](?P<m>\d\d?)[-/]{_YEAR}", "%d/%m/%Y"),
    (rf"^(?P<m>\d\d?)[-/](?P<d>\d\d?)[-/]{_YEAR}", "%m/%d/%Y"),
    (r"^(?P<y>\d\d)[-/](?P<m>\d\d)[-/](?P<d>\d\d)", "%y/%m/%d"),
    (r"^(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})", "%d.%m.%Y"),
    (rf"^(?P<d>\d\d?)[- ](?P<m>{_MONTH})\.?[- ]{_YEAR}", "%d %b %Y"),
    (rf"^(?P<m>{_MONTH})\.? (?P<d>\d\d?),? (?P<y>\d{{4}})", "%b %d, %Y"),
]
_COMPILED = [(re.compile(pattern + _CLOCK, re.ASCII), name) for pattern, name in _SPELLINGS]
_CONFUSABLE = ("%d/%m/%Y", "%m/%d/%Y", "%y/%m/%d")
_PERIODS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"(?P<y>\d{{4}})(?:[-/ ]|[- ]?M)(?P<m>\d\d?|{_MONTH})",
        rf"(?P<m>\d\d?|{_MONTH})[-/ ](?P<y>\d{{4}})",
        r"(?P<y>\d{4})[- ]?Q(?P<q>[1-4])",
        r"Q(?P<q>[1-4])[- ](?P<y>\d{4})",
        r"(?P<y>\d{4})-?W(?P<w>\d\d)",
    )
]
_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?$"


def looks_like_date(cell: str) -> bool:
    return any(pattern.match(cell) for pattern, _ in _COMPILED)


def parse_dates(
    cells: pa.ChunkedArray, first: str, date_format: str | None, where: str
) -> pa.ChunkedArray | None:
    """Parse a column whose first cell is `first`; None if it is not all dates."""
    if date_format and (given := _with_format(cells, first, date_format, where)) is not None:
        return given
    if re.match(_ISO, first) and all_match(cells, _ISO):
        return from_iso(cells)
    readings = {}
    for pattern, name in _COMPILED:
        fits = pattern.match(first) and all_match(cells, pattern.pattern)
        if fits and (dates := from_iso(_respell(cells, pattern.pattern))) is not None:
            readings[name] = dates
    if date_format:  # It gives the order of day and month for columns with or without a clock.
        order = re.findall("%([dmy])", date_format.lower())[:3]
        readings = {n: d for n, d in readings.items() if re.findall("%(.)", n.lower()) == order} or readings
    found = list(readings.values())
    if any(not dates.equals(found[0]) for dates in found[1:]):
        raise InputError(
            f"the dates in {where}, such as {first!r}, are ambiguous: the order of day and month "
            f"is not clear; {settle(' or '.join(f'date_format={name}' for name in readings))}"
        )
    return found[0] if found else None


def plain_dates(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Parse text that can be read in only one way, so that all parts of a column agree; else None.

    A month, quarter or ISO week stands for its first day.
    """
    if cells.null_count == len(cells):
        return None
    cells = pc.utf8_trim_whitespace(cells)
    first = cells.drop_null()[0].as_py()
    if re.match(_ISO, first) and all_match(cells, _ISO):
        return from_iso(cells)
    for pattern, name in _COMPILED:
        if name not in _CONFUSABLE and pattern.match(first) and all_match(cells, pattern.pattern):
            return from_iso(_respell(cells, pattern.pattern))
    if period_start(first) is None:
        return None
    distinct = pc.unique(cells).drop_null()
    starts = [period_start(cell) for cell in distinct.to_pylist()]
    if None in starts:
        return None
    return from_iso(
        pc.take(pa.chunked_array([strings(list(map(str, starts)))]), pc.index_in(cells, distinct))
    )


def period_start(cell: str) -> date | None:
    """Return the first day of a month, quarter or ISO week; None if the cell is none of those."""
    found = next(filter(None, (pattern.fullmatch(cell) for pattern in _PERIODS)), None)
    if found is None:
        return None
    parts, year = found.groupdict(), int(found["y"])
    try:
        if "w" in parts:
            return date.fromisocalendar(year, int(parts["w"]), 1)
        if "q" in parts:
            return date(year, 3 * int(parts["q"]) - 2, 1)
        if parts["m"].isdigit():
            return date(year, int(parts["m"]), 1)
        return date(year, [name[:3] for name in _MONTHS].index(parts["m"][:3].lower()) + 1, 1)
    except ValueError:
        return None


def _with_format(cells: pa.ChunkedArray, first: str, date_format: str, where: str) -> pa.ChunkedArray | None:
    distinct = pc.unique(cells).drop_null()
    spelled = []
    for cell in distinct.to_pylist():
        try:
            moment = datetime.strptime(cell, date_format)
        except (ValueError, re.error):
            if cell == first:
                return None
            raise InputError(f"{cell!r} in {where} does not fit date_format={date_format}") from None
        spelled.append((moment if re.search("%[HIMSXcT]", date_format) else moment.date()).isoformat())
    return from_iso(pc.take(pa.chunked_array([spelled], pa.string()), pc.index_in(cells, distinct)))


def from_iso(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Choose date, local time or zoned time. One offset throughout is kept, and several become UTC."""
    if all_match(cells, r"^.{10}$"):
        return try_cast(cells, pa.date32())
    unit = "ns" if pc.any(pc.match_substring_regex(cells, r"\.\d{7}")).as_py() else "us"
    zones = pc.struct_field(pc.extract_regex(cells, r"^.{16}.*?(?P<zone>Z|[-+]\d\d:\d\d|)$"), "zone")
    names = [zone for zone in pc.unique(zones).to_pylist() if zone]
    zone = names[0] if len(names) == 1 and names[0] not in ("Z", "+00:00", "-00:00") else "UTC"
    return try_cast(cells, pa.timestamp(unit, zone if names else None))


def _respell(cells: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    found = pc.extract_regex(cells, pattern)

    def part(name: str, width: int = 0) -> pa.ChunkedArray:
        return pc.utf8_lpad(pc.struct_field(found, name), width, "0")

    def rewritten(name: str, *rules: tuple[str, str]) -> pa.ChunkedArray:
        text = part(name)
        for old, new in rules:
            text = pc.replace_substring_regex(text, old, new)
        return text

    year = rewritten("y", (r"^(69|[7-9]\d)$", r"19\1"), (r"^(\d\d)$", r"20\1"))
    month = part("m", 2)
    if _MONTH in pattern:
        short = pc.utf8_slice_codeunits(pc.utf8_lower(month), 0, 3)
        number = pc.add(pc.index_in(short, pa.array([name[:3] for name in _MONTHS])), 1)
        month = pc.utf8_lpad(number.cast(pa.string()), 2, "0")
    day = pc.binary_join_element_wise(year, month, part("d", 2), "-")
    if all_match(part("hour"), "^$"):
        return day
    hour, half = part("hour", 1).cast(pa.int64()), pc.utf8_lower(part("half"))
    hour = pc.if_else(pc.and_(pc.not_equal(half, ""), pc.equal(hour, 12)), 0, hour)
    hour = pc.if_else(pc.equal(half, "pm"), pc.add(hour, 12), hour)
    hours = pc.utf8_lpad(hour.cast(pa.string()), 2, "0")
    clock = pc.binary_join_element_wise(hours, part("minute", 2), part("second", 2), ":")
    zone = rewritten("zone", ("UTC|GMT", "Z"), (r"^(.\d\d)$", r"\1:00"), (r"^(.\d\d)(\d\d)$", r"\1:\2"))
    return pc.binary_join_element_wise(day, "T", clock, ".", part("fraction", 1), zone, "")
