"""Dates and times as people write them, a column or a value at a time.

Every spelling of a date is rewritten as ISO 8601, which Arrow then checks and converts. Text that can be
read in two ways, such as 01/02/2024, is never guessed at.

- `parse_time` reads one value, and `as_times` a column that is known to hold times.
- `parse_field` and `parse_date_and_time` read the fields of one line, under the read options.
- `parse_dates` tries a whole column of a text file, whose other rows may settle the order of day and month.
- `unambiguous_dates` and `dates_or_times_of_day` try a part of a column.
- `as_dates`, `time_of_day` and `join_date_and_time` read a time that is split over two columns.
"""

from __future__ import annotations

import math
import re
from datetime import date, datetime, timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.arrays import all_match, nulls, storage, strings, to_arrow, try_cast, with_nulls
from distindex.errors import InputError
from distindex.times.spans import DAY, NANOSECONDS, SECOND, tick

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NAME = "(?i:" + "|".join(f"{month}|{month[:3]}" for month in _MONTHS) + "|sept)"
_TIME_AFTER_DATE = (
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
    (rf"^(?P<d>\d\d?)[- ](?P<m>{MONTH_NAME})\.?[- ]{_YEAR}", "%d %b %Y"),
    (rf"^(?P<m>{MONTH_NAME})\.? (?P<d>\d\d?),? (?P<y>\d{{4}})", "%b %d, %Y"),
]
_COMPILED = [(re.compile(pattern + _TIME_AFTER_DATE, re.ASCII), name) for pattern, name in _SPELLINGS]
_CONFUSABLE = ("%d/%m/%Y", "%m/%d/%Y", "%y/%m/%d")
_PERIODS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"(?P<y>\d{{4}})(?:[-/ ]|[- ]?M)(?P<m>\d\d?|{MONTH_NAME})",
        rf"(?P<m>\d\d?|{MONTH_NAME})[-/ ](?P<y>\d{{4}})",
        r"(?P<y>\d{4})[- ]?Q(?P<q>[1-4])",
        r"Q(?P<q>[1-4])[- ](?P<y>\d{4})",
        r"(?P<y>\d{4})-?W(?P<w>\d\d)",
    )
]
_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?$"
_YEAR_FIRST = re.compile(r"^(\d{4})[./](\d\d)[./](\d\d)")
_COMPACT_TIME = r"^(\d{4})(\d\d)(\d\d)[ T](\d\d):?(\d\d):?(\d\d)$"
_TIME_OF_DAY = (
    r"^\s*(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?"
    r" ?(?P<half>(?i:[ap]\.?m\.?))?\s*$"
)
# 12 and 12.30 are more likely numbers than times.
_NOT_A_NUMBER = r"(?i)[:hm]|\..*\."
_USUAL_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3])(:?)([0-5]\d)(?:\2([0-5]\d(?:\.\d+)?))?")
_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
#: What bare digits are multiplied by to give hhmmss.
_DIGIT_SCALES = {"h": 10_000, "hhmm": 100, "hhmmss": 1}


def parse_time(value: Any) -> int | float | date:
    """Return one time, however it was given, as a number, a date or a datetime."""
    if isinstance(value, pa.Scalar):
        value = value.as_py()
    if isinstance(value, np.datetime64):
        value = value.item() if value.dtype == "M8[D]" else value.astype("M8[us]").item()
    if isinstance(value, str):
        # Python's parsers go first, as they are many times faster than Arrow's on one value.
        text = _YEAR_FIRST.sub(r"\1-\2-\3", value.strip())
        for parse in (int, float, date.fromisoformat, datetime.fromisoformat, _one_date):
            try:
                value = parse(text)
                break
            except ValueError:
                continue
    if isinstance(value, date) and value == value:  # pandas' NaT is a datetime that differs from itself
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise InputError(f"{value!r:.60} is not a time; give a datetime, a date, ISO 8601 text or a number")


def _one_date(text: str) -> date:
    found = unambiguous_dates(pa.chunked_array([[text]])) if text.isascii() else None
    if found is None:
        raise ValueError(text)
    moment: date = found[0].as_py()
    return moment


def parse_field(field: Any, date_format: str | None, *, digits_are_dates: bool) -> int | float | date:
    """Read one time by `date_format`, or else as `parse_time` does.

    With `digits_are_dates`, 20240131 is a date rather than a number.
    """
    text = str(field)
    if date_format is not None:
        try:
            return datetime.strptime(text, date_format)
        except ValueError:
            raise InputError(f"{field!r:.60} does not fit the format {date_format}") from None
    if digits_are_dates and is_date_in_digits(text):
        return parse_time(f"{text[:4]}-{text[4:6]}-{text[6:]}")
    try:
        return parse_time(field)
    except InputError:
        if not looks_like_date(text):
            raise
    raise InputError(f"the date {field!r:.60} is impossible or ambiguous; {_set_option('date_format')}")


def is_date_in_digits(field: Any) -> bool:
    """Tell whether a field is spelled like 20240131."""
    return _DATE_IN_DIGITS.fullmatch(str(field)) is not None


def parse_time_of_day(field: Any) -> timedelta | None:
    """Return the time since midnight in a field such as ``09:30`` or ``093000``; None if it is not one."""
    text = str(field)
    if found := _USUAL_TIME_OF_DAY.fullmatch(text):
        return timedelta(hours=int(found[1]), minutes=int(found[3]), seconds=float(found[4] or 0))
    elapsed = time_of_day(strings([text])) if ":" in text and text.isascii() else None
    return None if elapsed is None else timedelta(microseconds=int(elapsed[0]) // 1000)


def parse_date_and_time(day: Any, clock: Any, date_format: str | None) -> datetime:
    """Read two fields as a date and a time of day."""
    if (elapsed := parse_time_of_day(clock)) is None:
        raise InputError(f"{clock!r:.60} is not a time of day, such as 09:30 or 093000")
    found = parse_field(day, date_format, digits_are_dates=True)
    if isinstance(found, date):
        midnight = datetime(found.year, found.month, found.day)
        if not isinstance(found, datetime) or found == midnight:
            return midnight + elapsed
    raise InputError(f"{day!r:.60} is not a date")


def as_times(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as timestamps, dates or numbers, or raise an error that names a bad cell."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return as_times(column.cast(kind.value_type))
    if pa.types.is_timestamp(kind) or pa.types.is_integer(kind):
        return column
    if pa.types.is_date(kind):
        return column.cast(pa.date32())
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        numbers = column.cast(pa.float64())
        return pc.if_else(pc.is_finite(numbers), numbers, None)
    if kind not in (pa.string(), pa.large_string(), pa.string_view()):
        raise InputError(f"it holds {kind}, not timestamps, dates or numbers")
    text = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
    if (times := times_from_text(text)) is not None:
        return times
    for value in text.drop_null():
        parse_time(value)
    raise InputError("its times are not all written alike; write ISO 8601, all with a zone or all without")


def times_from_text(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Parse text as whole numbers, dates or timestamps; None if it is not all of one of those."""

    def cast(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
        kinds = (pa.int64(), pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
        return next((found for kind in kinds if (found := try_cast(cells, kind)) is not None), None)

    if (times := cast(text)) is not None:
        return times
    if (times := cast(pc.replace_substring_regex(text, r"^(\d{4}-\d\d)$", r"\1-01"))) is not None:
        return times
    spelled = pc.replace_substring_regex(text, _COMPACT_TIME, r"\1-\2-\3 \4:\5:\6")
    return unambiguous_dates(spelled.cast(pa.string()))


def dates_or_times_of_day(column: pa.Array) -> pa.Array | None:
    """Parse text as `unambiguous_dates`, or as times of day, which become durations; else return None."""
    if column.null_count == len(column):
        return None
    if (dates := unambiguous_dates(pa.chunked_array([column]))) is not None:
        return dates.combine_chunks()
    elapsed = time_of_day(column)
    if elapsed is None:
        return None
    unit = _unit_for(elapsed)
    return with_nulls(elapsed // NANOSECONDS[unit], nulls(column)).view(pa.duration(unit))


def times_without_zone(column: pa.Array) -> pa.Array | None:
    """Return a column of timestamps, or of their text, if they have no zone; else None."""
    times = dates_or_times_of_day(column) if pa.types.is_string(column.type) else column
    return times if times is not None and pa.types.is_timestamp(times.type) and not times.type.tz else None


def looks_like_date(cell: str) -> bool:
    """Tell whether a cell is spelled like a date, even an impossible or ambiguous one."""
    return any(pattern.match(cell) for pattern, _ in _COMPILED)


def parse_dates(
    cells: pa.ChunkedArray, first: str, date_format: str | None, where: str
) -> pa.ChunkedArray | None:
    """Parse a whole column, whose first cell is `first`; None if it is not all dates.

    Dates that can still be read in two ways are an error, which names the column as `where`.
    """
    if date_format and (given := _with_format(cells, first, date_format, where)) is not None:
        return given
    if re.match(_ISO, first) and all_match(cells, _ISO):
        return _from_iso(cells)
    readings = {}
    for pattern, name in _COMPILED:
        fits = pattern.match(first) and all_match(cells, pattern.pattern)
        if fits and (dates := _from_iso(_respell(cells, pattern.pattern))) is not None:
            readings[name] = dates
    if date_format:  # It gives the order of day and month for columns with or without a clock.
        order = re.findall("%([dmy])", date_format.lower())[:3]
        readings = {n: d for n, d in readings.items() if re.findall("%(.)", n.lower()) == order} or readings
    found = list(readings.values())
    if any(not dates.equals(found[0]) for dates in found[1:]):
        raise InputError(
            f"the dates in {where}, such as {first!r}, are ambiguous: the order of day and month "
            f"is not clear; {_set_option(' or '.join(f'date_format={name}' for name in readings))}"
        )
    return found[0] if found else None


def unambiguous_dates(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Parse text that can be read in only one way, so that all parts of a column agree; else None.

    A month, quarter or ISO week stands for its first day.
    """
    if cells.null_count == len(cells):
        return None
    cells = pc.utf8_trim_whitespace(cells)
    first = cells.drop_null()[0].as_py()
    if re.match(_ISO, first) and all_match(cells, _ISO):
        return _from_iso(cells)
    for pattern, name in _COMPILED:
        if name not in _CONFUSABLE and pattern.match(first) and all_match(cells, pattern.pattern):
            return _from_iso(_respell(cells, pattern.pattern))
    if period_start(first) is None:
        return None
    distinct = pc.unique(cells).drop_null()
    starts = [period_start(cell) for cell in distinct.to_pylist()]
    if None in starts:
        return None
    return _from_iso(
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


def _set_option(example: str) -> str:
    return f"set the read option {example} (--read KEY=VALUE, or read_options= in Python)"


def _with_format(cells: pa.ChunkedArray, first: str, date_format: str, where: str) -> pa.ChunkedArray | None:
    """Parse with strptime. Return None if the first cell does not fit, and raise if a later one does not."""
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
    return _from_iso(pc.take(pa.chunked_array([spelled], pa.string()), pc.index_in(cells, distinct)))


def _from_iso(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Convert ISO 8601 text. One offset throughout is kept as the zone, and several become UTC."""
    if all_match(cells, r"^.{10}$"):
        return try_cast(cells, pa.date32())
    unit = "ns" if pc.any(pc.match_substring_regex(cells, r"\.\d{7}")).as_py() else "us"
    zones = pc.struct_field(pc.extract_regex(cells, r"^.{16}.*?(?P<zone>Z|[-+]\d\d:\d\d|)$"), "zone")
    names = [zone for zone in pc.unique(zones).to_pylist() if zone]
    zone = names[0] if len(names) == 1 and names[0] not in ("Z", "+00:00", "-00:00") else "UTC"
    return try_cast(cells, pa.timestamp(unit, zone if names else None))


def _respell(cells: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    """Rewrite cells that match one of `_SPELLINGS` as ISO 8601."""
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
    if MONTH_NAME in pattern:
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


def as_dates(column: pa.Array) -> pa.Array | None:
    """Return a column as dates if it holds nothing finer: dates, midnights, text, or 20240131."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_string(kind):
        text = pa.chunked_array([column.cast(pa.string())])
        dashed = pc.replace_substring_regex(text, r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3")
        found = unambiguous_dates(dashed)
        return None if found is None else as_dates(found.combine_chunks())
    if not (pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)):
        return None
    days = column.cast(pa.date32(), safe=False)
    return days if days.cast(kind).equals(column) else None


def time_of_day(column: pa.Array, digits: str | None = None) -> np.ndarray | None:
    """Return nanoseconds since midnight, with 0 for a null; None if these are not times of day.

    `digits` is ``"h"``, ``"hhmm"`` or ``"hhmmss"`` for a column of bare digits.
    """
    kind = column.type
    if digits is not None:
        whole = whole_numbers(column)
        if whole is None:
            return None
        packed = whole * _DIGIT_SCALES[digits]
        return _since_midnight(packed // 10_000, packed // 100 % 100, packed % 100, np.zeros_like(packed))
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        ticks = np.where(nulls(column), 0, storage(column, np.dtype(f"i{kind.byte_width}")))
        scale = tick(kind)
        return ticks.astype(np.int64) * scale if np.all((ticks >= 0) & (ticks <= DAY // scale)) else None
    if pa.types.is_string(kind) and all_match(column, _TIME_OF_DAY) and all_match(column, _NOT_A_NUMBER):
        return _time_of_day_from_text(column)
    return None


def join_date_and_time(dates: pa.Array, clocks: pa.Array, digits: str | None = None) -> pa.Array | None:
    """Add times of day to dates, giving null where either is; None if a cell is not what it should be."""
    missing = nulls(dates) | nulls(clocks)
    if missing.all():
        return pa.nulls(len(dates), pa.timestamp("us"))
    days, elapsed = as_dates(dates), time_of_day(clocks, digits)
    if days is None or elapsed is None:
        return None
    unit = _unit_for(elapsed)
    if (midnights := try_cast(days, pa.timestamp(unit))) is None:
        return None
    ticks = storage(midnights, np.dtype(np.int64)) + elapsed // NANOSECONDS[unit]
    return with_nulls(ticks, missing).view(pa.timestamp(unit))


def _unit_for(nanoseconds: np.ndarray) -> str:
    return "ns" if np.any(nanoseconds % 1000) else "us"


def whole_numbers(column: pa.Array) -> np.ndarray | None:
    """Return integers, or text that spells them, with 0 for a null; None for anything else."""
    if not (pa.types.is_integer(column.type) or pa.types.is_string(column.type)):
        return None
    whole = try_cast(column, pa.int64())
    return None if whole is None else np.where(nulls(whole), 0, storage(whole, np.dtype(np.int64)))


def _time_of_day_from_text(column: pa.Array) -> np.ndarray | None:
    # A null becomes midnight, which the caller masks again.
    cells = pc.if_else(column.is_null(), strings(["0:00"]).take(to_arrow(np.zeros(len(column), int))), column)
    found = pc.extract_regex(cells, _TIME_OF_DAY)

    def number(text: pa.Array) -> np.ndarray:
        return storage(pc.utf8_lpad(text, 1, "0").cast(pa.int64()), np.dtype(np.int64))

    def is_half(letter: str) -> np.ndarray:
        marked = pc.starts_with(found.field("half"), letter, ignore_case=True)
        return storage(marked.cast(pa.uint8()), np.dtype(bool))

    hours, morning, afternoon = number(found.field("hour")), is_half("a"), is_half("p")
    if np.any((morning | afternoon) & (hours > 12)):
        return None
    hours = np.where(morning | afternoon, hours % 12, hours) + 12 * afternoon
    fraction = number(pc.utf8_rpad(found.field("fraction"), 9, "0"))
    return _since_midnight(hours, number(found.field("minute")), number(found.field("second")), fraction)


def _since_midnight(
    hours: np.ndarray, minutes: np.ndarray, seconds: np.ndarray, nanos: np.ndarray
) -> np.ndarray | None:
    """Add up a time of day; None if one is out of range. 24:00 is allowed, as meters end a day with it."""
    if np.any((hours < 0) | (hours > 24) | (minutes > 59) | (seconds > 59)):
        return None
    total = (3600 * hours + 60 * minutes + seconds) * SECOND + nanos
    return None if np.any(total > DAY) else total
