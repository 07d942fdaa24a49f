"""Choose the column, or the pair of a date and a time of day, that orders the rows of a series.

The user's choice comes first, then a column of times, and then a counter such as ``step``. With none of
those, the rows keep the order of the file.
"""

from __future__ import annotations

import logging

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.inference.profile import TableProfile
from distindex.tables.names import PANDAS_INDEX, TIME_NAMES, fold, is_id_name, is_order_name, listed
from distindex.tables.schemas import is_instant, is_number
from distindex.tables.series.layout import TimeColumns
from distindex.tables.series.times import from_text

_DATE_NAMES = ("date", "day", "datum", "ds", "yyyymmdd", "tradedate")
# At most this many columns are searched for text that holds times.
_MAX_TRIED_COLUMNS = 64


def given_order(profile: TableProfile, times: list[str], ids: list[str]) -> TimeColumns:
    """Return the time columns that the user named.

    If that is only one half of a date and a time of day, the other half is added with a warning.
    """
    if len(times) > 1:
        pair = date_and_clock(profile, times, named=True) if len(times) == 2 else None
        if pair is None:
            raise InputError(
                f"time must be one column, or a date and a time of day, but {listed(times)} are not"
            )
        return pair
    pair = date_and_clock(profile, [*times, *profile.free])
    if pair is None or times[0] not in pair.columns:
        return TimeColumns(times[0])
    if times[0] == pair.time and not profile.probe.repeats(ids, times):
        return TimeColumns(times[0])
    if profile.options.merges:
        profile.warn(
            "readings are merged by %r alone; to keep them apart, %s",
            times[0],
            profile.how_to("time", *pair.columns),
        )
        return TimeColumns(times[0])
    profile.warn(
        "the date in %r and the time of day in %r are joined to order the rows", pair.time, pair.clock
    )
    return pair


def infer_order(profile: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Return the columns that order the rows, or None. Raise if several columns of times could."""
    found = time_candidates(profile)
    pair = date_and_clock(profile, profile.free)
    joins = pair is not None and set(found) <= set(pair.columns)
    if pair is not None and joins and (found != [pair.time] or profile.probe.repeats(ids, [pair.time])):
        level = logging.WARNING if pair.clock_digits else logging.INFO
        form = f" (as {pair.clock_digits})" if pair.clock_digits else ""
        profile.warn(
            "the date in %r and the time of day in %r%s are joined", pair.time, pair.clock, form, level=level
        )
        return pair
    if len(found) > 1 and "ds" in found and "unique_id" in ids:
        return TimeColumns("ds")
    if len(found) > 1:
        raise InputError(
            f"any of {listed(found)} could order the rows; choose one: {profile.how_to('time', found[0])}"
        )
    return TimeColumns(found[0]) if found else _fallback_order(profile, ids)


def time_candidates(profile: TableProfile) -> list[str]:
    """Return the free columns that are times by their name or their type."""
    kinds, free = profile.kinds, profile.free
    named = [name for name in free if fold(name) in TIME_NAMES and not pa.types.is_nested(kinds[name])]
    return named if len(named) == 1 else [name for name in free if name in named or is_instant(kinds[name])]


def holds_times(profile: TableProfile, level: str) -> bool:
    """Return whether an index level holds times, fractions or dates as text, and not labels."""
    kind = profile.kinds[level]
    if kind == pa.string():
        return from_text(profile.probe.column(level)) is not None
    return bool(pa.types.is_temporal(kind) or (pa.types.is_floating(kind) and not is_id_name(level)))


def date_and_clock(profile: TableProfile, names: list[str], named: bool = False) -> TimeColumns | None:
    """Return the one column of dates and the one of times of day among `names`, or None.

    They are recognised by their values. Bare digits also need a fitting name, unless the user `named` them.
    """
    kinds = profile.kinds
    types = (pa.types.is_temporal, pa.types.is_string, pa.types.is_integer)
    names = [name for name in names if any(is_type(kinds[name]) for is_type in types)]
    if len(names) > _MAX_TRIED_COLUMNS:
        names = [name for name in names if not is_number(kinds[name]) or is_order_name(name, loosely=True)]
    if not 2 <= len(names) <= _MAX_TRIED_COLUMNS:
        return None
    from distindex.tables.series.times import bare_name, clock_digits
    from distindex.times.parsing import as_dates, time_of_day

    dates, unparsed = [], []
    clocks: list[tuple[str, str | None]] = []
    for name, column in zip(names, profile.probe.columns(names), strict=True):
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
            unparsed.append(name)
    if len(clocks) == 1 and unparsed and not dates:
        example = profile.probe.column(unparsed[0]).drop_null()[0].as_py()
        raise InputError(
            f"the column {clocks[0][0]!r} has times of day, but the dates in {unparsed[0]!r}, such as "
            f"{example!r:.40}, cannot be read in just one way; "
            "convert them (in a text file, with the read option date_format)"
        )
    return TimeColumns(dates[0], *clocks[0]) if len(dates) == len(clocks) == 1 else None


def _fallback_order(profile: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Find a column such as ``step``, an index or months as text that never repeats in a series."""
    repeating = []
    for name, certain in _order_candidates(profile):
        probe = profile.probe
        column = probe.column(name)
        times = from_text(column) if column.type == pa.string() else column
        if times is None or times.null_count == len(times) or not (certain or probe.sizes(ids).max() > 1):
            continue
        if probe.repeats(ids, [name]) and not (certain and profile.options.merges):
            if certain:
                repeating.append(name)
            continue
        if not probe.is_ordered(ids, times):
            keep = "" if profile.options.queries else '; to keep their own order, set time=""'
            profile.warn("the rows are put in the order of %r%s", name, keep)
        return TimeColumns(name)
    if repeating:
        profile.warn(
            "%r repeats within a series, so the rows are read in their own order; if it is their time, "
            "name the series' id, or set time and duplicates",
            repeating[0],
        )
    elif profile.levels == [PANDAS_INDEX] and _is_shuffled(profile, ids):
        profile.warn("the rows are read in their own order, not their index's; to follow that, sort them")
    return None


def _order_candidates(profile: TableProfile) -> list[tuple[str, bool]]:
    """Return columns that may order the rows, likeliest first, and whether each name is conclusive."""
    kinds, levels = profile.kinds, profile.levels
    usable = [
        name
        for name in profile.free
        if is_number(kinds[name])
        or kinds[name] == pa.string()
        or (pa.types.is_temporal(kinds[name]) and not pa.types.is_interval(kinds[name]))
    ]
    certain = [name for name in usable if is_order_name(name, loosely=False)]
    likely = [name for name in usable if is_order_name(name, loosely=True)]
    likely += [name for name in levels[-1:] if name in usable and not is_id_name(name)]
    texts = [name for name in usable if kinds[name] == pa.string() and not is_id_name(name)]
    likely += texts[:_MAX_TRIED_COLUMNS]
    return [(name, name in certain) for name in dict.fromkeys([*certain, *likely])]


def _is_shuffled(profile: TableProfile, ids: list[str]) -> bool:
    """Return whether an unnamed pandas index would put the rows in another order."""
    probe = profile.probe
    return not probe.repeats(ids, [PANDAS_INDEX]) and not probe.is_ordered(ids, probe.column(PANDAS_INDEX))
