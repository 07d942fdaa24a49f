"""Which columns hold the values, the id and the time. What is not clear is refused with the choices."""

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
from distindex.tables.inference import diagnostics
from distindex.tables.inference.diagnostics import ambiguous_layout, measurement_columns, why_not_values
from distindex.tables.inference.ordering import given_order, holds_times, infer_order, time_candidates
from distindex.tables.inference.profile import (
    ColumnRoles,
    LayoutOptions,
    TableProfile,
    holds_channels,
    holds_numbers,
    holds_series,
)
from distindex.tables.names import (
    PANDAS_INDEX,
    find_columns,
    fold,
    in_time_order,
    is_id_name,
    is_label_name,
    is_order_name,
    listed,
    numbered_run,
    positional,
    select,
    select_points,
)
from distindex.tables.schemas import is_number
from distindex.tables.series.layout import TimeColumns


def assign_roles(dataset: Dataset, request: LayoutOptions) -> ColumnRoles:
    """Settle the roles, and log any doubt that is left."""
    names = dataset.schema.names
    request = _resolve_channels(dataset, request)
    choose = select if request.layout == "columns" or request.channels else select_points
    values = [] if request.values is None else choose(request.values, names)
    if request.values is not None and not values:
        raise InputError("values names no column")
    times = [] if request.time is None or request.time in (False, "") else select(request.time, names)
    if request.id is None:
        called_id = [name for name in names if fold(name) == "id" and name not in (*values, *times)]
        ids = find_columns(["id"], called_id) if called_id else []
    else:
        ids = select(request.id, names)
    taken = Counter([*values, *ids, *times])
    if repeated := [name for name, count in taken.items() if count > 1]:
        raise InputError(f"the column {repeated[0]!r} is given twice among values, id and time")
    survey = TableProfile(dataset, request, set(taken))
    if request.channels:
        return _channel_roles(survey, values, ids, times)
    if not values and diagnostics.may_be_decimals(survey) and len(survey.numeric) == 1:
        raise InputError(f"the lines of {dataset.location} are two whole numbers; {diagnostics.IF_DECIMALS}")
    may_be_list = request.layout != "wide" or len(survey.free) == 1
    if not values and may_be_list and (not times or request.layout == "list"):
        lists = [name for name in survey.free if holds_series(survey.kinds[name])]
        lists = [name for name in lists if is_number(survey.kinds[name].value_type)]
        values = lists if len(lists) == 1 else []
    if len(values) == 1 and holds_series(survey.kinds[values[0]]):
        roles = _list_roles(survey, values, ids, times)
    else:
        _check_values(survey, values, request.layout == "list")
        settle = _wide_roles if _is_wide(survey, values, ids, times) else _long_roles
        roles = settle(survey, values, ids, times)
    diagnostics.warn_of_joined_files(survey, roles)
    return roles


def _check_values(survey: TableProfile, values: list[str], as_lists: bool) -> None:
    for name in values:
        if as_lists or not holds_numbers(survey.kinds[name]):
            why = 'layout="list" needs one column of lists' if as_lists else why_not_values(survey, name)
            raise InputError(
                f"the column {name!r} cannot hold {'a' if values[1:] else 'the'} series' values: {why}"
            )
    if as_lists:
        raise ambiguous_layout(survey, [], [])


def _is_wide(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> bool:
    """Tell whether a row is a series, if anything is."""
    if survey.request.layout is not None:
        return survey.request.layout == "wide"
    if values:
        return len(values) > 1 and not (times and not ids)
    numeric = survey.numeric
    if times or len(numeric) < 2 or "value" in map(fold, numeric):
        return False
    run = numbered_run(numeric)
    if run and diagnostics.is_named_like_points(run) and (ids or survey.request.queries) and len(run) > 2:
        return bool(ids) or not time_candidates(survey) or len(run) == survey.request.length
    indexed_by_time = not ids and any(holds_times(survey, name) for name in survey.levels)
    ordered = any(is_order_name(name, loosely=name in survey.levels) for name in survey.free)
    return not (time_candidates(survey) or indexed_by_time or ordered)


# MERGED The roles of the columns where a row is a series: the list and wide layouts.


log = logging.getLogger(__name__)


def _refuse_time(times: list[str], kind: str) -> None:
    if times:
        raise InputError(
            f"time orders the rows of a long table, but here a row is a whole series ({kind} layout)"
        )


def _list_roles(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """An array is a list column too, and may have its series down its columns."""
    request, kind = survey.request, survey.kinds[values[0]]
    survey.taken.update(values)
    width = getattr(kind, "list_size", None)
    is_array = len(survey.kinds) - len(survey.dataset.partition_columns) == 1
    is_column = width == 1 and is_array and survey.dataset.rows > 1 and request.length != 1
    if request.layout == "columns" and width:
        return ColumnRoles("columns", values, [], given_order(survey, times, []) if times else None, width)
    is_signal = request.layout is None and (request.windowed or request.queries)
    if is_column and (is_signal or request.layout == "long"):
        return ColumnRoles("long", values, [], width=1)
    if request.layout not in (None, "list") and not (request.layout == "wide" and is_array):
        raise InputError(
            f"layout is {request.layout!r}, but {values[0]!r} holds a list in each row; leave layout out"
        )
    if request.layout is None and not request.queries:
        if is_column:
            log.warning(
                'each value is read as a series by itself; if together they are one, set layout="long"'
            )
        diagnostics.check_array_edges(survey)
    return ColumnRoles("list", values, _row_ids(survey, ids, times))


def _row_ids(survey: TableProfile, ids: list[str], times: list[str]) -> list[str]:
    """Settle what names the series of the list layout, which has no times."""
    _refuse_time(times, "list")
    if ids:
        return ids
    if survey.request.queries:
        return _implied_ids(survey)
    diagnostics.warn_of_unused_index(survey)
    return []


def _implied_ids(survey: TableProfile) -> list[str]:
    """Return what names the rows of a table that has no ``id``: ``unique_id``, or an index with labels."""
    if survey.request.id is not None:
        return []
    ids = [name for name in survey.free if fold(name) == "uniqueid"][:1] or survey.levels
    if ids == [PANDAS_INDEX]:
        return []
    survey.taken.update(ids)
    return ids


def _wide_roles(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Settle a table with a column for each instant."""
    _refuse_time(times, "wide")
    dated = time_candidates(survey)
    # Beside columns that are not numbered, an index may as well be the time of a series in each.
    is_plain = survey.request.layout or numbered_run(survey.numeric) or all(map(is_id_name, survey.levels))
    is_plain = is_plain or len(survey.numeric) == survey.request.length
    if not ids and (survey.request.queries if values else is_plain):
        ids = _implied_ids(survey)
    if not values:
        values, ids = _infer_points(survey, ids)
        values = in_time_order(values)
    roles = ColumnRoles("wide", values, ids)
    diagnostics.warn_of_labels(roles)
    diagnostics.warn_of_columns(survey, roles, dated)
    if not ids:
        diagnostics.warn_of_unused_index(survey)
    return roles


def _infer_points(survey: TableProfile, ids: list[str]) -> tuple[list[str], list[str]]:
    request, numeric = survey.request, survey.numeric
    rest = [name for name in survey.free if name not in survey.levels]
    if not ids and rest == positional(len(rest)) and request.id is None:
        ids = _unnamed_id(survey, rest)
        rest = [name for name in rest if name not in ids]
        numeric = [name for name in numeric if name not in ids]
    run, plain = numbered_run(numeric), measurement_columns(survey)
    told = request.layout == "wide"
    if any(name in survey.dataset.notes for name in rest):
        raise ambiguous_layout(survey, ids, [])
    if run and (run == rest or (run == plain and (told or request.queries)) or len(run) == request.length):
        diagnostics.check_edges(survey, run)
        return run, ids
    if request.queries and not ids and len(numeric) == len(rest) == 2:  # Perhaps times and values.
        return numeric, ids
    fits = told or len(plain) == request.length or (ids and plain == rest)
    if (
        plain
        and not run
        and fits
        and (told or plain == [name for name in numeric if not is_label_name(name)])
    ):
        diagnostics.warn_of_left_out(survey, plain)
        return plain, ids
    raise ambiguous_layout(survey, ids, [])


def _unnamed_id(survey: TableProfile, names: list[str]) -> list[str]:
    """Return the first of some unnamed columns if it is plainly an id, and refuse it if it may be one."""
    first, *rest = names
    kinds, request = survey.kinds, survey.request
    if not holds_numbers(kinds[first]):
        ids = [first] if first not in survey.dataset.notes and len(rest) > 1 else []
        if ids and kinds[first] == pa.string():
            diagnostics.warn_of_number_as_id(survey, first)
    elif not pa.types.is_integer(kinds[first]) or any(pa.types.is_integer(kinds[name]) for name in rest):
        ids = []
    elif request.length == len(rest):
        log.warning("the whole number that begins each line is read as its id, and the rest as its values")
        ids = [first]
    elif request.length == len(names) or (request.queries and len(names) == 2):
        ids = []
    else:
        raise ambiguous_layout(survey, [], [])
    survey.taken.update(ids)
    return ids


# MERGED The roles of the columns where series run down the rows: the long and columns layouts.


def _long_roles(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Settle the ids, then the order, and then what is left as values."""
    request = survey.request
    several = len(values) > 1 and not request.channels
    if request.layout == "long" and several:
        other = ", and for the channels of one series, set channels" if request.may_set_channels else ""
        raise InputError(
            f'a long table has one column of values; for a series in each, set layout="columns"{other}'
        )
    by_column = request.layout == "columns" or several
    if by_column and request.id is not None and ids:
        raise InputError("in the columns layout a series is named by its header, so there can be no id")
    if by_column:
        ids = []
    elif not ids:
        ids = _long_ids(survey, times)
    if not values and len(survey.numeric) == 1:  # The only numbers are the values, whatever their name.
        survey.taken.update(only := survey.numeric)
    else:
        only = []
    order = given_order(survey, times, ids) if times else _inferred_order(survey, ids)
    survey.taken.update(order.columns if order else ())
    survey.taken.difference_update(only)
    roles = ColumnRoles("columns" if by_column else "long", values, ids, order)
    if not values:
        roles = _infer_readings(survey, roles)
    survey.taken.update(roles.values)
    diagnostics.check_ids(survey, roles)
    if order is None and request.time is None:
        diagnostics.warn_of_calendar(survey, ids)
    return roles


def _inferred_order(survey: TableProfile, ids: list[str]) -> TimeColumns | None:
    if survey.request.time is not None:
        return None
    levels = survey.levels
    is_last_level = len(survey.dataset.index_columns) > 1 and len(levels) == 1 and bool(ids)
    if is_last_level and is_number(survey.kinds[levels[0]]) and not time_candidates(survey):
        return TimeColumns(levels[0])
    return infer_order(survey, ids)


def _long_ids(survey: TableProfile, times: list[str]) -> list[str]:
    """Take ``unique_id``, or the levels of an index other than the one that is its time."""
    if survey.request.id is not None:
        return []
    kinds, levels = survey.kinds, survey.levels
    ids = [name for name in survey.free if fold(name) == "uniqueid"][:1]
    if not ids and not levels and survey.request.queries:  # A search has no option that could name it.
        named = [name for name in survey.free if is_id_name(name) and not pa.types.is_nested(kinds[name])]
        leaves_values = bool(survey.taken) or not set(survey.numeric) <= set(named)
        ids = named if len(named) == 1 and leaves_values and survey.probe.sizes(named).max() > 1 else []
    if not ids and levels and levels != [PANDAS_INDEX]:
        timed = [name for name in levels if holds_times(survey, name) or is_order_name(name, loosely=True)]
        has_other_time = (
            times
            or any(is_order_name(name, loosely=False) for name in survey.free)
            or time_candidates(survey)
        )
        is_label = len(levels) == 1 and (is_id_name(levels[0]) or kinds[levels[0]] == pa.string())
        if not (timed or has_other_time or is_label):
            timed = levels[-1:]
        ids = [name for name in levels if name not in timed]
        if ids and survey.probe.sizes(ids).max() == 1:  # They name rows, not series.
            ids = []
    survey.taken.update(ids)
    return ids


def _infer_readings(survey: TableProfile, roles: ColumnRoles) -> ColumnRoles:
    request, numeric, plain = survey.request, survey.numeric, measurement_columns(survey)
    times = [] if roles.order is None else roles.order.columns
    rest = [name for name in survey.free if name not in survey.levels]
    if any(name in survey.dataset.notes for name in rest):
        raise ambiguous_layout(survey, roles.id, times)
    if (roles.kind == "columns" or request.channels) and (chosen := plain or numeric):
        diagnostics.warn_of_left_out(survey, chosen)
        return replace(roles, values=chosen)
    if "y" in numeric and times == ["ds"]:
        return replace(roles, values=["y"])
    is_plain = (
        times or set(roles.id) <= set(survey.dataset.index_columns) or request.layout or request.queries
    )
    if len(rest) == len(numeric) == 1 and is_plain:
        return replace(roles, values=numeric)
    if request.layout == "long" or request.queries:
        called = [name for name in plain if fold(name) == "value"]
        if len(only := called or plain or numeric) == 1:
            return replace(roles, values=only)
    if request.layout is None and _are_series(survey, roles, times):
        is_evident = pa.types.is_temporal(survey.kinds[times[0]]) or is_order_name(times[0], loosely=False)
        log.log(
            logging.INFO if is_evident else logging.WARNING,
            'each of the %d columns beside %r is read as a series; if each row is one, set layout="wide"',
            len(plain),
            times[0],
        )
        return replace(roles, kind="columns", values=plain)
    raise ambiguous_layout(survey, roles.id, times)


def _are_series(survey: TableProfile, roles: ColumnRoles, times: list[str]) -> bool:
    """Tell a time that has one row for each instant, beside nothing but measurements."""
    plain = measurement_columns(survey)
    if roles.id or not times or len(plain) < 2 or plain != survey.free or "value" in map(fold, plain):
        return False
    if (run := numbered_run(plain)) and diagnostics.is_named_like_points(run):
        return False
    if survey.probe.repeats([], times):
        return survey.request.merges and not diagnostics.id_candidates(survey, [], times)
    return True


# MERGED The roles of the columns where a series has several channels.


_PROBED_ROWS = 64


def wants_channels(channels: Any) -> bool:
    """Tell whether the option asks for channels."""
    return channels is not None and channels is not False


def numbered_channels(count: int) -> tuple[str, ...]:
    """Return the names of channels that have none."""
    return tuple(map(str, range(count)))


def _resolve_channels(dataset: Dataset, request: LayoutOptions) -> LayoutOptions:
    """Put the columns that `channels` names in `values`.

    `channels` is then None, False, True, or the names of the channels that one column holds.
    """
    given = request.channels
    if not wants_channels(given):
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


def _holds_all(kind: pa.DataType, request: LayoutOptions) -> bool:
    """Tell a column with every channel in it: a series of them in each row, or one reading."""
    return holds_series(kind) if request.layout == "long" else holds_channels(kind)


def _channel_roles(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Settle a table for which `_resolve_channels` left `channels` set. It may yet have only one."""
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
        roles = _long_roles(survey, values, ids, times)
    elif len(values) > 1:
        roles = ColumnRoles("list", values, _row_ids(survey, ids, times))
    else:
        roles = _list_roles(survey, values, ids, times)
    if len(roles.values) > 1:
        return replace(roles, channels=tuple(roles.values))
    if request.values is None:
        hint = '; if each row is one reading of all the channels, set layout="long"' if as_lists else ""
        log.warning("channels is set, but the series in %r are read with only one%s", roles.values[0], hint)
    return roles


def _list_columns(survey: TableProfile) -> list[str]:
    """Return the one column that has every channel, or else those that have a list for one."""
    holders = [name for name in survey.free if _holds_all(survey.kinds[name], survey.request)]
    if len(holders) > 1:
        raise InputError(
            f"cannot tell which column holds the channels; set values to one of {listed(holders)}"
        )
    return holders or [name for name in survey.free if holds_series(survey.kinds[name])]


def _in_one_column(survey: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    request = survey.request
    count, points = _usual_shape(survey.dataset, values[0])
    names = numbered_channels(count) if request.channels is True else request.channels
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
        roles = _long_roles(survey, values, ids, times)
        return replace(roles, width=count, channels=names if count > 1 else ())
    if count == 1:
        raise InputError(
            f"each row of {values[0]!r} has the shape {shape}; for one channel, give plain lists"
        )
    return ColumnRoles("list", values, _row_ids(survey, ids, times), channels=names)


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


is_set = wants_channels  # forwarded shared
