"""Which column, or which date and time of day, orders the rows of a series."""

from __future__ import annotations

import logging

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.inference.profile import TableProfile
from distindex.tables.names import PANDAS_INDEX, TIME_NAMES, fold, is_id_name, is_order_name, listed
from distindex.tables.schemas import is_instant, is_number
from distindex.tables.series.layout import TimeColumns
from distindex.tables.series.times import from_text

log = logging.getLogger(__name__)

_DATE_NAMES = ("date", "day", "datum", "ds", "yyyymmdd", "tradedate")
# A table with more columns than this besides its values is not searched for text that spells times.
_MOST_TRIED = 64


def time_candidates(survey: TableProfile) -> list[str]:
    """Return the free columns that are times by their name or their type."""
    kinds, free = survey.kinds, survey.free
    named = [name for name in free if fold(name) in TIME_NAMES and not pa.types.is_nested(kinds[name])]
    return named if len(named) == 1 else [name for name in free if name in named or is_instant(kinds[name])]


def holds_times(survey: TableProfile, level: str) -> bool:
    """Tell an index of times, fractions or dates as text from one of labels."""
    kind = survey.kinds[level]
    if kind == pa.string():
        return from_text(survey.probe.column(level)) is not None
    return bool(pa.types.is_temporal(kind) or (pa.types.is_floating(kind) and not is_id_name(level)))


def given_order(survey: TableProfile, times: list[str], ids: list[str]) -> TimeColumns:
    """Take the user's column or two. Half of a date and a time of day is completed, with a warning."""
    if len(times) > 1:
        pair = date_and_clock(survey, times, named=True) if len(times) == 2 else None
        if pair is None:
            raise InputError(
                f"time must be one column, or a date and a time of day, but {listed(times)} are not"
            )
        return pair
    pair = date_and_clock(survey, [*times, *survey.free])
    if pair is None or times[0] not in pair.columns:
        return TimeColumns(times[0])
    if times[0] == pair.time and not survey.probe.repeats(ids, times):
        return TimeColumns(times[0])
    if survey.request.merges:
        log.warning(
            "readings are merged by %r alone; to keep them apart, %s",
            times[0],
            survey.how_to("time", *pair.columns),
        )
        return TimeColumns(times[0])
    log.warning(
        "the date in %r and the time of day in %r are joined to order the rows", pair.time, pair.clock
    )
    return pair


def infer_order(survey: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Find what orders the rows. Several columns of times are an error."""
    found = time_candidates(survey)
    pair = date_and_clock(survey, survey.free)
    joins = pair is not None and set(found) <= set(pair.columns)
    if pair is not None and joins and (found != [pair.time] or survey.probe.repeats(ids, [pair.time])):
        level = logging.WARNING if pair.clock_digits else logging.INFO
        form = f" (as {pair.clock_digits})" if pair.clock_digits else ""
        log.log(level, "the date in %r and the time of day in %r%s are joined", pair.time, pair.clock, form)
        return pair
    if len(found) > 1 and "ds" in found and "unique_id" in ids:
        return TimeColumns("ds")
    if len(found) > 1:
        raise InputError(
            f"any of {listed(found)} could order the rows; choose one: {survey.how_to('time', found[0])}"
        )
    return TimeColumns(found[0]) if found else _counting_order(survey, ids)


def date_and_clock(survey: TableProfile, names: list[str], named: bool = False) -> TimeColumns | None:
    """Find one column of days and one of times of day, by what they hold. Digits need a name as well."""
    kinds = survey.kinds

    def may_be(name: str) -> bool:
        return bool(
            pa.types.is_temporal(kinds[name])
            or kinds[name] == pa.string()
            or pa.types.is_integer(kinds[name])
        )

    names = list(filter(may_be, names))
    if len(names) > _MOST_TRIED:
        names = [name for name in names if not is_number(kinds[name]) or is_order_name(name, loosely=True)]
    if not 2 <= len(names) <= _MOST_TRIED:
        return None
    from distindex.tables.text.clocks import as_dates, bare_name, clock_digits, time_of_day

    dates, unread = [], []
    clocks: list[tuple[str, str | None]] = []
    for name, column in zip(names, survey.probe.columns(names), strict=True):
        is_called_date = named or bare_name(name) in _DATE_NAMES
        if column.null_count == len(column) or (
            pa.types.is_duration(column.type) and not (named or is_order_name(name, loosely=False))
        ):
            continue
        if (is_called_date or not is_number(column.type)) and as_dates(column) is not None:
            dates.append(name)
        elif time_of_day(column) is not None:
            clocks.append((name, None))
        elif digits := clock_digits("time" if named and bare_name(name) != "hour" else name, column):
            clocks.append((name, digits))
        elif is_called_date and column.type == pa.string():
            unread.append(name)
    if len(clocks) == 1 and unread and not dates:
        raise InputError(
            f"the column {clocks[0][0]!r} has times of day, but the dates in {unread[0]!r}, such as "
            f"{survey.probe.column(unread[0]).drop_null()[0].as_py()!r:.40}, cannot be read in just one way; "
            "convert them (in a text file, with the read option date_format)"
        )
    return TimeColumns(dates[0], *clocks[0]) if len(dates) == len(clocks) == 1 else None


def _counting_order(survey: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Find a column such as ``step``, an index, or months as text, that never repeats within a series."""
    passed_over = []
    for name, certain in _order_candidates(survey):
        probe = survey.probe
        column = probe.column(name)
        times = from_text(column) if column.type == pa.string() else column
        if times is None or times.null_count == len(times) or not (certain or probe.sizes(ids).max() > 1):
            continue
        if probe.repeats(ids, [name]) and not (certain and survey.request.merges):
            if certain:
                passed_over.append(name)
            continue
        if not probe.is_ordered(ids, times):
            keep = "" if survey.request.queries else '; to keep their own order, set time=""'
            log.warning("the rows are put in the order of %r%s", name, keep)
        return TimeColumns(name)
    if passed_over:
        log.warning(
            "%r repeats within a series, so the rows are read in their own order; if it is their time, "
            "name the series' id, or set time and duplicates",
            passed_over[0],
        )
    elif survey.levels == [PANDAS_INDEX] and _is_shuffled(survey, ids):
        log.warning("the rows are read in their own order, not their index's; to follow that, sort them")
    return None


def _is_shuffled(survey: TableProfile, ids: list[str]) -> bool:
    probe = survey.probe
    return not probe.repeats(ids, [PANDAS_INDEX]) and not probe.is_ordered(ids, probe.column(PANDAS_INDEX))


def _order_candidates(survey: TableProfile) -> list[tuple[str, bool]]:
    """List columns from the likeliest, each with whether its name alone says that it is an order."""
    kinds, levels = survey.kinds, survey.levels
    usable = [
        name
        for name in survey.free
        if is_number(kinds[name])
        or kinds[name] == pa.string()
        or (pa.types.is_temporal(kinds[name]) and not pa.types.is_interval(kinds[name]))
    ]
    certain = [name for name in usable if is_order_name(name, loosely=False)]
    likely = [name for name in usable if is_order_name(name, loosely=True)]
    likely += [name for name in levels[-1:] if name in usable and not is_id_name(name)]
    likely += [name for name in usable if kinds[name] == pa.string() and not is_id_name(name)][:_MOST_TRIED]
    return [(name, name in certain) for name in dict.fromkeys([*certain, *likely])]
