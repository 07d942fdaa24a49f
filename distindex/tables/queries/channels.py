"""Queries for an index with channels: which columns, or which axis, hold those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distindex.errors import InputError
from distindex.tables.buffers import numbers, to_rows
from distindex.tables.dataset import Dataset
from distindex.tables.inferring.channel_roles import numbered
from distindex.tables.inferring.choices import measurements
from distindex.tables.inferring.selection import select
from distindex.tables.inferring.survey import Request, Survey, holds_channels, holds_numbers, holds_series
from distindex.tables.names import among, find_columns, fold, listed, positional
from distindex.tables.series.layout import Layout


def as_cube(array: np.ndarray, channels: tuple[str, ...], by_reading: bool) -> np.ndarray:
    """Give an array the shape (queries, channels, points). If `by_reading`, its channels come last."""
    count = len(channels)
    if array.ndim in (2, 3):
        cube = array if array.ndim == 3 else array[None]
        cube = cube.swapaxes(1, 2) if by_reading else cube
        if cube.shape[1] == count:
            return cube
        if cube.shape[2] == count:
            advice = "leave out layout" if by_reading else 'swap its last two axes, or set layout="long"'
            raise InputError(
                f"an array of the shape {array.shape} has its axes swapped: a query is ({count} channels, "
                f"points); {advice}"
            )
    raise InputError(
        f"the index has {count} channels, {listed(channels)}, so a query has the shape ({count}, points) "
        f"and a batch (queries, {count}, points), not {array.shape}"
    )


def bare_matrix(dataset: Dataset) -> np.ndarray | None:
    """Return a single file's numbers if they are only a matrix, whose rows and columns have no names."""
    names, kinds = dataset.schema.names, dataset.schema.types
    is_array = names == ["values"] and holds_series(kinds[0]) and hasattr(kinds[0], "list_size")
    is_text = names == positional(len(names)) and all(map(holds_numbers, kinds))
    if len(dataset.files) > 1 or not dataset.rows or not (is_array or is_text):
        return None
    columns = [column.combine_chunks() for column in dataset.pieces()[0].read().columns]
    return to_rows(columns[0]) if is_array else np.column_stack([numbers(column) for column in columns])


def with_channels(dataset: Dataset, request: Request, like: Layout, foreign: list[str]) -> Request:
    """Set `values` to the columns of the index's channels, in its order.

    `foreign` are the columns that the index's source did not have.
    """
    names = dataset.schema.names
    kinds = dict(zip(names, dataset.schema.types, strict=True))
    offered = names if request.values is None else select(request.values, names)
    missing = [name for name in like.channels if not among(offered, [name])]
    if not missing:
        values = find_columns(like.channels, offered)
        if request.values is None:
            _refuse_more(dataset, request, like, values, foreign)
        if request.values is None or len(values) == len(offered):
            return replace(request, values=values, channels=True)
    as_readings = like.width and any(holds_series(kinds[name]) for name in among(offered, like.values))
    if as_readings and request.layout is None:
        request = replace(request, layout="long")
    holds_all = holds_series if request.layout == "long" else holds_channels
    holders = [name for name in offered if holds_all(kinds[name])]
    if len(holders := among(holders, like.values) or holders) == 1:
        return replace(request, values=holders, channels=like.channels)
    if request.values is None and like.channels == numbered(len(like.channels)):
        offered = [name for name in names if holds_series(kinds[name])]
    elif request.values is None:
        offered = []
    if len(offered) == len(missing) == len(like.channels):
        return replace(request, values=offered, channels=True)
    lack = f"lack {listed(missing)}" if missing else f"are given {len(offered)}"
    raise InputError(
        f"the index has {len(like.channels)} channels, {listed(like.channels)}, but the queries {lack}; "
        f"their columns are {listed(names)}; rename those, or set values to as many others in that order"
    )


def _refuse_more(
    dataset: Dataset, request: Request, like: Layout, values: list[str], foreign: list[str]
) -> None:
    """A query is never cut to fit, so columns that could be further channels need the user's word."""
    ids = [] if request.id is None else select(request.id, dataset.schema.names)
    survey = Survey(dataset, request, {*values, *ids, *(set(dataset.schema.names) - set(foreign))})
    if holds_series(survey.kinds[values[0]]):
        more = [name for name in survey.free if holds_series(survey.kinds[name])]
    else:
        more = [name for name in measurements(survey) if fold(name) != "id"]
    if more:
        raise InputError(
            f"the queries have the index's channels, {listed(like.channels)}, and also {listed(more)}; "
            f"set values to {','.join(values)!r:.200} if those are no part of them"
        )
