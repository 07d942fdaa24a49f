"""pandas frames and xarray's labelled arrays as Arrow tables, with their labels as columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.formats.arrays import as_numbers, holds_arrays, nested_lists, series_column
from distindex.tables.names import names_order


def from_pandas(frame: Any) -> pa.Table:
    """Convert a frame or a Series. The table's metadata says which columns were the index."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    frame = frame.rename(columns=str)
    nested = {}
    for at, dtype in enumerate(frame.dtypes):
        if type(dtype).__name__ == "SparseDtype":
            frame.isetitem(at, frame.iloc[:, at].sparse.to_dense())
        elif dtype == np.dtype(object) and holds_arrays(cells := frame.iloc[:, at].to_numpy()):
            nested[at] = series_column(cells)
            frame.isetitem(at, 0)
    repeated = all(name in frame.columns for name in frame.index.names)
    table = pa.Table.from_pandas(frame, preserve_index=False if repeated else None)
    for at, column in nested.items():
        table = table.set_column(at, table.column_names[at], column)
    return table


def from_xarray(data: Any) -> np.ndarray | pa.Table:
    """Convert a DataArray or Dataset. The series run along the dimension of time, wherever that stands."""
    if not hasattr(data, "ndim"):
        return from_pandas(data.to_dataframe())
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1][: max(data.ndim - 2, 0)])
    if data.ndim not in (1, 2):
        raise InputError(
            f"the array has the dimensions {dict(data.sizes)}; select or stack them, "
            "to leave one for the series and one for time"
        )
    dated = [dim for dim in data.dims if data[dim].dtype.kind in "Mm"]
    timed = dated or [dim for dim in data.dims if names_order(str(dim), loosely=False)]
    along = timed[-1] if timed else data.dims[-1]
    data = data.transpose(..., along)
    values = as_numbers(data.to_numpy())
    labels = _labels(data, data.dims[0]) if data.ndim == 2 else None
    times = _labels(data, along)
    if times is None or not (timed or data[along].dtype.kind in "iuf") or pa.types.is_string(times.type):
        return values if labels is None else pa.table({"id": labels, "values": nested_lists(values)})
    series, point = np.divmod(np.arange(values.size), len(times))
    columns = {"time": times.take(point), "value": pa.array(values.reshape(-1))}
    if data.ndim == 2:
        columns["id"] = pa.array(series) if labels is None else labels.take(series)
    return pa.table(columns)


def _labels(data: Any, dim: Any) -> pa.Array | None:
    if dim not in data.indexes:
        return None
    index = data.indexes[dim]
    return pa.array(["/".join(map(str, parts)) for parts in index] if index.nlevels > 1 else index)
