"""Queries and their options as users give them: read as the index read its series, and checked."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.display import counted
from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.index.query.alike import Alike
from distindex.limits import MAX_LENGTH, one_of, whole_number
from distindex.search.margins import MAX_MAGNITUDE
from distindex.tables import Dataset, open_dataset
from distindex.tables.inference.diagnostics import is_narrow
from distindex.tables.inference.profile import LayoutOptions
from distindex.tables.queries import (
    QueryTable,
    Spacing,
    array_or_source,
    as_cube,
    bare_matrix,
    open_queries,
)
from distindex.tables.series.layout import KINDS, Layout

log = logging.getLogger(__name__)


#: The length that is assumed for an index with ``window="any"``, where a table's layout is ambiguous.
_USUAL_LENGTH = 256


class RawQueries(NamedTuple):
    """Checked queries in their own units, one in each row, with their ids if they have any.

    With channels, `values` has the shape (queries, channels, points), with the compared channels in order.
    """

    values: np.ndarray
    ids: pa.Array | None = None


class QueryReader:
    """Reads queries from any container, as one version of an index takes them under some options."""

    def __init__(self, manifest: Manifest, alike: Alike, spacing: Spacing | None):
        """`spacing` is given if missing points are kept, and is called if a query must be laid on a step."""
        self._source = manifest.source.schema
        self._settings = manifest.settings
        self._spacing = spacing
        self._all = self._settings.layout.channels
        if alike.channels is not None:
            layout = replace(self._settings.layout, channels=tuple(alike.weights(self._settings)))
            self._settings = replace(self._settings, layout=layout)

    def portable(self) -> "QueryReader":
        """Return this reader with the signals' step looked up, so that it can be sent to tasks."""
        if self._spacing is not None:
            self._spacing = partial(_given, self._spacing())
        return self

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self._settings.layout.point_shape

    def read(
        self,
        queries: Any,
        values: Any = None,
        layout: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> RawQueries:
        """The options are those of `build`."""
        settings = self._settings
        if isinstance(queries, RawQueries):
            rows = _as_rows(queries.values, settings, None, self._all) if self._all else queries.values
            return self.checked(rows, queries.ids)
        if type(queries) is not np.ndarray or queries.dtype.kind not in "iuf":
            queries = array_or_source(queries, settings.layout, storage_options)
        if isinstance(queries, np.ndarray):
            return self._from_array(queries, layout, values)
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
        if self._all and values is None and (matrix := bare_matrix(dataset)) is not None:
            return self._from_array(matrix, layout, None)
        return self._from_table(dataset, LayoutOptions(layout=layout, values=values))

    def stored(self, values: np.ndarray) -> RawQueries:
        """Return one of the index's own series or windows as a query."""
        return self.checked(_chosen(values[None], self._all, self._settings.layout.channels))

    def _from_array(self, array: np.ndarray, layout: str | None, values: Any) -> RawQueries:
        rows = _as_rows(array, self._settings, layout, self._all)
        if _needs_reshaping(rows, self._settings):
            return self._from_table(open_dataset(rows), LayoutOptions(layout="list", values=values))
        return self.checked(rows)

    def _from_table(self, dataset: Dataset, request: LayoutOptions) -> RawQueries:
        table = self.table(dataset, request)
        matrices, ids = zip(*table.chunks(), strict=True)
        matrix = np.concatenate(matrices, dtype=np.float64)
        return self.checked(self.of_table(matrix, table), pa.concat_arrays(ids) if table.has_ids else None)

    def table(self, dataset: Dataset, request: LayoutOptions) -> QueryTable:
        """Decide how a table's queries are read. One that lacks the chosen channels' names may hold all."""
        if request.layout is not None:
            one_of("layout", request.layout, KINDS)
        settings = self._settings
        request = replace(request, length=settings.default_length or _USUAL_LENGTH)

        def opened(like: Layout) -> QueryTable:
            table = open_queries(dataset, request, like, self._source.names, self._spacing)
            if like.channels != self._all:  # a column of lists shows how many it has only when it is read
                next(table.chunks(), None)
            return table

        try:
            return opened(settings.layout)
        except InputError:
            if len(settings.layout.channels) < len(self._all):
                with suppress(InputError):
                    return opened(replace(settings.layout, channels=self._all))
            raise

    def of_table(self, matrix: np.ndarray, table: QueryTable) -> np.ndarray:
        """Return the chosen channels of some of a `table`'s queries."""
        return _chosen(matrix, table.layout.channels, self._settings.layout.channels)

    def checked(self, matrix: np.ndarray, ids: pa.Array | None = None) -> RawQueries:
        _check_queries(matrix, self._settings, self._spacing is not None)
        return RawQueries(matrix, ids)


def _given(step: float | None) -> float | None:
    return step


def _chosen(cube: np.ndarray, present: tuple[str, ...], chosen: tuple[str, ...]) -> np.ndarray:
    return cube if present == chosen else cube[:, list(map(present.index, chosen))]


def _as_rows(
    array: np.ndarray, settings: IndexSettings, layout: str | None, every: tuple[str, ...]
) -> np.ndarray:
    """Reshape an array to have one query in each row. It may have `every` channel where fewer are chosen."""
    if array.dtype.kind not in "iufb":
        raise InputError(f"queries must be real numbers, not {array.dtype}")
    by_column = layout is not None and one_of("layout", layout, KINDS) in ("columns", "long")
    if channels := settings.layout.channels:
        if array.shape == (0,):
            return array.reshape(0, len(channels), settings.length)
        if array.ndim == 1 and len(channels) == 1:
            return array[None, None]
        if (
            len(channels) < len(every)
            and array.ndim in (2, 3)
            and array.shape[-1 if by_column else -2] == len(every)
        ):
            return _chosen(as_cube(array, every, by_column), every, channels)
        return as_cube(array, channels, by_column, "the index has" if channels == every else "channels names")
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


def _check_queries(matrix: np.ndarray, settings: IndexSettings, may_have_holes: bool) -> None:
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

    def channel_of(at: tuple[int, ...]) -> str:
        return f" in the channel {channels[at[1]]!r}" if channels else ""

    if may_have_holes:
        is_missing = np.isnan(matrix)
        is_valid |= is_missing
        known = length - is_missing.sum(axis=-1)
        if (known < 2).any():
            at = tuple(np.argwhere(known < 2)[0])
            raise InputError(
                f"query {at[0]} has {counted(int(known[at]), 'known point')}{channel_of(at)}, and needs at "
                "least two" + ("; leave that one out of channels" if len(channels) > 1 else "")
            )
    if np.count_nonzero(is_valid) < matrix.size:
        at = tuple(np.argwhere(~is_valid)[0])
        raise InputError(
            f"query {at[0]} has {matrix[at]}{channel_of(at)} at position {at[-1]}; values must be finite, "
            f"not NaN or null, and at most {MAX_MAGNITUDE:g} in size"
            + ("; missing='ignore' leaves such points out" if np.isnan(matrix[at]) else "")
        )


def checked_exclusion(settings: IndexSettings, given: Any, default: int) -> int:
    if settings.windowed:
        return whole_number("exclusion", default if given is None else given, 0)
    if given:
        raise InputError("exclusion applies only to an index of windows")
    return 0
