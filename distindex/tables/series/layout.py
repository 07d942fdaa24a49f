"""`Layout`: which columns hold a table's series, and how they are cleaned.

An index stores its layout, and reads later files and queries by it. There are four kinds:

- ``list``: a row is a series, held in one list column (or one for each channel).
- ``wide``: a row is a series, with a column for each point.
- ``long``: a row is one reading of a series: an id, a time and a value.
- ``columns``: a column is a series, and a row is one time.
"""

from __future__ import annotations

import base64
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.errors import InputError

Kind = Literal["list", "wide", "long", "columns"]
KINDS = ("list", "wide", "long", "columns")
DUPLICATES = ("error", "first", "last", "mean")
#: Fields that format 1 does not have. They are stored only where they differ from their defaults.
LATER_FIELDS = ("clock", "clock_digits", "padded", "width", "channels")
_TUPLE_FIELDS = ("values", "id", "kept", "channels")


@dataclass(frozen=True)
class Layout:
    """How a table holds its series. Make one with `infer_layout`.

    Attributes
    ----------
    kind : {"list", "wide", "long", "columns"}
    values, id, kept : tuple of str
        Source columns. With no `id`, series are named by position.
    schema : pyarrow.Schema
        Of `SeriesBlock.rows`: ``id``, then the kept columns. A kept ``id`` is called ``id_data``.
    length : int or None
        Of every series; None if windowed.
    time_type : pyarrow.DataType or None
        What `SeriesBlock.times` holds.
    points : int or None
        The length that series are resampled to.
    step, max_gap : int, float or None
        In the units in which the time column is stored.
    clock : str or None
        A column of times of day, which are added to the dates in `time`.
    clock_digits : {"h", "hhmm", "hhmmss"} or None
        What the digits mean, if `clock` has nothing else.
    padded : bool
        Missing values at the end of a series, after filling, are padding and are cut off.
    width : int or None
        The number of values in each row of an array that is read down its columns. In the columns layout
        each is a series, named by its position. In the long layout it is 1, or the number of channels.
    channels : tuple of str
        The names of a series' channels, if it has several. `values` has a column for each, or one for all.
    """

    kind: Kind
    values: tuple[str, ...]
    id: tuple[str, ...]
    kept: tuple[str, ...]
    schema: pa.Schema = field(repr=False)
    length: int | None = None
    windowed: bool = False
    time: str | None = None
    time_type: pa.DataType | None = None
    duplicates: str = "error"
    points: int | None = None
    step: int | float | None = None
    fill: str | float | None = None
    max_gap: int | float | None = None
    clock: str | None = None
    clock_digits: str | None = None
    padded: bool = False
    width: int | None = None
    channels: tuple[str, ...] = ()

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one point's values: ``()`` or ``(channels,)``."""
        return (len(self.channels),) if self.channels else ()

    @property
    def point_values(self) -> int:
        """How many values a point has."""
        return len(self.channels) or 1

    @property
    def runs_down(self) -> bool:
        """Whether a series spans many rows (long and columns), so that a file cannot be split anywhere."""
        return self.kind in ("long", "columns")

    @property
    def has_ids(self) -> bool:
        """Whether the source names its series, by columns or by headers."""
        return bool(self.id) or self.kind == "columns"

    @property
    def row_readings(self) -> int:
        """In the long and columns layouts, the readings in one row. A reading has all channels."""
        return 1 if self.channels else self.width or len(self.values)

    @property
    def columns(self) -> list[str]:
        """Every source column that is read."""
        times = filter(None, [self.time, self.clock])
        return list(dict.fromkeys([*self.id, *self.kept, *times, *self.values]))

    def time_array(self, times: np.ndarray) -> pa.Array:
        """Convert values of `SeriesBlock.times` back to `time_type`."""
        kind = self.time_type
        if kind is not None and pa.types.is_temporal(kind):
            return to_arrow(np.asarray(times, f"i{kind.byte_width}")).view(kind)
        return to_arrow(np.asarray(times)).cast(kind)

    def to_json(self) -> dict[str, Any]:
        record = {
            member.name: getattr(self, member.name)
            for member in fields(self)
            if member.name not in LATER_FIELDS or getattr(self, member.name) != member.default
        }
        record |= {name: list(record[name]) for name in _TUPLE_FIELDS if name in record}
        record["schema"] = _encode_schema(self.schema)
        if self.time_type is not None:
            record["time_type"] = _encode_schema(pa.schema([("time", self.time_type)]))
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Layout:
        try:
            given: dict[str, Any] = record | {
                name: tuple(record[name]) for name in _TUPLE_FIELDS if name in record
            }
            given["schema"] = _decode_schema(record["schema"])
            if record["time_type"] is not None:
                given["time_type"] = _decode_schema(record["time_type"]).field(0).type
            layout = cls(**given)
            if layout.channels and not _channels_fit(layout):
                raise ValueError("its channels do not fit its columns")
            return layout
        except (LookupError, TypeError, ValueError, OSError) as error:
            raise InputError(f"this is not the record of a layout: {error!r:.200}") from None


def _channels_fit(layout: Layout) -> bool:
    count = len(layout.channels)
    are_names = count > 1 and all(isinstance(name, str) for name in layout.channels)
    if layout.kind == "long":
        return are_names and (layout.width or len(layout.values)) == count
    return are_names and layout.kind == "list" and len(layout.values) in (1, count)


def _encode_schema(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize().to_pybytes()).decode()


def _decode_schema(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


@dataclass(frozen=True)
class TimeColumns:
    """The column that orders the rows of a series and, if it holds dates, one of times of day.

    The fields are those of `Layout`.
    """

    time: str
    clock: str | None = None
    clock_digits: str | None = None

    @property
    def columns(self) -> list[str]:
        return [self.time] if self.clock is None else [self.time, self.clock]
