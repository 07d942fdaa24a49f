"""What a value in a filter stands for, whether it is text or comes from Python, NumPy or Arrow."""

import re
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from distindex.index.where.times import Instant, tick

Number = int | float | Decimal | Fraction

_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_UUID = re.compile(r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")


def from_arrow(value: Any) -> Any:
    """An Arrow scalar as a plain value, with no digit of a time lost. Anything else stays as it is."""
    if not isinstance(value, pa.Scalar):
        return value
    if not value.is_valid:
        return None
    kind = value.type
    if pa.types.is_timestamp(kind):
        return Instant(value.value * tick(kind), 0 if kind.tz else None)
    if pa.types.is_date(kind):
        return Instant(value.value * tick(kind))
    if pa.types.is_duration(kind):
        return np.timedelta64(value.value, kind.unit)
    if pa.types.is_time(kind):
        return value.cast(pa.string()).as_py()
    if pa.types.is_dictionary(kind):
        return from_arrow(value.value)
    return value.as_py()


def plain_list(values: Iterable[Any]) -> list[Any]:
    """An array's items are converted at once, where that loses nothing."""
    if isinstance(values, pa.Array | pa.ChunkedArray) and not pa.types.is_temporal(values.type):
        return list(values.to_pylist())
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuU":
        return list(values.tolist())
    return list(values)


def as_number(value: Any) -> Number | None:
    """None if the value is no number. Text that is how Python prints a float stands for that float."""
    if isinstance(value, str):
        return _parse_number(value)
    if isinstance(value, bool | np.timedelta64):  # both count as integers
        return None
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, Decimal):
        return _parse_number(str(value))
    return value if isinstance(value, Fraction) else None


def _parse_number(text: str) -> Number | None:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        exact = Decimal(text)
        nearest = float(text)
        return nearest if Decimal(repr(nearest)) == exact else exact
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def as_written(value: Any) -> Number | None:
    """As `as_number`, but a float stands for its digits: 0.1 is one tenth."""
    number = as_number(value)
    if isinstance(number, float) and np.isfinite(number):
        return Decimal(str(value) if isinstance(value, np.floating) else repr(number))
    return number


def as_truth(value: Any) -> bool | None:
    if isinstance(value, str):
        return {"true": True, "false": False}.get(value.lower())
    return bool(value) if isinstance(value, bool | np.bool_) else None


def as_uuid(value: Any) -> UUID | None:
    if isinstance(value, str) and _UUID.fullmatch(value):
        return UUID(value)
    if isinstance(value, bytes) and len(value) == 16:
        return UUID(bytes=value)
    return value if isinstance(value, UUID) else None
