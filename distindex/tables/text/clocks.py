"""Times of day as people write them, and their joining with a column of dates."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.tables.buffers import nulls, storage, strings, to_arrow, with_nulls
from distindex.tables.names import fold
from distindex.tables.text.dates import plain_dates
from distindex.tables.text.numerals import all_match, try_cast

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_NANOSECONDS = {"s": _SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_CLOCK = (
    r"^\s*(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?"
    r" ?(?P<half>(?i:[ap]\.?m\.?))?\s*$"
)
# 12 and 12.30 are more likely numbers than times.
_MARKED = r"(?i)[:hm]|\..*\."
_HOUR_NAMES = ("hour", "hr", "hourofday")
_DIGIT_NAMES = ("time", "timeofday", "hhmm", "hhmmss")
_DIGIT_SCALES = {"h": 10_000, "hhmm": 100, "hhmmss": 1}


def bare_name(name: str) -> str:
    """Fold a name, without the brackets of headers such as ``<DATE>``."""
    return fold(name).strip("<>[]")


def as_dates(column: pa.Array) -> pa.Array | None:
    """Return a column as dates if it holds nothing finer: dates, midnights, text, or 20240131."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_string(kind):
        text = pa.chunked_array([column.cast(pa.string())])
        dashed = pc.replace_substring_regex(text, r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3")
        found = plain_dates(dashed)
        return None if found is None else as_dates(found.combine_chunks())
    if not (pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)):
        return None
    days = column.cast(pa.date32(), safe=False)
    return days if days.cast(kind).equals(column) else None


def clock_digits(name: str, column: pa.Array) -> str | None:
    """Say how a column of bare digits tells the time of day, if its name and values show that it does."""
    whole = _whole_numbers(column.drop_null())
    if whole is None or not len(whole):
        return None
    if bare_name(name) in _HOUR_NAMES:
        digits = "h"
    elif bare_name(name) not in _DIGIT_NAMES:
        return None
    elif whole.max() > 2400 or (pa.types.is_string(column.type) and all_match(column, r"^\d{6}$")):
        digits = "hhmmss"
    else:
        digits = "hhmm" if whole.max() > 24 or pa.types.is_string(column.type) else "h"
    return None if time_of_day(column, digits) is None else digits


def time_of_day(column: pa.Array, digits: str | None = None) -> np.ndarray | None:
    """Return nanoseconds since midnight, with 0 for a null; None if these are not times of day."""
    kind = column.type
    if digits is not None:
        whole = _whole_numbers(column)
        if whole is None:
            return None
        packed = whole * _DIGIT_SCALES[digits]
        return _elapsed(packed // 10_000, packed // 100 % 100, packed % 100, np.zeros_like(packed))
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        ticks = np.where(nulls(column), 0, storage(column, np.dtype(f"i{kind.byte_width}")))
        scale = _NANOSECONDS[kind.unit]
        return ticks.astype(np.int64) * scale if np.all((ticks >= 0) & (ticks <= _DAY // scale)) else None
    if pa.types.is_string(kind) and all_match(column, _CLOCK) and all_match(column, _MARKED):
        return _from_text(column)
    return None


def joined(dates: pa.Array, clocks: pa.Array, digits: str | None = None) -> pa.Array | None:
    """Add times of day to dates, giving null where either is; None if a cell is not what it should be."""
    missing = nulls(dates) | nulls(clocks)
    if missing.all():
        return pa.nulls(len(dates), pa.timestamp("us"))
    days, elapsed = as_dates(dates), time_of_day(clocks, digits)
    if days is None or elapsed is None:
        return None
    unit = "ns" if np.any(elapsed % 1000) else "us"
    if (midnights := try_cast(days, pa.timestamp(unit))) is None:
        return None
    ticks = storage(midnights, np.dtype(np.int64)) + elapsed // _NANOSECONDS[unit]
    return with_nulls(ticks, missing).view(pa.timestamp(unit))


def _whole_numbers(column: pa.Array) -> np.ndarray | None:
    if not (pa.types.is_integer(column.type) or pa.types.is_string(column.type)):
        return None
    whole = try_cast(column, pa.int64())
    return None if whole is None else np.where(nulls(whole), 0, storage(whole, np.dtype(np.int64)))


def _from_text(column: pa.Array) -> np.ndarray | None:
    # A null becomes midnight, which the caller masks again.
    cells = pc.if_else(column.is_null(), strings(["0:00"]).take(to_arrow(np.zeros(len(column), int))), column)
    found = pc.extract_regex(cells, _CLOCK)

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
    return _elapsed(hours, number(found.field("minute")), number(found.field("second")), fraction)


def _elapsed(
    hours: np.ndarray, minutes: np.ndarray, seconds: np.ndarray, nanos: np.ndarray
) -> np.ndarray | None:
    """24:00 is allowed, as meters write the end of a day."""
    if np.any((hours < 0) | (hours > 24) | (minutes > 59) | (seconds > 59)):
        return None
    total = (3600 * hours + 60 * minutes + seconds) * _SECOND + nanos
    return None if np.any(total > _DAY) else total
