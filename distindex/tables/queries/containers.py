"""Telling queries that are bare numbers from those that come with names, ids or times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.tables.dataset import Dataset
from distindex.tables.formats.arrays import as_numbers, library
from distindex.tables.formats.memory import array_or_table
from distindex.tables.lakes.finding import resolved
from distindex.tables.lakes.snapshot import Snapshot
from distindex.tables.listing import is_location
from distindex.tables.names import fold, numbered_run
from distindex.tables.schemas import is_list, is_number
from distindex.tables.series.layout import Layout


def array_or_source(queries: Any, like: Layout, storage_options: Mapping[str, Any] | None) -> Any:
    """Return an array, or else something for `open_dataset`. `like` is the layout of the index's source."""
    queries = resolved(queries, storage_options)
    if isinstance(queries, Dataset | Snapshot) or is_location(queries):
        return queries
    if isinstance(queries, Mapping) and like.kind in ("list", "wide") and _is_record(queries, like):
        return array_or_table([queries])
    if library(queries) == "pandas" and queries.ndim == 1 and hasattr(queries, "index"):
        return _from_series(queries, like)
    if library(queries) == "polars" and hasattr(queries, "to_frame"):
        queries = queries.to_arrow()
    if isinstance(queries, pa.Scalar) or (
        isinstance(queries, pa.Array | pa.ChunkedArray) and _is_bare(queries.type)
    ):
        return _bare(queries)
    return array_or_table(queries)


def _is_bare(kind: pa.DataType) -> bool:
    return is_number(kind.value_type if is_list(kind) else kind) or pa.types.is_boolean(kind)


def _bare(queries: Any) -> np.ndarray | pa.Table:
    found = as_numbers(queries)
    return found if isinstance(found, np.ndarray) else pa.table({"values": found})


def _is_record(row: Mapping[Any, Any], like: Layout) -> bool:
    """Tell one row of the source from a mapping of whole columns."""
    cells = {fold(str(name)): cell for name, cell in row.items()}
    cell = next((cells[name] for name in map(fold, like.values) if name in cells), ())
    if like.kind == "wide":
        return not hasattr(cell, "__len__")
    for _ in range(2 if len(like.values) < len(like.channels) else 1):
        if not hasattr(cell, "__len__") or not len(cell):
            return False
        cell = next(iter(cell))
    return not hasattr(cell, "__len__")


def _from_series(series: Any, like: Layout) -> Any:
    """A Series is one row of a frame if its labels are columns' names, and otherwise a column."""
    labels = series.index
    if labels.nlevels == 1 and labels.dtype.kind == "O" and labels.is_unique:
        names = list(map(str, labels))
        is_source_row = not like.runs_down and not set(names).isdisjoint(like.values)
        if is_source_row or (series.dtype.kind != "O" and numbered_run(names) == names and names):
            row = series.to_frame().T.infer_objects()
            return array_or_table(row if isinstance(series.name, str) else row.reset_index(drop=True))
    if type(labels).__name__ == "RangeIndex" and labels.name is None and not isinstance(series.name, str):
        return _bare(series)
    if series.dtype.kind == "b" or (series.dtype.kind == "O" and labels.dtype.kind in "iu"):
        return _bare(series)
    own = like.kind == "columns" and str(series.name) in like.values
    return array_or_table(series if own else series.rename(like.values[0] if like.kind == "long" else None))
