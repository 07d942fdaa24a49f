"""The roles of the columns where a series has several channels."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import list_parts, nulls
from distindex.tables.dataset import Dataset
from distindex.tables.formats import named_format
from distindex.tables.inferring.choices import why_not_values
from distindex.tables.inferring.downward_roles import downward_roles
from distindex.tables.inferring.row_roles import list_roles, row_ids
from distindex.tables.inferring.selection import select
from distindex.tables.inferring.survey import (
    Request,
    Roles,
    Survey,
    holds_channels,
    holds_numbers,
    holds_series,
)
from distindex.tables.names import fold, listed

log = logging.getLogger(__name__)

_PROBED_ROWS = 64


def is_set(channels: Any) -> bool:
    """Tell whether the option asks for channels."""
    return channels is not None and channels is not False


def numbered(count: int) -> tuple[str, ...]:
    """Return the names of channels that have none."""
    return tuple(map(str, range(count)))


def settled_channels(dataset: Dataset, request: Request) -> Request:
    """Put the columns that `channels` names in `values`.

    `channels` is then None, False, True, or the names of the channels that one column holds.
    """
    given = request.channels
    if not is_set(given):
        return request
    if request.layout in ("wide", "columns"):
        raise InputError(f"the {request.layout} layout has one channel; leave out layout, or channels")
    if given is True:
        return request
    if not isinstance(given, str) and not hasattr(given, "__iter__"):
        raise InputError(f"channels must be True or the names of columns, not {given!r:.40}")
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(map(str, given))
    if not names:
        return replace(request, channels=None)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the channel {repeated[0]!r} is given twice")
    columns = dataset.schema.names
    values = None if request.values is None else select(request.values, columns)
    holders = [name for name in values or columns if _holds_all(dataset.schema.field(name).type, request)]
    if holders and (values or not set(map(fold, names)) & set(map(fold, columns))):
        return replace(request, channels=tuple(names))
    if len(names) > len(columns) == 1 and holds_series(dataset.schema.types[0]):
        raise InputError(
            'the data is a matrix, with no axis for channels; if each row is one reading, set layout="long"; '
            "if each is a channel, save it with the shape (1, channels, points)"
        )
    chosen = select(given if isinstance(given, str) else names, columns)
    if values not in (None, chosen):
        raise InputError("channels names the columns of values, so leave values out")
    return replace(request, values=chosen, channels=True)


def declares_channels(dataset: Dataset) -> bool:
    """Tell files whose format itself says that their columns are the channels of one series."""
    return "values_1" in dataset.schema.names and all(named_format(one.path) == "ts" for one in dataset.files)


def _holds_all(kind: pa.DataType, request: Request) -> bool:
    """Tell a column with every channel in it: a series of them in each row, or one reading."""
    return holds_series(kind) if request.layout == "long" else holds_channels(kind)


def channel_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    """Settle a table for which `settled_channels` left `channels` set. It may yet have only one."""
    request, kinds = survey.request, survey.kinds
    values = values or _list_columns(survey)
    survey.taken.update(values)
    if len(values) == 1 and _holds_all(kinds[values[0]], request):
        return _in_one_column(survey, values, ids, times)
    as_lists = request.layout == "list" or (bool(values) and holds_series(kinds[values[0]]))
    for name in values:
        if not (holds_series if as_lists else holds_numbers)(kinds[name]):
            wanted = "a list of numbers" if as_lists else "a number"
            raise InputError(
                f"the column {name!r} cannot be a channel: each needs {wanted} in a row, and "
                f"{why_not_values(survey, name)}"
            )
    if as_lists and (not values or request.layout == "long"):
        raise InputError(f"layout is {request.layout!r}, which the channels are not in; leave layout out")
    if not as_lists:
        roles = downward_roles(survey, values, ids, times)
    elif len(values) > 1:
        roles = Roles("list", values, row_ids(survey, ids, times))
    else:
        roles = list_roles(survey, values, ids, times)
    if len(roles.values) > 1:
        return replace(roles, channels=tuple(roles.values))
    if request.values is None:
        hint = '; if each row is one reading of all the channels, set layout="long"' if as_lists else ""
        log.warning("channels is set, but the series in %r are read with only one%s", roles.values[0], hint)
    return roles


def _list_columns(survey: Survey) -> list[str]:
    """Return the one column that has every channel, or else those that have a list for one."""
    holders = [name for name in survey.free if _holds_all(survey.kinds[name], survey.request)]
    if len(holders) > 1:
        raise InputError(
            f"cannot tell which column holds the channels; set values to one of {listed(holders)}"
        )
    return holders or [name for name in survey.free if holds_series(survey.kinds[name])]


def _in_one_column(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    request = survey.request
    count, points = _usual_shape(survey.dataset, values[0])
    names = numbered(count) if request.channels is True else request.channels
    shape = f"({count}, {points})" if points else f"({count},)"
    if len(names) != count:
        raise InputError(
            f"there must be {len(names)} channels, {listed(names)}, but each row of {values[0]!r} has the "
            f"shape {shape}" + ("; swap its last two axes" if points == len(names) else "")
        )
    if request.channels is True and 0 < points < count:
        raise InputError(
            f"each row of {values[0]!r} has the shape {shape}, which would be {count:,} channels of {points} "
            "points; if it is (points, channels), swap its last two axes; if it is meant so, set channels "
            "to their names"
        )
    if request.layout == "long":
        roles = downward_roles(survey, values, ids, times)
        return replace(roles, width=count, channels=names if count > 1 else ())
    if count == 1:
        raise InputError(
            f"each row of {values[0]!r} has the shape {shape}; for one channel, give plain lists"
        )
    return Roles("list", values, row_ids(survey, ids, times), channels=names)


def _usual_shape(dataset: Dataset, name: str) -> tuple[int, int]:
    """Return the commonest length of a column's first lists, and the greatest of any lists inside, or 0."""
    kind = dataset.schema.field(name).type
    if pa.types.is_fixed_size_list(kind) and pa.types.is_fixed_size_list(kind.value_type):
        return kind.list_size, kind.value_type.list_size
    for piece in dataset.pieces():
        for batch in piece.batches([name]):
            column = batch.column(0).drop_null().slice(0, _PROBED_ROWS)
            inner, offsets = list_parts(column)
            if len(inner):
                counts = np.diff(offsets)
                points = np.diff(list_parts(inner)[1])[~nulls(inner)] if holds_channels(kind) else []
                return int(np.bincount(counts[counts > 0]).argmax()), int(max(points, default=0))
    raise InputError(f"the column {name!r} holds no series: every row is null or empty")
