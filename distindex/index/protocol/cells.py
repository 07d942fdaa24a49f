"""A table of series' rows, from which a few cells are picked for less than Arrow's own calls cost."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from distindex.locks import cached_property
from distindex.tables.buffers import numbers


def whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class Cells:
    """The table's first column is the id. Columns are unpacked once, when they are first needed."""

    def __init__(self, table: pa.Table):
        self.table = table
        self._columns: dict[str, pa.Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cells, (self.table,)

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes)

    def column(self, name: str) -> pa.Array:
        if name not in self._columns:
            self._columns[name] = whole(self.table.column(name))
        return self._columns[name]

    @cached_property
    def id_at(self) -> Callable[[int], Any]:
        """Gives a row's id as a value of Python's."""
        ids = self.column("id")
        if pa.types.is_integer(ids.type) and not ids.null_count:
            return numbers(ids).item
        return lambda row: ids[row].as_py()
