"""Spans of time, such as ``5min``, in the units in which a time column is stored."""

from __future__ import annotations

import math
import re
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError

_SECOND = 10**9
_NANOSECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1),
    **dict.fromkeys(("us", "µs", "microsecond"), 10**3),
    **dict.fromkeys(("ms", "millisecond"), 10**6),
    **dict.fromkeys(("s", "sec", "second"), _SECOND),
    **dict.fromkeys(("m", "min", "minute"), 60 * _SECOND),
    **dict.fromkeys(("h", "hr", "hour"), 3600 * _SECOND),
    **dict.fromkeys(("d", "day"), 86400 * _SECOND),
    **dict.fromkeys(("w", "week"), 7 * 86400 * _SECOND),
}
_TERM = r"\s*([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([A-Za-zµ]+)\s*"


def parse_span(span: Any, kind: pa.DataType, option: str, *, whole: bool) -> int | float:
    """Convert a span. If `whole`, it must be a whole number of an integer column's units."""
    if pa.types.is_temporal(kind):
        unit = getattr(kind, "unit", "d" if pa.types.is_date32(kind) else "ms")
        if (nanoseconds := _nanoseconds(span)) is None:
            raise InputError(
                f"{option} must be a span such as '5min', '1h' or '2d' for a {kind} column, not {span!r}"
            )
        size = nanoseconds / _NANOSECONDS[unit]
    else:
        try:
            size = Fraction(repr(float(span)))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"the time column is {kind}, so {option} must be a number in its units, not {span!r}"
            ) from None
    if not 0 < size < 2**62:
        raise InputError(
            f"{option} must be positive and of a size that the time column can hold, not {span!r}"
        )
    if pa.types.is_floating(kind):
        return float(size)
    if whole and size.denominator != 1:
        raise InputError(f"{option}={span!r} is not a whole number of the time column's units ({kind})")
    return math.floor(size)


def _nanoseconds(span: Any) -> Fraction | None:
    if isinstance(span, timedelta):
        return Fraction(span // timedelta(microseconds=1) * 1000 + getattr(span, "nanoseconds", 0))
    if isinstance(span, np.timedelta64) and np.datetime_data(span.dtype)[0] not in ("Y", "M", "generic"):
        return Fraction(int(span.astype("m8[ns]").astype(np.int64)))
    if not isinstance(span, str) or not re.fullmatch(f"(?:{_TERM})+", span):
        return None
    total = Fraction(0)
    for number, word in re.findall(_TERM, span):
        unit = word.lower().removesuffix("s") if len(word) > 2 else word.lower()
        if word in ("M", "MS") or unit not in _NANOSECONDS:  # In pandas those two are months.
            return None
        total += Fraction(number) * _NANOSECONDS[unit]
    return total
