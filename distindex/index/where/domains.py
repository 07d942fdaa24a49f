"""Compare a filter's literals with a column's values exactly, for each Arrow type.

A `Domain` is the ordered set of values that a column can hold. Each value has a *key*: a time's is its
stored integer, and a decimal's its digits. A literal is placed among the keys, so no column is ever cast
and no comparison is rounded. The functions at the end read literals from text, Python, NumPy and Arrow.
"""

import math
import re
from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

from distindex.arrays import numpy_type, storage, strings, to_arrow
from distindex.errors import InputError
from distindex.tables.schemas import is_instant
from distindex.times.instants import Instant, as_instant, as_time_of_day, zone_offset
from distindex.times.spans import span_to_ticks, tick, timedelta_nanoseconds

Number = int | float | Decimal | Fraction

_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_UUID = re.compile(r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")


class MismatchError(InputError):
    """A literal cannot be compared with its column's type."""


class Ceiling(NamedTuple):
    """The least key that is not under a value, or None if all are, and whether it equals the value."""

    key: Any
    equal: bool


class Domain:
    """The values of one column. This base serves types such as lists, which cannot be compared."""

    dtype = np.dtype(object)

    def __init__(self, field: pa.Field):
        self.field = field

    def ceiling(self, value: Any) -> Ceiling:
        """Place a literal among the keys, or raise `MismatchError`."""
        raise self.mismatch(value)

    def successor(self, key: Any) -> Any:
        """Return the next key, or None after the last."""
        raise NotImplementedError

    def equals(self, value: Any) -> list[Any]:
        """Return the keys that equal a literal."""
        key, equal = self.ceiling(value)
        return [key] if equal else []

    def keys(self, column: pa.Array) -> np.ndarray:
        """Return the key of each value in a column. A null's is arbitrary."""
        return storage(column, self.dtype)

    def array(self, keys: list[Any]) -> pa.Array:
        """Return the column that has these keys."""
        return pa.array(keys, self.field.type)

    def mismatch(self, value: Any, advice: str = "") -> MismatchError:
        """Return the error for a literal that does not fit the column."""
        if value is None or (isinstance(value, str) and value.lower() == "null"):
            advice = "; ask for a missing value with 'is null'"
        return MismatchError(
            f"the column {self.field.name!r} is of type {self.field.type}, so it cannot be compared with "
            f"{value!r:.60}{advice}"
        )


class IntegerDomain(Domain):
    """Integers, and the base of all domains whose keys are consecutive integers."""

    def __init__(self, field: pa.Field):
        super().__init__(field)
        self.dtype, self._least, self._most = self._extent()

    def _extent(self) -> tuple[np.dtype, int, int]:
        """Return the keys' type, and the least and greatest key."""
        kind = self.field.type
        dtype = np.dtype(f"{'u' if pa.types.is_unsigned_integer(kind) else 'i'}{kind.byte_width}")
        return dtype, int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)

    def _in_units(self, value: Any) -> Number | None:
        """Return a literal exactly, in the unit of the keys, or None if it is of another kind."""
        return as_number(value)

    def ceiling(self, value: Any) -> Ceiling:
        number = self._in_units(value)
        if number is None:
            raise self.mismatch(value)
        if not number <= self._most:
            return Ceiling(None, False)
        key = self._least if number < self._least else math.ceil(number)
        return Ceiling(key, key == number)

    def equals(self, value: Any) -> list[Any]:
        if type(value) is int and type(self) is IntegerDomain:  # a short cut for long lists of ids
            return [value] if self._least <= value <= self._most else []
        return super().equals(value)

    def successor(self, key: int) -> int | None:
        return key + 1 if key < self._most else None

    def array(self, keys: list[Any]) -> pa.Array:
        return to_arrow(np.array(keys, self.dtype)).view(self.field.type)


class BooleanDomain(IntegerDomain):
    def _extent(self) -> tuple[np.dtype, int, int]:
        return np.dtype(np.uint8), 0, 1

    def _in_units(self, value: Any) -> int | None:
        if isinstance(value, str) and value in ("0", "1"):
            return int(value)
        truth = as_boolean(value)
        return None if truth is None else int(truth)

    def keys(self, column: pa.Array) -> np.ndarray:
        return storage(column.cast(pa.uint8()), self.dtype)

    def array(self, keys: list[Any]) -> pa.Array:
        return to_arrow(np.array(keys, self.dtype)).cast(pa.bool_())


class DecimalDomain(IntegerDomain):
    def _extent(self) -> tuple[np.dtype, int, int]:
        most = 10**self.field.type.precision - 1
        return np.dtype(object), -most, most

    def _in_units(self, value: Any) -> Number | None:
        number = as_written(value)
        if number is None or isinstance(number, float):  # a float here is not finite
            return number
        return Fraction(number) * Fraction(10) ** self.field.type.scale

    def keys(self, column: pa.Array) -> np.ndarray:
        raw = storage(column, np.dtype(f"V{column.type.byte_width}"))
        return np.array([int.from_bytes(one, "little", signed=True) for one in raw.tolist()], object)

    def array(self, keys: list[Any]) -> pa.Array:
        return pa.array([Decimal(f"{key}e{-self.field.type.scale}") for key in keys], self.field.type)


class TimeDomain(IntegerDomain):
    """Timestamps, dates, times of day and durations."""

    def _in_units(self, value: Any) -> Number | None:
        kind = self.field.type
        if is_instant(kind):
            nanoseconds = self._instant(value)
        elif pa.types.is_time(kind):
            nanoseconds = as_time_of_day(value)
        else:
            nanoseconds = self._duration(value)
        return None if nanoseconds is None else Fraction(nanoseconds, tick(kind))

    def _instant(self, value: Any) -> int | None:
        instant = as_instant(value)
        if instant is None:
            return None
        zone = getattr(self.field.type, "tz", None)
        if instant.offset is None:
            return instant.clock - (zone_offset(instant.clock, zone) if zone else 0)
        if zone is None and pa.types.is_timestamp(self.field.type):
            raise self.mismatch(value, "; its times have no zone, so give one without")
        return instant.clock - instant.offset

    def _duration(self, value: Any) -> int | None:
        if not isinstance(value, str):
            return timedelta_nanoseconds(value)
        if re.fullmatch(r"0+(?:\.0*)? ?[a-z]*", value):
            return 0
        span = value.removeprefix("-")
        size = int(span_to_ticks(span, pa.duration("ns"), repr(self.field.name), whole=True))
        return -size if value.startswith("-") else size


class FloatDomain(Domain):
    """Keys are float64. NaN has no place among them, and is left to the caller."""

    dtype = np.dtype(np.float64)

    def ceiling(self, value: Any) -> Ceiling:
        """Round a literal as it would have been when stored, so that 0.1 finds a float32's 0.1."""
        number = as_number(value)
        if number is None:
            raise self.mismatch(value)
        try:
            wide = float(number)
        except OverflowError:
            wide = math.inf if number > 0 else -math.inf
        with np.errstate(over="ignore", under="ignore"):
            rounded = float(numpy_type(self.field.type).type(wide))
        if rounded == number or (rounded != 0 and math.isfinite(rounded)):
            return Ceiling(rounded + 0.0, True)  # the sum turns -0.0 into 0.0
        # Too large or too small for the type, it is neither infinity nor zero but lies beside them.
        return Ceiling(self.successor(rounded) if rounded < number else rounded + 0.0, False)

    def successor(self, key: float) -> float | None:
        return None if key == math.inf else math.nextafter(key, math.inf) + 0.0

    def keys(self, column: pa.Array) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # what stands under a null may be a signalling NaN
            return storage(column, numpy_type(column.type)).astype(np.float64, copy=False)

    def array(self, keys: list[Any]) -> pa.Array:
        return to_arrow(np.array(keys, numpy_type(self.field.type)))


class TextDomain(Domain):
    """Python orders text by code point, which is the order of the UTF-8 bytes that Arrow compares."""

    def ceiling(self, value: Any) -> Ceiling:
        if isinstance(value, str):
            return Ceiling(str(value), True)
        if isinstance(value, date) and not isinstance(value, datetime):
            return Ceiling(value.isoformat(), True)
        if (uuid := as_uuid(value)) is not None:
            return Ceiling(str(uuid), True)
        raise self.mismatch(value)

    def equals(self, value: Any) -> list[Any]:
        """Return the text itself and, if it is a UUID, that in lower and in upper case."""
        keys = super().equals(value)
        if (uuid := as_uuid(value)) is not None:
            keys += [str(uuid), str(uuid).upper()]
        return keys

    def successor(self, key: Any) -> Any:
        return key + "\0"

    def keys(self, column: pa.Array) -> np.ndarray:
        return np.array([text or "" for text in column.to_pylist()], object)

    def array(self, keys: list[Any]) -> pa.Array:
        return strings(keys).cast(self.field.type)


class BinaryDomain(Domain):
    def ceiling(self, value: Any) -> Ceiling:
        uuid = as_uuid(value)
        if uuid is not None and (pa.types.is_fixed_size_binary(self.field.type) or value is uuid):
            return Ceiling(uuid.bytes, True)
        if isinstance(value, str):
            return Ceiling(value.encode(errors="backslashreplace"), True)
        if isinstance(value, bytes | bytearray):
            return Ceiling(bytes(value), True)
        raise self.mismatch(value)

    def equals(self, value: Any) -> list[Any]:
        kind = self.field.type
        keys = super().equals(value)
        if (uuid := as_uuid(value)) is not None:
            keys.append(uuid.bytes)
        return [key for key in keys if not pa.types.is_fixed_size_binary(kind) or len(key) == kind.byte_width]

    def successor(self, key: Any) -> Any:
        return key + b"\0"

    def keys(self, column: pa.Array) -> np.ndarray:
        return np.array([one or b"" for one in column.to_pylist()], object)


_DOMAINS = (
    (IntegerDomain, [pa.types.is_integer]),
    (BooleanDomain, [pa.types.is_boolean]),
    (DecimalDomain, [pa.types.is_decimal]),
    (TimeDomain, [is_instant, pa.types.is_time, pa.types.is_duration]),
    (FloatDomain, [pa.types.is_floating]),
    (TextDomain, [pa.types.is_string, pa.types.is_large_string]),
    (BinaryDomain, [pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary]),
)


def domain_of(field: pa.Field) -> Domain:
    """Return the domain of a column's type."""
    for domain, tests in _DOMAINS:
        if any(test(field.type) for test in tests):
            return domain(field)
    return Domain(field)


def from_arrow(value: Any) -> Any:
    """Convert an Arrow scalar to a plain value, losing no digit of a time. Other values pass through."""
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
    """Return a list of the values, converting an array's items at once where that loses nothing."""
    if isinstance(values, pa.Array | pa.ChunkedArray) and not pa.types.is_temporal(values.type):
        return list(values.to_pylist())
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuU":
        return list(values.tolist())
    return list(values)


def as_number(value: Any) -> Number | None:
    """Return a value as a number, or None. Text that is how Python prints a float means that float."""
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


def as_boolean(value: Any) -> bool | None:
    """Return a boolean, or the text true or false, as a bool; anything else as None."""
    if isinstance(value, str):
        return {"true": True, "false": False}.get(value.lower())
    return bool(value) if isinstance(value, bool | np.bool_) else None


def as_uuid(value: Any) -> UUID | None:
    """Return a UUID that is given as one, as text or as 16 bytes; anything else as None."""
    if isinstance(value, str) and _UUID.fullmatch(value):
        return UUID(value)
    if isinstance(value, bytes) and len(value) == 16:
        return UUID(bytes=value)
    return value if isinstance(value, UUID) else None
