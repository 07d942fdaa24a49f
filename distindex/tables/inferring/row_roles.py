"""The roles of the columns where a row is a series: the list and wide layouts."""

from __future__ import annotations

import logging

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.inferring import doubts
from distindex.tables.inferring.choices import measurements, unclear
from distindex.tables.inferring.ordering import given_order, time_candidates
from distindex.tables.inferring.selection import in_time_order
from distindex.tables.inferring.survey import Roles, Survey, holds_numbers
from distindex.tables.names import (
    PANDAS_INDEX,
    fold,
    names_id,
    names_label,
    numbered_run,
    positional,
)

log = logging.getLogger(__name__)


def _refuse_time(times: list[str], kind: str) -> None:
    if times:
        raise InputError(
            f"time orders the rows of a long table, but here a row is a whole series ({kind} layout)"
        )


def list_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    """An array is a list column too, and may have its series down its columns."""
    request, kind = survey.request, survey.kinds[values[0]]
    survey.taken.update(values)
    width = getattr(kind, "list_size", None)
    is_array = len(survey.kinds) - len(survey.dataset.partition_columns) == 1
    is_column = width == 1 and is_array and survey.dataset.rows > 1 and request.length != 1
    if request.layout == "columns" and width:
        return Roles("columns", values, [], given_order(survey, times, []) if times else None, width)
    is_signal = request.layout is None and (request.windowed or request.queries)
    if is_column and (is_signal or request.layout == "long"):
        return Roles("long", values, [], width=1)
    if request.layout not in (None, "list") and not (request.layout == "wide" and is_array):
        raise InputError(
            f"layout is {request.layout!r}, but {values[0]!r} holds a list in each row; leave layout out"
        )
    if request.layout is None and not request.queries:
        if is_column:
            log.warning(
                'each value is read as a series by itself; if together they are one, set layout="long"'
            )
        doubts.check_array_edges(survey)
    return Roles("list", values, row_ids(survey, ids, times))


def row_ids(survey: Survey, ids: list[str], times: list[str]) -> list[str]:
    """Settle what names the series of the list layout, which has no times."""
    _refuse_time(times, "list")
    if ids:
        return ids
    if survey.request.queries:
        return _implied_ids(survey)
    doubts.warn_of_unused_index(survey)
    return []


def _implied_ids(survey: Survey) -> list[str]:
    """Return what names the rows of a table that has no ``id``: ``unique_id``, or an index with labels."""
    if survey.request.id is not None:
        return []
    ids = [name for name in survey.free if fold(name) == "uniqueid"][:1] or survey.levels
    if ids == [PANDAS_INDEX]:
        return []
    survey.taken.update(ids)
    return ids


def wide_roles(survey: Survey, values: list[str], ids: list[str], times: list[str]) -> Roles:
    """Settle a table with a column for each instant."""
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
        doubts.warn_of_left_out(survey, plain)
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
