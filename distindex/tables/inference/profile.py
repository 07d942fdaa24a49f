"""The input, the working state and the result of inferring the roles of a table's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import nulls, numbers, storage, to_arrow
from distindex.tables.dataset import Dataset
from distindex.tables.names import PANDAS_INDEX, is_row_counter
from distindex.tables.schemas import column_types, is_list, is_number
from distindex.tables.series.layout import PARTS, Kind, TimeColumns
from distindex.tables.series.times import from_parts

_PROBED_FILES = 4
_PROBED_ROWS = 1 << 15
_DEEP_FILES = 16
_MOST_CHECKED = 1 << 14
_DEEP_ROWS = 1 << 20
# A text file is parsed whole on every read, so a table with this few columns is fetched in one go.
_NARROW = 32


@dataclass(frozen=True)
class LayoutOptions:
    """The options of `infer_layout` that affect the columns' roles, and the purpose of the read.

    `merges` says that repeated times will be merged. `queries` says that the table holds queries, and
    `length` is then the length that the index expects. `channels` is as the user gave it until `assign_roles`
    resolves it. `revision` is the column that `duplicates` names.
    """

    layout: str | None = None
    values: Any = None
    id: Any = None
    time: Any = None
    windowed: bool = False
    merges: bool = False
    queries: bool = False
    length: int | None = None
    channels: Any = None
    revision: str | None = None

    @property
    def may_set_channels(self) -> bool:
        """Whether an error may advise the option `channels`."""
        return not self.queries and self.channels is not False


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns are the values, the id and the time. The fields are those of `Layout`."""

    kind: Kind
    values: list[str]
    id: list[str]
    order: TimeColumns | None = None
    width: int | None = None
    channels: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()  # besides the partition columns


@dataclass
class TableProfile:
    """A table whose layout is being inferred: its schema, its first rows and the user's options.

    `taken` are the columns that have a role so far. The rules add to it as they decide.
    """

    dataset: Dataset
    options: LayoutOptions
    taken: set[str] = field(default_factory=set)

    @cached_property
    def kinds(self) -> dict[str, pa.DataType]:
        """The type of each column, by name."""
        return column_types(self.dataset.schema)

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.dataset)

    @cached_property
    def deep_probe(self) -> Probe:
        """A larger sample, for columns that change seldom."""
        return Probe(self.dataset, deep=True)

    @property
    def free(self) -> list[str]:
        """The columns with no role yet, except partition columns and pandas' row numbers."""
        apart = {*self.taken, *self.dataset.partition_columns}
        return [name for name in self.kinds if name not in apart and not is_row_counter(name)]

    @property
    def levels(self) -> list[str]:
        """The levels of a pandas index that have no role yet."""
        return [name for name in self.dataset.index_columns if name not in self.taken]

    @property
    def numeric(self) -> list[str]:
        """The free columns that could hold values. An index level never does."""
        levels = self.levels
        return [name for name in self.free if holds_numbers(self.kinds[name]) and name not in levels]

    def how_to(self, option: str, *names: str) -> str:
        """Return advice on making columns the id or the time. Queries have no such options, only names."""
        shown = ["index" if name == PANDAS_INDEX else name for name in names]
        if self.options.queries:
            return f"rename {shown[0]!r} to {option!r}" if len(shown) == 1 else f"join {shown} as {option!r}"
        return f'set {option}="{",".join(shown)}"'


class Probe:
    """A sample of a table: the first rows of a few files. Columns are read when first asked for.

    The files are from one partition, so that their rows may belong to the same series.
    """

    def __init__(self, dataset: Dataset, deep: bool = False) -> None:
        self._dataset = dataset
        self._is_deep = deep
        files = [file for file in dataset.files if file.rows]
        files = [file for file in files if file.partition == files[0].partition]
        files = files[: _DEEP_FILES if deep else _PROBED_FILES]
        rows = _DEEP_ROWS // max(1, len(files)) if deep else _PROBED_ROWS
        self._pieces = [dataset.piece(file.path, 0, min(file.rows, rows)) for file in files]
        self._columns: dict[str, pa.Array] = {}
        self.rows = sum(piece.rows for piece in self._pieces)

    def columns(self, names: Sequence[str]) -> list[pa.Array]:
        if absent := [name for name in names if name not in self._columns]:
            schema = self._dataset.schema
            if len(schema) <= _NARROW and not self._is_deep:
                absent += [field.name for field in schema if not pa.types.is_nested(field.type)]
            table = pa.concat_tables([piece.read(absent) for piece in self._pieces])
            for name, column in zip(table.column_names, table.columns, strict=True):
                self._columns[name] = column.combine_chunks()
        return [self._columns[name] for name in names]

    def column(self, name: str) -> pa.Array:
        return self.columns([name])[0]

    def groups(self, names: Sequence[str], *, by_file: bool) -> np.ndarray:
        """Return a group number for each row, by these columns and, if `by_file`, by its file."""
        sizes = [piece.rows for piece in self._pieces]
        codes = np.repeat(np.arange(len(sizes)) if by_file else np.zeros(len(sizes), np.int64), sizes)
        for column in self.columns(names):
            if not pa.types.is_null(column.type):
                plain = column.cast(pa.float32()) if pa.types.is_float16(column.type) else column
                own = numbers(plain.dictionary_encode(null_encoding="encode").indices)
                codes = np.unique(codes * self.rows + own, return_inverse=True)[1]
        return codes

    def sizes(self, ids: Sequence[str]) -> np.ndarray:
        """Return the number of rows of each series. With no ids, each file is one series."""
        return np.bincount(self.groups(ids, by_file=not ids))

    def repeats(self, ids: Sequence[str], times: Sequence[str]) -> bool:
        """Return whether two rows of a series have one time, unless the clocks going back explain it."""
        rows = self.repeated_rows(ids, times)
        if not len(rows):
            return False
        from distindex.times.parsing import join_date_and_time, times_without_zone
        from distindex.times.zones import zone_that_repeats

        first, *others = (column.take(to_arrow(rows[:_MOST_CHECKED])) for column in self.columns(times))
        if len(others) > 1:
            wall = from_parts(first, [*others, None, None, None][: len(PARTS) - 1])
        else:
            wall = join_date_and_time(first, *others) if others else times_without_zone(first)
        return wall is None or wall.null_count > 0 or zone_that_repeats(wall) is None

    def repeated_rows(self, ids: Sequence[str], times: Sequence[str]) -> np.ndarray:
        """Return the rows whose series has their time in an earlier row. Those with a null do not count."""
        known = np.flatnonzero(~np.logical_or.reduce([nulls(one) for one in self.columns([*ids, *times])]))
        codes = self.groups([*ids, *times], by_file=not ids)[known]
        return np.delete(known, np.unique(codes, return_index=True)[1])

    def is_ordered(self, ids: Sequence[str], times: pa.Array) -> bool:
        """Return whether the rows of each series are already sorted by these numbers or times."""
        earlier, later = self.neighbours(ids, times)
        return not np.any(later < earlier)

    def neighbours(self, ids: Sequence[str], times: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return these numbers or times in each row that has a next row in its series, and in that row."""
        kind = times.type
        known = ~nulls(times)
        times = times.drop_null()
        values = numbers(times) if is_number(kind) else storage(times, np.dtype(f"i{kind.byte_width}"))
        series = self.groups(ids, by_file=not ids)[known]
        order = np.argsort(series, kind="stable")
        has_next = np.diff(series[order]) == 0
        return values[order][:-1][has_next], values[order][1:][has_next]


def holds_numbers(kind: pa.DataType) -> bool:
    """Return whether a column can hold numbers. One that is all null can."""
    return is_number(kind) or bool(pa.types.is_null(kind))


def holds_series(kind: pa.DataType) -> bool:
    """Return whether each cell is a list of numbers."""
    return is_list(kind) and holds_numbers(kind.value_type)


def holds_channels(kind: pa.DataType) -> bool:
    """Return whether each cell is a list of lists of numbers."""
    return is_list(kind) and holds_series(kind.value_type)
