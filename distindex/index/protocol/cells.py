"""A table of series' rows, from which a few cells are picked for less than Arrow's own calls cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.locks import cached_property
from distindex.tables.buffers import numbers
from distindex.tables.schemas import numpy_type


def whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class Cells(dict[str, pa.Array]):
    """The table's columns by name, each unpacked when it is first needed."""

    def __init__(self, table: pa.Table):
        self.table = table

    def __missing__(self, name: str) -> pa.Array:
        return self.setdefault(name, whole(self.table.column(name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Cells, (self.table,)

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes)

    @cached_property
    def integer_ids(self) -> np.dtype | None:
        """The type of the ids, if they are whole numbers."""
        ids = self["id"]
        return numpy_type(ids.type) if pa.types.is_integer(ids.type) and not ids.null_count else None

    @cached_property
    def id_at(self) -> Callable[[int], Any]:
        """Gives a row's id as a value of Python's."""
        ids = self["id"]
        return (lambda row: ids[row].as_py()) if self.integer_ids is None else numbers(ids).item
