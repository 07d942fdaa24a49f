"""Choose the columns that order the rows of a series.

The user's choice comes first, then a column of times, then a counter such as ``step``, a time that is split
into year, month and day, or numbers such as Unix times. With none of those, the rows keep the order of the
file, and any column that still looks like a time is named.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.arrays import all_match, nulls, numbers, to_arrow
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.dataset import Dataset
from distindex.tables.inference.profile import Probe, TableProfile
from distindex.tables.names import PANDAS_INDEX, TIME_NAMES, fold, is_id_name, is_order_name, listed
from distindex.tables.schemas import is_instant, is_number
from distindex.tables.series.layout import PARTS, Layout, TimeColumns
from distindex.tables.series.times import from_parts, from_text, part_numbers
from distindex.times.spans import DAY, HOUR, tick

_DATE_NAMES = ("date", "day", "datum", "ds", "yyyymmdd", "tradedate")
# At most this many columns are searched for text that holds times.
_MAX_TRIED_COLUMNS = 64
#: Fewer rows than this may be in order by chance.
_FEW_ROWS = 8
#: Few measurements are this large.
_HUGE = 1e8
_PROBED_FILES = 8
_PROBED_TEXT_ROWS = 1 << 20
#: The names of each of the `PARTS` of a time. ``mm`` is the month, unless another column is.
_PART_NAMES = [
    re.compile(f"(?:{names})(?:utc|local)?")
    for names in (
        "year|yr|yy|yyyy",
        "month|mon|mo|mm",
        "day|dy|dd|dayofmonth|doy|dayofyear",
        "hour|hr|hh",
        "minute|min|mn|mi|mm",
        "second|sec|ss",
    )
]
_TIME_WORD = re.compile(r"time|date|epoch|unix|stamp|utc|zeit|datum|fecha|^(m?jd|dt|secs?|ms|millis|micros)$")
#: What recent times are as numbers: years, serial dates, MATLAB's and Julian days, digits, and Unix times.
_TIME_RANGES = [
    *((1800, 2100), (20_000, 70_000), (700_000, 770_000), (2_400_000, 2_490_000)),
    *((1900 * 100**digits, 2100 * 100**digits) for digits in range(1, 6)),
    *((3e8 * 1000**unit, 4.2e9 * 1000**unit) for unit in range(4)),
]
#: Text with a time of day, three numbers that could be a date, a year or a month's name, or a Unix time.
_TIME_TEXT = (
    r"\d:\d\d|^\W*\d{1,4}[-/. ]\d\d?[-/. ]\d{2,4}(\D|$)|^(19|20)\d\d[-_]?[01]\d([-_]?[0-3]\d|$)"
    r"|(?i:(\d|\b)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)|\d{4}\s?[年년]"
    r"|^1\d{9}(\d{3}){0,3}(\.\d+)?$"
)


def given_order(profile: TableProfile, times: list[str], ids: list[str]) -> TimeColumns:
    """Return the time columns that the user named.

    If that is only one half of a date and a time of day, the other half is added with a warning.
    """
    if len(times) > 1:
        pair = date_and_clock(profile, times, named=True) if len(times) == 2 else None
        pair = pair or calendar_parts(profile, times)
        if pair is None or len(pair.columns) < len(times):
            raise InputError(
                "time must be one column, or a date and a time of day, or columns named year, month, day and "
                f"so on, but {listed(times)} are not"
            )
        return pair
    pair = date_and_clock(profile, [*times, *profile.free])
    if pair is None or times[0] not in pair.columns:
        return TimeColumns(times[0])
    if times[0] == pair.time and not profile.probe.repeats(ids, times):
        return TimeColumns(times[0])
    if profile.options.merges:
        remarks.warn(
            "readings are merged by %r alone; to keep them apart, %s",
            times[0],
            profile.how_to("time", *pair.columns),
        )
        return TimeColumns(times[0])
    remarks.warn(
        "the date in %r and the time of day in %r are joined to order the rows", pair.time, pair.clock
    )
    return pair


def infer_order(profile: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Return the columns that order the rows, or None. Raise if several columns of times could."""
    found = time_candidates(profile)
    pair = date_and_clock(profile, profile.free)
    joins = pair is not None and set(found) <= set(pair.columns)
    if pair is not None and joins and (found != [pair.time] or profile.probe.repeats(ids, [pair.time])):
        say = remarks.warn if pair.clock_digits else remarks.inform
        form = f" (as {pair.clock_digits})" if pair.clock_digits else ""
        say("the date in %r and the time of day in %r%s are joined", pair.time, pair.clock, form)
        return pair
    if len(found) > 1 and "ds" in found and "unique_id" in ids:
        return TimeColumns("ds")
    if len(found) > 1:
        raise InputError(
            f"any of {listed(found)} could order the rows; choose one: {profile.how_to('time', found[0])}"
        )
    return TimeColumns(found[0]) if found else _fallback_order(profile, ids)


def probable_times(profile: TableProfile, ids: list[str]) -> list[str]:
    """Return the columns that are meant as the time, whether or not they repeat under these ids."""
    pair = date_and_clock(profile, profile.free)
    meant = (order.columns for order, certain in _order_candidates(profile, ids) if certain)
    return pair.columns if pair else time_candidates(profile) or next(meant, [])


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


def _named_parts(profile: TableProfile, names: list[str]) -> list[str]:
    """Return the column of numbers that is named like each of the `PARTS` of a time, or ``""``."""

    def holds_digits(name: str) -> bool:
        kind = profile.kinds[name]
        return is_number(kind) or (kind == pa.string() and all_match(profile.probe.column(name), r"^\d+$"))

    left = names
    found = []
    for pattern in _PART_NAMES:
        found.append(
            next((name for name in left if pattern.fullmatch(fold(name)) and holds_digits(name)), "")
        )
        left = [name for name in left if name != found[-1]]
    return found if found[3] else [*found[:4], "", ""]  # `min` beside no hour is a minimum


def calendar_parts(profile: TableProfile, names: list[str]) -> TimeColumns | None:
    """Return the columns among `names` that split a time into year, month, day and so on, or None."""
    year, *parts = _named_parts(profile, names)
    if parts[1] and fold(parts[1]) in ("doy", "dayofyear"):
        parts[0] = ""
    last = next((at for at in range(1, len(parts)) if not parts[at]), len(parts))
    order = TimeColumns(year, parts=(*parts[:last], *[""] * (len(PARTS) - 1 - last)))
    if not year or len(order.columns) < 2:
        return None
    times = times_of(profile.probe, order)
    return order if times is not None and 2 * times.null_count < len(times) else None


def times_of(probe: Probe, order: TimeColumns) -> pa.Array | None:
    """Return the sample's times or numbers in some columns, or None if they hold text that is neither."""
    column = probe.column(order.time)
    if order.parts:
        return from_parts(column, [probe.column(name) if name else None for name in order.parts])
    if order.clock is not None:
        from distindex.times.parsing import join_date_and_time

        return join_date_and_time(column, probe.column(order.clock), order.clock_digits)
    return from_text(column) if column.type == pa.string() else column


def is_called_time(name: str) -> bool:
    """Return whether a name has a word for time in it, as ``logged_date`` has, but also ``response_time``."""
    return _TIME_WORD.search(fold(name)) is not None


def looks_like_times(name: str, column: pa.Array) -> bool:
    """Return whether a column's text is spelled like times, or its numbers have the size of times."""
    column = column.drop_null()
    if not len(column):
        return False
    if column.type == pa.string():
        return all_match(column.slice(0, 100), _TIME_TEXT) or is_called_time(name)
    if not is_number(column.type):
        return bool(pa.types.is_temporal(column.type))
    values = numbers(column).astype(np.float64)
    return any(low <= values.min() < values.max() <= high for low, high in _TIME_RANGES)


def numeric_times(profile: TableProfile, ids: list[str]) -> list[str]:
    """Return the free columns of numbers that behave like times, whatever they are called.

    That takes two of three signs: the name, the size, and that they are sorted or evenly spaced.
    """
    found = []
    for name in [name for name in profile.free if is_number(profile.kinds[name])][:_MAX_TRIED_COLUMNS]:
        column = profile.probe.column(name)
        is_named, has_size = is_called_time(name), looks_like_times(name, column)
        if is_id_name(name) or not (is_named or has_size):
            continue
        earlier, later = profile.probe.neighbours(ids, column.cast(pa.float64(), safe=False))
        steps = np.diff(np.unique(np.append(earlier, later)))
        is_sorted = len(steps) > 2 and (np.all(earlier <= later) or np.all(earlier >= later))
        is_even = len(steps) > 2 and np.mean(abs(steps / np.median(steps) - 1) < 0.1) > 3 / 4
        # Small whole numbers that fill a range are evenly spaced too, whatever they measure.
        is_even = is_even and not (np.median(steps) == 1 and later.min() < _HUGE)
        if is_named + has_size + (is_sorted or is_even) >= 2 and (
            is_sorted or is_even or np.all(later > _HUGE)
        ):
            found.append(name)
    return found


def _fallback_order(profile: TableProfile, ids: list[str]) -> TimeColumns | None:
    """Find columns that never repeat in a series and count its rows, such as ``step`` or Unix times."""
    repeating: list[str] = []
    for order, certain in _order_candidates(profile, ids):
        probe = profile.probe
        times = times_of(probe, order)
        if times is None or times.null_count == len(times) or not (certain or probe.sizes(ids).max() > 1):
            continue
        if probe.repeats(ids, order.columns) and not (certain and profile.options.merges):
            repeating = repeating or (order.columns if certain else [])
            continue
        if not probe.is_ordered(ids, times):
            keep = "" if profile.options.queries else '; to keep their own order, set time=""'
            remarks.warn("the rows are put in the order of %s%s", listed(order.columns), keep)
        elif certain and not (
            order.parts or is_order_name(order.time, loosely=False) or is_called_time(order.time)
        ):
            remarks.warn(
                '%r is taken for the time by its numbers alone; if it is none, set time=""', order.time
            )
        return order
    if repeating:
        remarks.warn(
            "%s repeats within a series, so the rows are read in their own order; if it is their time, "
            "name the series' id, or set time and duplicates",
            listed(repeating),
        )
    elif profile.levels == [PANDAS_INDEX] and _is_shuffled(profile, ids):
        remarks.warn("the rows are read in their own order, not their index's; to follow that, sort them")
    else:
        _name_unused_times(profile, ids)
    return None


def _name_unused_times(profile: TableProfile, ids: list[str]) -> None:
    """Name the columns that look like a time and vary within a series, though they cannot order the rows."""
    probe, kinds = profile.probe, profile.kinds
    own_order = "the rows are read in their own order"
    for name in [name for name in profile.free if kinds[name] == pa.string()][:_MAX_TRIED_COLUMNS]:
        column = probe.column(name)
        if looks_like_times(name, column) and len(probe.sizes([*ids, name])) > len(probe.sizes(ids)):
            remarks.warn(
                "%s, though %r, such as %.40r, looks like a time; to follow that, convert it (in a text "
                'file, with the read option date_format), and to keep their order, set time=""',
                own_order,
                name,
                column.drop_null()[0].as_py(),
            )
            return
    for name in [name for name in profile.free if is_number(kinds[name])][:_MAX_TRIED_COLUMNS]:
        earlier, later = probe.neighbours(ids, probe.column(name).cast(pa.float64(), safe=False))
        if len(later) < _FEW_ROWS or np.all(earlier < later) or np.any(earlier == later) or is_id_name(name):
            continue
        counts_down = np.all(later < earlier) and np.allclose(later - earlier, later[0] - earlier[0])
        if counts_down or (later.min() > _HUGE and looks_like_times(name, probe.column(name))):
            remarks.warn(
                '%s, though %r could be their time; if it is, %s, and if not, set time=""',
                own_order,
                name,
                profile.how_to("time", name),
            )
            return
    if parts := list(filter(None, _named_parts(profile, profile.free)[:5])):
        keys = np.column_stack([part_numbers(column) for column in probe.columns(parts)])
        ranks = np.unique(keys, axis=0, return_inverse=True)[1].reshape(-1)
        earlier, later = probe.neighbours(ids, to_arrow(ranks))
        # One column, such as the hour, goes round and round.
        is_astray = np.sum(later < earlier) > (0 if parts[1:] else 2 * np.sum(later > earlier) + 1)
        (remarks.warn if is_astray else remarks.inform)(
            "%s, not that of %s; to follow that, join those into one column of times",
            own_order,
            listed(parts),
        )


def past_midnight(dataset: Dataset, layout: Layout) -> Layout:
    """Adapt a layout whose times are times of day, if its rows run on past midnight."""
    assert layout.time is not None and layout.time_type is not None
    kind, stored = layout.time_type, dataset.schema.field(layout.time).type
    if not (pa.types.is_time(kind) or (pa.types.is_duration(kind) and stored == pa.string())):
        return layout
    probe = Probe(dataset, deep=True)
    times = times_of(probe, TimeColumns(layout.time))
    if times is None:
        return layout
    day = DAY // tick(times.type)
    earlier, later = (some.astype(np.int64) for some in probe.neighbours(layout.id, times))
    is_forward = np.sum(later > earlier) >= np.sum(later < earlier)
    earlier, later = (earlier, later) if is_forward else (later, earlier)
    wraps = later < earlier
    if not wraps.any() or np.any(earlier[wraps] - later[wraps] < day // 2):
        clocks = np.unique(np.append(earlier, later))
        if len(clocks) > 1 and np.diff(clocks).max() > max(day // 4, clocks[0] + day - clocks[-1]):
            remarks.warn("%r has no dates, so the rows are put in order from midnight on", layout.time)
        return layout
    # The day begins in the longest pause, if no series goes on through that.
    clocks = np.unique(np.append(earlier, later))
    pause = np.diff(clocks).argmax()
    start = (clocks[pause] + clocks[pause + 1] + 1) // 2
    if np.all(later + day * (later < start) >= earlier + day * (earlier < start)):
        remarks.inform("the times of day in %r pass midnight, and then count on from 24:00", layout.time)
        unit = kind.unit
        return replace(
            layout, time_type=pa.duration(unit), day_start=int(start) * tick(times.type) // tick(kind)
        )
    if not is_forward:
        raise InputError(
            f"the times of day in {layout.time!r} run backwards through more than a day; add their dates, or "
            'turn the rows round and set time=""'
        )
    remarks.warn(
        "the times of day in %r pass midnight and go on for over a day, so the rows are read in their own "
        "order; to use the times, add their dates",
        layout.time,
    )
    return replace(layout, time=None, time_type=None)


def warn_of_clock_changes(dataset: Dataset, layout: Layout) -> None:
    """Warn if the times are local ones across a change of the clocks, and no `timezone` says whose."""
    kind: pa.DataType = layout.time_type
    if layout.time is None or layout.timezone or not pa.types.is_timestamp(kind):
        return
    if kind.tz is None:
        order = TimeColumns(layout.time, layout.clock, layout.clock_digits, layout.parts)
        _warn_of_repeated_hour(Probe(dataset), order, layout.id)
    elif kind.tz == "UTC":
        _warn_of_offsets(dataset, layout.time)


def _warn_of_repeated_hour(probe: Probe, order: TimeColumns, ids: Sequence[str]) -> None:
    from distindex.times.zones import zone_that_repeats

    if (times := times_of(probe, order)) is None:
        return
    earlier, later = probe.neighbours(ids, times)
    is_back = later < earlier
    if not is_back.any() or np.any(earlier[is_back] - later[is_back] > HOUR // tick(times.type)):
        return
    if zone := zone_that_repeats(to_arrow(later[is_back]).view(times.type)):
        remarks.warn(
            "the times in %s go back where summer time ends, so that two hours are sorted into one; if they "
            'are local times, name their zone, as in timezone="%s"',
            listed(order.columns),
            zone,
        )


def _warn_of_offsets(dataset: Dataset, name: str) -> None:
    from distindex.tables.coercion import column_offsets
    from distindex.times.zones import matching_zone

    files = [file for file in dataset.files if file.rows]
    pieces = []
    for file in files[:: -(-len(files) // _PROBED_FILES)]:
        form = dataset.piece(file.path, 0, 0).format
        is_text = dataset.schema.field(name).type == pa.string() or (form is not None and form.is_text)
        # Only text has an offset for each row.
        pieces.append(dataset.piece(file.path, 0, min(file.rows, _PROBED_TEXT_ROWS if is_text else 1)))
    column = pa.concat_tables(piece.read([name]) for piece in pieces).column(0)
    if (written := column_offsets(pieces, name, column)) is None:
        return
    times = from_text(column.combine_chunks()) if column.type == pa.string() else column.combine_chunks()
    if times is not None and (offsets := numbers(written.combine_chunks())[~nulls(times)]).any():
        instants = numbers(times.view(pa.int64()).drop_null()) * tick(times.type)
        remarks.warn(
            "the times in %r have several offsets, so they are shown, and their days are counted, in UTC; "
            'to keep their own clock, name its zone, as in timezone="%s"',
            name,
            matching_zone(instants, offsets) or "Europe/Berlin",
        )


def _order_candidates(profile: TableProfile, ids: list[str]) -> Iterator[tuple[TimeColumns, bool]]:
    """Yield columns that may order the rows, likeliest first, and whether each is surely meant to."""
    kinds, levels = profile.kinds, profile.levels
    usable = [
        name
        for name in profile.free
        if is_number(kinds[name])
        or kinds[name] == pa.string()
        or (pa.types.is_temporal(kinds[name]) and not pa.types.is_interval(kinds[name]))
    ]
    certain = [name for name in usable if is_order_name(name, loosely=False)]
    yield from ((TimeColumns(name), True) for name in certain)
    if parts := calendar_parts(profile, profile.free):
        yield parts, True
    likely = [name for name in usable if is_order_name(name, loosely=True)]
    likely += [name for name in levels[-1:] if name in usable and not is_id_name(name)]
    texts = [name for name in usable if kinds[name] == pa.string() and not is_id_name(name)]
    likely += texts[:_MAX_TRIED_COLUMNS]
    yield from ((TimeColumns(name), False) for name in dict.fromkeys(likely) if name not in certain)
    yield from ((TimeColumns(name), True) for name in numeric_times(profile, ids) if name not in certain)


def _is_shuffled(profile: TableProfile, ids: list[str]) -> bool:
    """Return whether an unnamed pandas index would put the rows in another order."""
    probe = profile.probe
    return not probe.repeats(ids, [PANDAS_INDEX]) and not probe.is_ordered(ids, probe.column(PANDAS_INDEX))
