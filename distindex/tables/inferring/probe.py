"""A table's first rows, read only when its names and types leave a doubt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from distindex.tables.buffers import nulls, numbers, storage
from distindex.tables.dataset import Dataset
from distindex.tables.schemas import is_number

_FILES = 4
_ROWS = 1 << 15
# Text is parsed whole for every read, so the columns of a narrow table are all fetched at once.
_NARROW = 32


class Probe:
    """The heads of a few files of one partition: rows that may belong to one series."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        files = [file for file in dataset.files if file.rows]
        files = [file for file in files if file.partition == files[0].partition][:_FILES]
        self._pieces = [dataset.piece(file.path, 0, min(file.rows, _ROWS)) for file in files]
        self._columns: dict[str, pa.Array] = {}
        self.rows = sum(piece.rows for piece in self._pieces)

    def columns(self, names: Sequence[str]) -> list[pa.Array]:
        if absent := [name for name in names if name not in self._columns]:
            schema = self._dataset.schema
            if len(schema) <= _NARROW:
                absent += [field.name for field in schema if not pa.types.is_nested(field.type)]
            table = pa.concat_tables([piece.read(absent) for piece in self._pieces])
            for name, column in zip(table.column_names, table.columns, strict=True):
                self._columns[name] = column.combine_chunks()
        return [self._columns[name] for name in names]

    def column(self, name: str) -> pa.Array:
        return self.columns([name])[0]

    def groups(self, names: Sequence[str], *, by_file: bool) -> np.ndarray:
        """Number the rows so that those which agree in these columns, and perhaps their file, agree."""
        sizes = [piece.rows for piece in self._pieces]
        codes = np.repeat(np.arange(len(sizes)) if by_file else np.zeros(len(sizes), np.int64), sizes)
        for column in self.columns(names):
            if not pa.types.is_null(column.type):
                plain = column.cast(pa.float32()) if pa.types.is_float16(column.type) else column
                own = numbers(plain.dictionary_encode(null_encoding="encode").indices)
                codes = np.unique(codes * self.rows + own, return_inverse=True)[1]
        return codes

    def sizes(self, ids: Sequence[str]) -> np.ndarray:
        """Count the rows of each series. With no ids, a file is one."""
        return np.bincount(self.groups(ids, by_file=not ids))

    def repeats(self, ids: Sequence[str], times: Sequence[str]) -> bool:
        """Tell whether two rows of one series have the same time. Rows with no time or id do not count."""
        known = ~np.logical_or.reduce([nulls(column) for column in self.columns([*ids, *times])])
        codes = self.groups([*ids, *times], by_file=not ids)[known]
        return len(np.unique(codes)) < len(codes)

    def is_ordered(self, ids: Sequence[str], times: pa.Array) -> bool:
        """Tell whether each series' rows already follow these numbers or times."""
        kind = times.type
        values = numbers(times) if is_number(kind) else storage(times, np.dtype(f"i{kind.byte_width}"))
        known = ~nulls(times)
        series = self.groups(ids, by_file=not ids)[known]
        order = np.argsort(series, kind="stable")
        series, values = series[order], values[known][order]
        return not np.any((values[1:] < values[:-1]) & (series[1:] == series[:-1]))
