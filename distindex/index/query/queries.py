"""Queries and their options as users give them: read as the index read its series, and checked."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.limits import MAX_LENGTH, one_of, whole_number
from distindex.search.margins import MAX_MAGNITUDE
from distindex.tables import Dataset, open_dataset
from distindex.tables.inference.diagnostics import is_narrow
from distindex.tables.inference.profile import LayoutOptions
from distindex.tables.queries import (
    QueryTable,
    array_or_source,
    as_cube,
    bare_matrix,
    open_queries,
)
from distindex.tables.series.layout import KINDS

log = logging.getLogger(__name__)


#: The length that is assumed for an index with ``window="any"``, where a table's layout is ambiguous.
_USUAL_LENGTH = 256


class RawQueries(NamedTuple):
    """Checked queries in their own units, one in each row, with their ids if they have any.

    With channels, `values` has the shape (queries, channels, points), in the index's order of channels.
    """

    values: np.ndarray
    ids: pa.Array | None = None


def raw_queries(
    queries: Any,
    manifest: Manifest,
    values: Any = None,
    *,
    layout: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> RawQueries:
    """Read queries from any container. The options are those of `build`."""
    if isinstance(queries, RawQueries):
        return queries
    settings = manifest.settings
    if type(queries) is not np.ndarray or queries.dtype.kind not in "iuf":
        queries = array_or_source(queries, settings.layout, storage_options)
    if isinstance(queries, np.ndarray):
        return _from_array(queries, manifest, layout, values)
    dataset = open_dataset(
        queries,
        storage_options=storage_options,
        read_options=read_options,
        text=settings.layout.id,
        by_number=False,
    )
    if not dataset.rows:
        if dataset.location is not None:
            log.warning("there are no queries in %s", dataset.location)
        return RawQueries(np.empty((0, *settings.layout.point_shape, settings.length)))
    if settings.layout.channels and values is None and (matrix := bare_matrix(dataset)) is not None:
        return _from_array(matrix, manifest, layout, None)
    return _from_table(dataset, manifest, LayoutOptions(layout=layout, values=values))


def _from_array(array: np.ndarray, manifest: Manifest, layout: str | None, values: Any) -> RawQueries:
    rows = _as_rows(array, manifest.settings, layout)
    if _needs_reshaping(rows, manifest.settings):
        return _from_table(open_dataset(rows), manifest, LayoutOptions(layout="list", values=values))
    return checked_queries(rows, manifest.settings)


def _from_table(dataset: Dataset, manifest: Manifest, request: LayoutOptions) -> RawQueries:
    table = query_table(dataset, manifest, request)
    matrices, ids = zip(*table.chunks(), strict=True)
    matrix = np.concatenate(matrices, dtype=np.float64)
    return checked_queries(matrix, manifest.settings, pa.concat_arrays(ids) if table.has_ids else None)


def query_table(dataset: Dataset, manifest: Manifest, request: LayoutOptions) -> QueryTable:
    """Decide how a table's queries are read for this index."""
    if request.layout is not None:
        one_of("layout", request.layout, KINDS)
    settings = manifest.settings
    request = replace(request, length=settings.length if settings.trees else _USUAL_LENGTH)
    return open_queries(dataset, request, settings.layout, manifest.source.schema.names)


def _as_rows(array: np.ndarray, settings: IndexSettings, layout: str | None) -> np.ndarray:
    """Reshape an array to have one query in each row."""
    if array.dtype.kind not in "iufb":
        raise InputError(f"queries must be real numbers, not {array.dtype}")
    by_column = layout is not None and one_of("layout", layout, KINDS) in ("columns", "long")
    if channels := settings.layout.channels:
        if array.shape == (0,):
            return array.reshape(0, len(channels), settings.length)
        return as_cube(array, channels, by_column)
    if array.ndim == 3 and 1 in array.shape[1:]:
        return array.reshape(len(array), array.shape[1] * array.shape[2])
    if array.ndim == 1:
        return array[None] if len(array) else array.reshape(0, settings.length)
    if array.ndim != 2:
        raise InputError(
            f"queries must be one series or a matrix with one in each row, not of shape {array.shape}; "
            "this index has one channel"
        )
    count, length = array.shape
    if layout is not None:
        return array.T if by_column else array
    if length == settings.length or not count:
        return array
    by_column = settings.layout.kind == "columns" and settings.layout.width is not None
    if length == 1 or (by_column and (count == settings.length or length == settings.layout.width)):
        return array.T
    any_length = settings.windowed or settings.layout.points is not None
    if any_length and (is_narrow(count, length) or (by_column and count > length)):
        log.warning(
            "an array of the shape %s is read as %s queries of %s points; "
            "if each column is a query, transpose it",
            array.shape,
            f"{count:,}",
            length,
        )
    return array


def _needs_reshaping(matrix: np.ndarray, settings: IndexSettings) -> bool:
    """Whether the index's resampling or filling would change these queries."""
    layout = settings.layout
    resampled = layout.points is not None and not layout.windowed
    if not matrix.size or (layout.fill is None and not resampled):
        return False
    return (resampled and matrix.shape[-1] != layout.points) or bool(np.isnan(matrix).any())


def checked_queries(matrix: np.ndarray, settings: IndexSettings, ids: pa.Array | None = None) -> RawQueries:
    """Refuse queries of a length or size that the index cannot take."""
    count, length = len(matrix), matrix.shape[-1]
    channels = settings.layout.channels
    if length != settings.length:
        if not settings.windowed:
            turned = count == settings.length and count > 1 and not channels
            raise InputError(
                f"the query has length {length}, but the series have length {settings.length}"
                + ('; if each column is a query, transpose them or set layout="columns"' if turned else "")
            )
        whole_number("the query's length", length, 1, MAX_LENGTH // settings.layout.point_values)
    # No finite value of a narrower type is too large.
    is_valid = np.abs(matrix) <= MAX_MAGNITUDE if matrix.itemsize >= 8 else np.isfinite(matrix)
    if np.count_nonzero(is_valid) < matrix.size:
        at = tuple(np.argwhere(~is_valid)[0])
        channel = f" in the channel {channels[at[1]]!r}" if channels else ""
        raise InputError(
            f"query {at[0]} has {matrix[at]}{channel} at position {at[-1]}; values must be finite, not "
            f"NaN or null, and at most {MAX_MAGNITUDE:g} in size"
        )
    return RawQueries(matrix, ids)


def checked_exclusion(settings: IndexSettings, given: Any, default: int) -> int:
    if settings.windowed:
        return whole_number("exclusion", default if given is None else given, 0)
    if given:
        raise InputError("exclusion applies only to an index of windows")
    return 0
