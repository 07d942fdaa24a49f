"""Queries as users give them, checked and prepared."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.manifest import Manifest, Settings
from distindex.limits import MAX_LENGTH, whole_number
from distindex.search.margins import MAX_MAGNITUDE


class RawQueries(NamedTuple):
    """Checked queries in their own units, one in each row, with their ids if they have any."""

    values: np.ndarray
    ids: pa.Array | None = None


def _is_table(queries: Any) -> bool:
    first = queries[0] if isinstance(queries, list | tuple) and queries else queries
    return isinstance(first, str | os.PathLike | pa.Table | pa.RecordBatch) or hasattr(first, "columns")


def _from_table(data: Any, settings: Settings, values: Any, options: Mapping[str, Any]) -> np.ndarray:
    from distindex.tables import open_dataset, read_queries

    dataset, given = open_dataset(data, **options), settings.layout.values
    # Queries in the source's own layout need no guessing, whatever other columns they have.
    same = settings.layout.kind != "long" and set(given) <= set(dataset.schema.names)
    if values is None and same:
        values = given[0] if len(given) == 1 else list(given)
    chunks = [chunk for chunk, _ in read_queries(dataset, values=values, length=settings.length)]
    return np.concatenate(chunks) if chunks else np.empty((0, settings.length))


def _from_numbers(queries: Any) -> np.ndarray:
    if isinstance(queries, pa.Array | pa.ChunkedArray | pa.Scalar):
        queries = queries.as_py() if isinstance(queries, pa.Scalar) else queries.to_pylist()
    try:
        array = np.asarray(queries)
        if array.dtype.kind == "O":  # a frame's column of lists, or numbers with a None
            array = np.array(array.tolist(), np.float64)
    except (ValueError, TypeError):
        raise InputError("queries must be numbers, and those of one call must have one length") from None
    if array.dtype.kind not in "iufb":
        raise InputError(f"queries must be real numbers, not {array.dtype}")
    return np.where(queries.mask, np.nan, array) if np.ma.isMaskedArray(queries) else array


def raw_queries(queries: Any, manifest: Manifest, values: Any = None, **options: Any) -> RawQueries:
    """Raw queries, one in each row. `options` are those of `open_dataset`, for queries in files."""
    if isinstance(queries, RawQueries):
        return queries
    settings = manifest.settings
    if type(queries) is not np.ndarray or queries.dtype.kind not in "iuf":
        queries = (
            _from_table(queries, settings, values, options) if _is_table(queries) else _from_numbers(queries)
        )
    if queries.ndim not in (1, 2):
        raise InputError(
            f"queries must be one series or a matrix with one in each row, not of shape {queries.shape}"
        )
    matrix: np.ndarray = queries
    if queries.ndim == 1:
        matrix = queries[None] if len(queries) else queries.reshape(0, settings.length)
    if matrix.shape[1] != settings.length:
        if not settings.windowed:
            raise InputError(
                f"the query has length {matrix.shape[1]}, but the series have length {settings.length}"
            )
        whole_number("the query's length", matrix.shape[1], 1, MAX_LENGTH)
    if matrix.size and not -MAX_MAGNITUDE <= float(matrix.min()) <= float(matrix.max()) <= MAX_MAGNITUDE:
        row, at = np.argwhere(~(np.abs(matrix, dtype=np.float64) <= MAX_MAGNITUDE))[0]
        raise InputError(
            f"query {row} has {matrix[row, at]} at position {at}; values must be finite, not NaN or null, "
            f"and at most {MAX_MAGNITUDE:g} in size"
        )
    return RawQueries(matrix)
