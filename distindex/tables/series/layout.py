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
from distindex.tables.series.steps import GapLimit, TimeGrid, is_whole_days

Kind = Literal["list", "wide", "long", "columns"]
KINDS = ("list", "wide", "long", "columns")
DUPLICATES = ("error", "first", "last", "mean")
AGGREGATES = ("mean", "last")
PARTS = ("year", "month", "day", "hour", "minute", "second")
#: Fields that format 1 does not have. They are stored only where they differ from their defaults.
LATER_FIELDS = (
    *("clock", "clock_digits", "padded", "width", "channels"),
    *("parts", "day_start", "timezone", "slack", "aggregate", "revision", "signal", "by_stem"),  # format 3
)
_TUPLE_FIELDS = ("values", "id", "kept", "channels", "parts")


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
    parts : tuple of str
        If `time` is a year, the columns of the month, day, hour, minute and second; ``""`` for one that is
        absent. With no month, the day counts from the start of the year.
    day_start : int or None
        For times of day that pass midnight: those before this one are of the next day.
    timezone : str or None
        The zone of times that have none, and the calendar of a `step` or `max_gap` of whole days.
    slack : int or float
        How far rounding may have left a time short of its cell.
    aggregate : {"mean", "last"}
        What a cell holds of its readings.
    revision : str or None
        The column that orders readings of one time, for `duplicates`. Without it, their rows do.
    signal : str or None
        With no `id`: the name of the one signal that all files make.
    by_stem : bool
        With no `id`: files make one signal if their paths differ only in dates and in a writer's numbers.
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
    parts: tuple[str, ...] = ()
    day_start: int | None = None
    timezone: str | None = None
    slack: int | float = 0
    aggregate: str = "mean"
    revision: str | None = None
    signal: str | None = None
    by_stem: bool = False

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
        """Whether the source names its series, by columns, by headers or by the files that are joined."""
        return bool(self.id) or self.kind == "columns" or self.joins_files

    @property
    def joins_files(self) -> bool:
        return self.signal is not None or self.by_stem

    @property
    def time_columns(self) -> list[str]:
        """The source columns that together give a row's time."""
        return [name for name in (self.time, self.clock, *self.parts) if name]

    @property
    def grid(self) -> TimeGrid | None:
        return None if self.step is None else TimeGrid(self.step, self._calendar(self.step), self.slack)

    @property
    def gap_limit(self) -> GapLimit | None:
        return None if self.max_gap is None else GapLimit(self.max_gap, self._calendar(self.max_gap))

    def _calendar(self, span: float) -> pa.DataType | None:
        return self.time_type if self.timezone and is_whole_days(span, self.time_type) else None

    @property
    def row_readings(self) -> int:
        """In the long and columns layouts, the readings in one row. A reading has all channels."""
        return 1 if self.channels else self.width or len(self.values)

    @property
    def columns(self) -> list[str]:
        """Every source column that is read."""
        revision = filter(None, [self.revision])
        return list(dict.fromkeys([*self.id, *self.kept, *self.time_columns, *revision, *self.values]))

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
            if layout.aggregate not in AGGREGATES or len(layout.parts) not in (0, len(PARTS) - 1):
                raise ValueError("its cleaning or its times are unknown")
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
    """The column that orders the rows of a series, and the others that complete its times.

    The fields are those of `Layout`.
    """

    time: str
    clock: str | None = None
    clock_digits: str | None = None
    parts: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [self.time, *filter(None, (self.clock, *self.parts))]
