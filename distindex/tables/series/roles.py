"""Which columns hold the values, the id and the time. What is not clear is refused with the choices."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import replace

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.dataset import Dataset
from distindex.tables.names import (
    PANDAS_INDEX,
    find_columns,
    fold,
    names_id,
    names_label,
    names_order,
    numbered_run,
    positional,
)
from distindex.tables.schemas import is_instant, is_number
from distindex.tables.series import doubts
from distindex.tables.series.choices import measurements, unclear, why_not_values
from distindex.tables.series.ordering import evident_order, given_order, holds_times, time_candidates
from distindex.tables.series.selection import in_time_order, select, select_points
from distindex.tables.series.survey import Order, Request, Roles, Survey, holds_numbers, holds_series

log = logging.getLogger(__name__)


def assign_roles(dataset: Dataset, request: Request) -> Roles:
    """Settle the roles, and log any doubt that is left."""
    names = dataset.schema.names
    choose = select if request.layout == "columns" else select_points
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
    survey = Survey(dataset, request, set(taken))
    if not values and doubts.may_be_decimals(survey) and len(survey.numeric) == 1:
        raise InputError(f"the lines of {dataset.location} are two whole numbers; {doubts.IF_DECIMALS}")
    may_be_list = request.layout != "wide" or len(survey.free) == 1
    if not values and may_be_list and (not times or request.layout == "list"):
        lists = [name for name in survey.free if holds_series(survey.kinds[name])]
        lists = [name for name in lists if is_number(survey.kinds[name].value_type)]
        values = lists if len(lists) == 1 else []
    if len(values) == 1 and holds_series(survey.kinds[values[0]]):
        return _list_roles(survey, values, ids, times)
    _check_values(survey, values, request.layout == "list")
    if _is_wide(survey, values, ids, times):
        return _wide_roles(survey, values, ids, times)
    return _downward_roles(survey, values, ids, times)


def _check_values(survey: Survey, values: list[str], as_lists: bool) -> None:
    for name in values:
        if as_lists or not holds_numbers(survey.kinds[name]):
            why = 'layout="list" needs one column of lists' if as_lists else why_not_values(survey, name)
            raise InputError(
                f"the column {name!r} cannot hold {'a' if values[1:] else 'the'} series' values: {why}"
            )
    if as_lists:
        raise unclear(survey, [], [])


def _refuse_time(times: list[str], kind: str) -> None:
    if times:
        raise InputError(
            f"time orders the rows of a long table, but here a row is a whole series ({kind} layout)"
        )


def _list_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    """An array is a list column too, and may have its series down its columns."""
    request, kind = survey.request, survey.kinds[values[0]]
    survey.taken.update(values)
    width = getattr(kind, "list_size", None)
    is_array = len(survey.kinds) - len(survey.dataset.partition_columns) == 1
    is_column = width == 1 and is_array and survey.dataset.rows > 1 and request.length != 1
    if (request.layout == "columns" and width) or (
        request.layout is None and is_column and (request.windowed or request.queries)
    ):
        return Roles("columns", values, [], given_order(survey, times, []) if times else None, width)
    if request.layout not in (None, "list") and not (request.layout == "wide" and is_array):
        raise InputError(
            f"layout is {request.layout!r}, but {values[0]!r} holds a list in each row; leave layout out"
        )
    _refuse_time(times, "list")
    if request.layout is None and not request.queries:
        doubts.check_array_edges(survey)
    if not ids and request.queries:
        ids = _implied_ids(survey)
    elif not ids:
        doubts.warn_of_unused_index(survey)
    return Roles("list", values, ids)


def _is_wide(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> bool:
    """Tell whether a row is a series, if anything is."""
    if survey.request.layout is not None:
        return survey.request.layout == "wide"
    if values:
        return len(values) > 1 and not (times and not ids)
    numeric = survey.numeric
    if times or len(numeric) < 2 or "value" in map(fold, numeric):
        return False
    run = numbered_run(numeric)
    if run and doubts.names_points(run) and (ids or survey.request.queries) and len(run) > 2:
        return bool(ids) or not time_candidates(survey) or len(run) == survey.request.length
    indexed_by_time = not ids and any(holds_times(survey, name) for name in survey.levels)
    ordered = any(names_order(name, loosely=name in survey.levels) for name in survey.free)
    return not (time_candidates(survey) or indexed_by_time or ordered)


def _implied_ids(survey: Survey) -> list[str]:
    """Return what names the rows of a table that has no ``id``: ``unique_id``, or an index with labels."""
    if survey.request.id is not None:
        return []
    ids = [name for name in survey.free if fold(name) == "uniqueid"][:1] or survey.levels
    if ids == [PANDAS_INDEX]:
        return []
    survey.taken.update(ids)
    return ids


def _wide_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    _refuse_time(times, "wide")
    dated = time_candidates(survey)
    # Beside columns that are not numbered, an index may as well be the time of a series in each.
    is_plain = survey.request.layout or numbered_run(survey.numeric) or all(map(names_id, survey.levels))
    is_plain = is_plain or len(survey.numeric) == survey.request.length
    if not ids and (survey.request.queries if values else is_plain):
        ids = _implied_ids(survey)
    if not values:
        values, ids = _infer_points(survey, ids)
        values = in_time_order(values)
    roles = Roles("wide", values, ids)
    doubts.warn_of_labels(roles)
    doubts.warn_of_columns(survey, roles, dated)
    if not ids:
        doubts.warn_of_unused_index(survey)
    return roles


def _infer_points(survey: Survey, ids: list[str]) -> tuple[list[str], list[str]]:
    request, numeric = survey.request, survey.numeric
    rest = [name for name in survey.free if name not in survey.levels]
    if not ids and rest == positional(len(rest)) and request.id is None:
        ids = _unnamed_id(survey, rest)
        rest = [name for name in rest if name not in ids]
        numeric = [name for name in numeric if name not in ids]
    run, plain = numbered_run(numeric), measurements(survey)
    told = request.layout == "wide"
    if any(name in survey.dataset.notes for name in rest):
        raise unclear(survey, ids, [])
    if run and (run == rest or (run == plain and (told or request.queries)) or len(run) == request.length):
        doubts.check_edges(survey, run)
        return run, ids
    if request.queries and not ids and len(numeric) == len(rest) == 2:  # Perhaps times and values.
        return numeric, ids
    fits = told or len(plain) == request.length or (ids and plain == rest)
    if plain and not run and fits and (told or plain == [name for name in numeric if not names_label(name)]):
        return plain, ids
    raise unclear(survey, ids, [])


def _unnamed_id(survey: Survey, names: list[str]) -> list[str]:
    """Return the first of some unnamed columns if it is plainly an id, and refuse it if it may be one."""
    first, *rest = names
    kinds, request = survey.kinds, survey.request
    if not holds_numbers(kinds[first]):
        ids = [first] if first not in survey.dataset.notes and len(rest) > 1 else []
        if ids and kinds[first] == pa.string():
            doubts.warn_of_number_as_id(survey, first)
    elif not pa.types.is_integer(kinds[first]) or any(pa.types.is_integer(kinds[name]) for name in rest):
        ids = []
    elif request.length == len(rest):
        log.warning("the whole number that begins each line is read as its id, and the rest as its values")
        ids = [first]
    elif request.length == len(names) or (request.queries and len(names) == 2):
        ids = []
    else:
        raise unclear(survey, [], [])
    survey.taken.update(ids)
    return ids


def _downward_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    """Settle a table whose series run down its rows: a long one, or one with a series in each column."""
    request = survey.request
    if request.layout == "long" and len(values) > 1:
        raise InputError('a long table has one column of values; for a series in each, set layout="columns"')
    by_column = request.layout == "columns" or len(values) > 1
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
    roles = Roles("columns" if by_column else "long", values, ids, order)
    if not values:
        roles = _infer_readings(survey, roles)
    survey.taken.update(roles.values)
    doubts.check_ids(survey, roles)
    return roles


def _inferred_order(survey: Survey, ids: list[str]) -> Order | None:
    if survey.request.time is not None:
        return None
    levels = survey.levels
    is_last_level = len(survey.dataset.index_columns) > 1 and len(levels) == 1 and bool(ids)
    if is_last_level and is_number(survey.kinds[levels[0]]) and not time_candidates(survey):
        return Order(levels[0])
    return evident_order(survey, ids)


def _long_ids(survey: Survey, times: list[str]) -> list[str]:
    """Take ``unique_id``, or the levels of an index other than the one that is its time."""
    if survey.request.id is not None:
        return []
    kinds, levels = survey.kinds, survey.levels
    ids = [name for name in survey.free if fold(name) == "uniqueid"][:1]
    if not ids and levels and levels != [PANDAS_INDEX]:
        timed = [name for name in levels if is_instant(kinds[name]) or names_order(name, loosely=True)]
        has_other_time = (
            times or any(names_order(name, loosely=False) for name in survey.free) or time_candidates(survey)
        )
        if not timed and not has_other_time:
            timed = levels[-1:]
        ids = [name for name in levels if name not in timed]
        if ids and survey.probe.sizes(ids).max() == 1:  # They name rows, not series.
            ids = []
    survey.taken.update(ids)
    return ids


def _infer_readings(survey: Survey, roles: Roles) -> Roles:
    request, numeric, plain = survey.request, survey.numeric, measurements(survey)
    times = [] if roles.order is None else roles.order.columns
    rest = [name for name in survey.free if name not in survey.levels]
    if any(name in survey.dataset.notes for name in rest):
        raise unclear(survey, roles.id, times)
    if roles.kind == "columns" and (chosen := plain or numeric):
        return replace(roles, values=chosen)
    if "y" in numeric and times == ["ds"]:
        return replace(roles, values=["y"])
    if len(rest) == len(numeric) == 1 and (times or not roles.id or request.layout or request.queries):
        return replace(roles, values=numeric)
    if request.layout == "long" or request.queries:
        called = [name for name in plain if fold(name) == "value"]
        if len(only := called or plain or numeric) == 1:
            return replace(roles, values=only)
    if request.layout is None and _are_series(survey, roles, times):
        log.info("each of the %d columns beside %r is read as a series", len(plain), times[0])
        return replace(roles, kind="columns", values=plain)
    raise unclear(survey, roles.id, times)


def _are_series(survey: Survey, roles: Roles, times: list[str]) -> bool:
    """Tell a time that has one row for each instant, beside nothing but measurements."""
    plain = measurements(survey)
    if roles.id or not times or len(plain) < 2 or plain != survey.free or "value" in map(fold, plain):
        return False
    if (run := numbered_run(plain)) and doubts.names_points(run):
        return False
    if survey.probe.repeats([], times):
        return survey.request.merges and not doubts.id_look_alikes(survey, [], times)
    return True
