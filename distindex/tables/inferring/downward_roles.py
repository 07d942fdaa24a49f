"""The roles of the columns where series run down the rows: the long and columns layouts."""

from __future__ import annotations

import logging
from dataclasses import replace

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.inferring import doubts
from distindex.tables.inferring.choices import measurements, unclear
from distindex.tables.inferring.ordering import evident_order, given_order, holds_times, time_candidates
from distindex.tables.inferring.survey import Roles, Survey
from distindex.tables.names import (
    PANDAS_INDEX,
    fold,
    names_id,
    names_order,
    numbered_run,
)
from distindex.tables.schemas import is_number
from distindex.tables.series.layout import Order

log = logging.getLogger(__name__)


def downward_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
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
    roles = Roles("columns" if by_column else "long", values, ids, order)
    if not values:
        roles = _infer_readings(survey, roles)
    survey.taken.update(roles.values)
    doubts.check_ids(survey, roles)
    if order is None and request.time is None:
        doubts.warn_of_calendar(survey, ids)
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
    if not ids and not levels and survey.request.queries:  # A search has no option that could name it.
        named = [name for name in survey.free if names_id(name) and not pa.types.is_nested(kinds[name])]
        leaves_values = bool(survey.taken) or not set(survey.numeric) <= set(named)
        ids = named if len(named) == 1 and leaves_values and survey.probe.sizes(named).max() > 1 else []
    if not ids and levels and levels != [PANDAS_INDEX]:
        timed = [name for name in levels if holds_times(survey, name) or names_order(name, loosely=True)]
        has_other_time = (
            times or any(names_order(name, loosely=False) for name in survey.free) or time_candidates(survey)
        )
        is_label = len(levels) == 1 and (names_id(levels[0]) or kinds[levels[0]] == pa.string())
        if not (timed or has_other_time or is_label):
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
    if (roles.kind == "columns" or request.channels) and (chosen := plain or numeric):
        doubts.warn_of_left_out(survey, chosen)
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
        is_evident = pa.types.is_temporal(survey.kinds[times[0]]) or names_order(times[0], loosely=False)
        log.log(
            logging.INFO if is_evident else logging.WARNING,
            'each of the %d columns beside %r is read as a series; if each row is one, set layout="wide"',
            len(plain),
            times[0],
        )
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
