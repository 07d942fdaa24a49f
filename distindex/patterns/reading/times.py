"""Times in any spelling, one at a time or a column of them."""

from __future__ import annotations

import math
import re
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.tables.text.dates import plain_dates

_YEAR_FIRST = re.compile(r"^(\d{4})[./](\d\d)[./](\d\d)")
_COMPACT = r"^(\d{4})(\d\d)(\d\d)[ T](\d\d):?(\d\d):?(\d\d)$"


def _spelled_time(text: str) -> date:
    """Any other spelling that a file's dates may have, if it can be read in only one way."""
    found = plain_dates(pa.chunked_array([[text]])) if text.isascii() else None
    if found is None:
        raise ValueError(text)
    moment: date = found[0].as_py()
    return moment


def plain_time(value: Any) -> int | float | date:
    """One time, however it was given, as a number, a date or a datetime."""
    if isinstance(value, pa.Scalar):
        value = value.as_py()
    if isinstance(value, np.datetime64):
        value = value.item() if value.dtype == "M8[D]" else value.astype("M8[us]").item()
    if isinstance(value, str):
        text = _YEAR_FIRST.sub(r"\1-\2-\3", value.strip())
        for parse in (int, float, date.fromisoformat, datetime.fromisoformat, _spelled_time):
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


def as_times(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column as timestamps, dates or numbers."""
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
    for target in (pa.int64(), pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            return text.cast(target)
        except pa.ArrowInvalid:
            continue
    spelled = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3 \4:\5:\6").cast(pa.string())
    if (dates := plain_dates(spelled)) is not None:
        return dates
    for value in text.drop_null():
        plain_time(value)
    raise InputError("its times are not all written alike; write ISO 8601, all with a zone or all without")
