"""Which columns hold the values, the id and the time. What is not clear is refused with the choices."""

from __future__ import annotations

from collections import Counter

from distindex.errors import InputError
from distindex.tables.dataset import Dataset
from distindex.tables.inferring import doubts
from distindex.tables.inferring.channel_roles import channel_roles, settled_channels
from distindex.tables.inferring.choices import unclear, why_not_values
from distindex.tables.inferring.downward_roles import downward_roles
from distindex.tables.inferring.ordering import holds_times, time_candidates
from distindex.tables.inferring.row_roles import list_roles, wide_roles
from distindex.tables.inferring.selection import select, select_points
from distindex.tables.inferring.survey import Request, Roles, Survey, holds_numbers, holds_series
from distindex.tables.names import (
    find_columns,
    fold,
    names_order,
    numbered_run,
)
from distindex.tables.schemas import is_number


def assign_roles(dataset: Dataset, request: Request) -> Roles:
    """Settle the roles, and log any doubt that is left."""
    names = dataset.schema.names
    request = settled_channels(dataset, request)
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
    survey = Survey(dataset, request, set(taken))
    if request.channels:
        return channel_roles(survey, values, ids, times)
    if not values and doubts.may_be_decimals(survey) and len(survey.numeric) == 1:
        raise InputError(f"the lines of {dataset.location} are two whole numbers; {doubts.IF_DECIMALS}")
    may_be_list = request.layout != "wide" or len(survey.free) == 1
    if not values and may_be_list and (not times or request.layout == "list"):
        lists = [name for name in survey.free if holds_series(survey.kinds[name])]
        lists = [name for name in lists if is_number(survey.kinds[name].value_type)]
        values = lists if len(lists) == 1 else []
    if len(values) == 1 and holds_series(survey.kinds[values[0]]):
        roles = list_roles(survey, values, ids, times)
    else:
        _check_values(survey, values, request.layout == "list")
        settle = wide_roles if _is_wide(survey, values, ids, times) else downward_roles
        roles = settle(survey, values, ids, times)
    doubts.warn_of_joined_files(survey, roles)
    return roles


def _check_values(survey: Survey, values: list[str], as_lists: bool) -> None:
    for name in values:
        if as_lists or not holds_numbers(survey.kinds[name]):
            why = 'layout="list" needs one column of lists' if as_lists else why_not_values(survey, name)
            raise InputError(
                f"the column {name!r} cannot hold {'a' if values[1:] else 'the'} series' values: {why}"
            )
    if as_lists:
        raise unclear(survey, [], [])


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
