"""Decide which layout a table has, and which columns are its values, its id and its time.

`assign_roles` takes what the user named, and passes the rest to the rules of one family of layouts:
`_list_roles`, `_wide_roles`, `_long_roles` (long and columns) or `_channel_roles`. A rule that has to guess
logs a layout warning. If no reading is clearly right, the error lists the choices.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.arrays import list_parts, nulls
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.dataset import Dataset
from distindex.tables.formats import FORMATS, named_format
from distindex.tables.inference import diagnostics, extras
from distindex.tables.inference.diagnostics import ambiguous_layout, measurement_columns, why_not_values
from distindex.tables.inference.ordering import (
    calendar_parts,
    given_order,
    holds_times,
    infer_order,
    looks_like_times,
    numeric_times,
    time_candidates,
)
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

_PROBED_ROWS = 64


def assign_roles(dataset: Dataset, options: LayoutOptions) -> ColumnRoles:
    """Return the role of each column, or raise InputError if the layout is ambiguous."""
    names = dataset.schema.names
    options = _resolve_channels(dataset, options)
    choose = select if options.layout == "columns" or options.channels else select_points
    values = [] if options.values is None else choose(options.values, names)
    if options.values is not None and not values:
        raise InputError("values names no column")
    times = [] if options.time is None or options.time in (False, "") else select(options.time, names)
    if options.id is None:
        called_id = [name for name in names if fold(name) == "id" and name not in (*values, *times)]
        ids = find_columns(["id"], called_id) if called_id else []
    else:
        ids = select(options.id, names)
    taken = Counter([*values, *ids, *times])
    if repeated := [name for name, count in taken.items() if count > 1]:
        raise InputError(f"the column {repeated[0]!r} is given twice among values, id and time")
    profile = TableProfile(dataset, options, {*taken, *filter(None, [options.revision])})
    if options.channels:
        return _channel_roles(profile, values, ids, times)
    if not values and diagnostics.may_be_decimals(profile) and len(profile.numeric) == 1:
        raise InputError(f"the lines of {dataset.location} are two whole numbers; {diagnostics.IF_DECIMALS}")
    may_be_list = options.layout != "wide" or len(profile.free) == 1
    if not values and may_be_list and (not times or options.layout == "list"):
        lists = [name for name in profile.free if holds_series(profile.kinds[name])]
        lists = [name for name in lists if is_number(profile.kinds[name].value_type)]
        values = lists if len(lists) == 1 else []
    if len(values) == 1 and holds_series(profile.kinds[values[0]]):
        roles = _list_roles(profile, values, ids, times)
    else:
        _check_values(profile, values, options.layout == "list")
        infer = _wide_roles if _is_wide(profile, values, ids, times) else _long_roles
        roles = infer(profile, values, ids, times)
    diagnostics.warn_of_joined_files(profile, roles)
    return roles


def _check_values(profile: TableProfile, values: list[str], as_lists: bool) -> None:
    for name in values:
        if as_lists or not holds_numbers(profile.kinds[name]):
            why = 'layout="list" needs one column of lists' if as_lists else why_not_values(profile, name)
            raise InputError(
                f"the column {name!r} cannot hold {'a' if values[1:] else 'the'} series' values: {why}"
            )
    if as_lists:
        raise ambiguous_layout(profile, [], [])


def _is_wide(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> bool:
    """Return whether the table should be read with a series in each row, one point in each column."""
    if profile.options.layout is not None:
        return profile.options.layout == "wide"
    if values:
        return len(values) > 1 and not (times and not ids)
    numeric = profile.numeric
    if times or len(numeric) < 2 or "value" in map(fold, numeric):
        return False
    run = numbered_run(numeric)
    if run and diagnostics.is_named_like_points(run) and (ids or profile.options.queries) and len(run) > 2:
        return bool(ids) or not time_candidates(profile) or len(run) == profile.options.length
    indexed_by_time = not ids and any(holds_times(profile, name) for name in profile.levels)
    ordered = any(is_order_name(name, loosely=name in profile.levels) for name in profile.free)
    if time_candidates(profile) or indexed_by_time or ordered:
        return False
    if run or len(numeric) == profile.options.length or profile.probe.sizes(ids).max() == 1:
        return True
    return not (calendar_parts(profile, profile.free) or numeric_times(profile, ids))


def _list_roles(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Assign roles around a list column. An array is one too, and may have a series in each column."""
    options, kind = profile.options, profile.kinds[values[0]]
    profile.taken.update(values)
    width = getattr(kind, "list_size", None)
    is_array = len(profile.kinds) - len(profile.dataset.partition_columns) == 1
    is_column = width == 1 and is_array and profile.dataset.rows > 1 and options.length != 1
    if options.layout == "columns" and width:
        return ColumnRoles("columns", values, [], given_order(profile, times, []) if times else None, width)
    is_signal = options.layout is None and (options.windowed or options.queries)
    if is_column and (is_signal or options.layout == "long"):
        return ColumnRoles("long", values, [], width=1)
    if options.layout not in (None, "list") and not (options.layout == "wide" and is_array):
        raise InputError(
            f"layout is {options.layout!r}, but {values[0]!r} holds a list in each row; leave layout out"
        )
    if options.layout is None and not options.queries:
        if is_column:
            remarks.warn(
                'each value is read as a series by itself; if together they are one, set layout="long"'
            )
        diagnostics.check_array_edges(profile)
    return ColumnRoles("list", values, _row_ids(profile, ids, times))


def _row_ids(profile: TableProfile, ids: list[str], times: list[str]) -> list[str]:
    """Return the id columns of the list layout, which can have no time."""
    _refuse_time(times, "list")
    if ids:
        return ids
    if profile.options.queries:
        return _implied_ids(profile)
    diagnostics.warn_of_unused_index(profile)
    return []


def _implied_ids(profile: TableProfile) -> list[str]:
    """Return the id of a table that has no column ``id``: ``unique_id``, or an index of labels."""
    if profile.options.id is not None:
        return []
    ids = [name for name in profile.free if fold(name) == "uniqueid"][:1] or profile.levels
    if ids == [PANDAS_INDEX]:
        return []
    profile.taken.update(ids)
    return ids


def _refuse_time(times: list[str], kind: str) -> None:
    if times:
        raise InputError(
            f"time orders the rows of a long table, but here a row is a whole series ({kind} layout)"
        )


def _wide_roles(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Assign the roles of a table with a column for each point."""
    _refuse_time(times, "wide")
    dated = time_candidates(profile)
    # Beside columns that are not numbered, an index may as well be the time of a series in each.
    is_plain = profile.options.layout or numbered_run(profile.numeric) or all(map(is_id_name, profile.levels))
    is_plain = is_plain or len(profile.numeric) == profile.options.length
    if not ids and (profile.options.queries if values else is_plain):
        ids = _implied_ids(profile)
    if not values:
        values, ids = _infer_wide_values(profile, ids)
        values = in_time_order(values)
    roles = ColumnRoles("wide", values, ids)
    diagnostics.warn_of_labels(profile, roles)
    diagnostics.warn_of_columns(profile, roles, dated)
    if not ids:
        diagnostics.warn_of_unused_index(profile)
    return roles


def _infer_wide_values(profile: TableProfile, ids: list[str]) -> tuple[list[str], list[str]]:
    """Return the value columns of a wide table and its id columns, which may be found here."""
    options, numeric = profile.options, profile.numeric
    rest = [name for name in profile.free if name not in profile.levels]
    if not ids and rest == positional(len(rest)) and options.id is None:
        ids = _unnamed_id(profile, rest)
        rest = [name for name in rest if name not in ids]
        numeric = [name for name in numeric if name not in ids]
    run, plain = numbered_run(numeric), measurement_columns(profile)
    is_explicit = options.layout == "wide"
    if any(name in profile.dataset.notes for name in rest):
        raise ambiguous_layout(profile, ids, [])
    if run and (
        run == rest or (run == plain and (is_explicit or options.queries)) or len(run) == options.length
    ):
        diagnostics.check_edges(profile, run)
        return run, ids
    if options.queries and not ids and len(numeric) == len(rest) == 2:  # Perhaps times and values.
        return numeric, ids
    fits = is_explicit or len(plain) == options.length or (ids and plain == rest)
    only_labels_left_out = plain == [name for name in numeric if not is_label_name(name)]
    if plain and not run and fits and (is_explicit or only_labels_left_out):
        diagnostics.warn_of_left_out(profile, plain)
        return plain, ids
    raise ambiguous_layout(profile, ids, [])


def _unnamed_id(profile: TableProfile, names: list[str]) -> list[str]:
    """Return the first of some unnamed columns if it is clearly an id. Raise if it only might be."""
    first, *rest = names
    kinds, options = profile.kinds, profile.options
    if not holds_numbers(kinds[first]):
        ids = [first] if first not in profile.dataset.notes and len(rest) > 1 else []
        if ids and kinds[first] == pa.string():
            diagnostics.warn_of_number_as_id(profile, first)
    elif not pa.types.is_integer(kinds[first]) or any(pa.types.is_integer(kinds[name]) for name in rest):
        ids = []
    elif options.length == len(rest):
        remarks.warn("the whole number that begins each line is read as its id, and the rest as its values")
        ids = [first]
    elif options.length == len(names) or (options.queries and len(names) == 2):
        ids = []
    else:
        raise ambiguous_layout(profile, [], [])
    profile.taken.update(ids)
    return ids


def _long_roles(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Assign the roles of a long or columns table: the id, then the time, then the rest as values."""
    options = profile.options
    several = len(values) > 1 and not options.channels
    if options.layout == "long" and several:
        other = ", and for the channels of one series, set channels" if options.may_set_channels else ""
        raise InputError(
            f'a long table has one column of values; for a series in each, set layout="columns"{other}'
        )
    by_column = options.layout == "columns" or several
    if by_column and options.id is not None and ids:
        raise InputError("in the columns layout a series is named by its header, so there can be no id")
    if by_column:
        ids = []
    elif not ids:
        ids = _long_ids(profile, times)
    is_open = not (values or options.layout or options.channels or options.queries)
    if is_open and not ids and options.id is None and _has_one_measurement(profile):
        ids = extras.text_ids(profile, times)
        profile.taken.update(ids)
    # The only numbers are the values, whatever their name.
    only = profile.numeric if not values and len(profile.numeric) == 1 else []
    profile.taken.update(only)
    order = given_order(profile, times, ids) if times else _long_order(profile, ids)
    profile.taken.update(order.columns if order else ())
    profile.taken.difference_update(only)
    roles = ColumnRoles("columns" if by_column else "long", values, ids, order)
    if not values:
        roles = _infer_long_values(profile, roles)
    profile.taken.update(roles.values)
    diagnostics.check_ids(profile, roles)
    return roles


def _has_one_measurement(profile: TableProfile) -> bool:
    """Return whether a table has text beside at most one column of numbers that is no time."""
    others = extras.other_columns(profile)
    plain = [name for name in measurement_columns(profile) if name not in others]
    if others and len(plain) > 1:
        parts = calendar_parts(profile, profile.free)
        times = [*numeric_times(profile, []), *(parts.columns if parts else ())]
        plain = [name for name in plain if name not in times]
    return bool(others) and len(plain) <= 1


def _long_ids(profile: TableProfile, times: list[str]) -> list[str]:
    """Return the implied id of a long table: ``unique_id``, or the index levels other than its time."""
    if profile.options.id is not None:
        return []
    kinds, levels = profile.kinds, profile.levels
    ids = [name for name in profile.free if fold(name) == "uniqueid"][:1]
    if not ids and not levels and profile.options.queries:  # A search has no option that could name it.
        named = [name for name in profile.free if is_id_name(name) and not pa.types.is_nested(kinds[name])]
        leaves_values = bool(profile.taken) or not set(profile.numeric) <= set(named)
        ids = named if len(named) == 1 and leaves_values and profile.probe.sizes(named).max() > 1 else []
    if not ids and levels and levels != [PANDAS_INDEX]:
        timed = [name for name in levels if holds_times(profile, name) or is_order_name(name, loosely=True)]
        has_order_name = any(is_order_name(name, loosely=False) for name in profile.free)
        has_other_time = times or has_order_name or time_candidates(profile)
        is_label = len(levels) == 1 and (is_id_name(levels[0]) or kinds[levels[0]] == pa.string())
        if not (timed or has_other_time or is_label):
            timed = levels[-1:]
        ids = [name for name in levels if name not in timed]
        if ids and profile.probe.sizes(ids).max() == 1:  # They name rows, not series.
            ids = []
    profile.taken.update(ids)
    return ids


def _long_order(profile: TableProfile, ids: list[str]) -> TimeColumns | None:
    if profile.options.time is not None:
        return None
    levels = profile.levels
    is_last_level = len(profile.dataset.index_columns) > 1 and len(levels) == 1 and bool(ids)
    if is_last_level and is_number(profile.kinds[levels[0]]) and not time_candidates(profile):
        return TimeColumns(levels[0])
    return infer_order(profile, ids)


def _infer_long_values(profile: TableProfile, roles: ColumnRoles) -> ColumnRoles:
    """Choose the value columns, which also decides between the long and columns layouts."""
    options, numeric, plain = profile.options, profile.numeric, measurement_columns(profile)
    times = [] if roles.order is None else roles.order.columns
    rest = [name for name in profile.free if name not in profile.levels]
    if any(name in profile.dataset.notes for name in rest):
        raise ambiguous_layout(profile, roles.id, times)
    if (roles.kind == "columns" or options.channels) and (chosen := plain or numeric):
        diagnostics.warn_of_left_out(profile, chosen)
        extras.check_text(
            profile, roles.id, f"name the others in {'channels' if options.channels else 'values'}"
        )
        if options.channels:
            chosen = extras.without_bookkeeping(profile, roles, chosen)
        elif not options.queries:
            extras.warn_of_bookkeeping(profile, roles, chosen)
        return replace(roles, values=chosen)
    if "y" in numeric and times == ["ds"]:
        return replace(roles, values=["y"])
    is_plain = (
        times or set(roles.id) <= set(profile.dataset.index_columns) or options.layout or options.queries
    )
    if len(rest) == len(numeric) == 1 and is_plain:
        return replace(roles, values=numeric)
    if options.layout == "long" or options.queries:
        called = [name for name in plain if fold(name) == "value"]
        if len(only := called or plain or numeric) == 1:
            if not (called or options.queries):
                extras.check_text(profile, roles.id, f'set values="{only[0]}"')
            return replace(roles, values=only)
    others = extras.other_columns(profile)
    only = [name for name in numeric if name not in others]
    has_unread_time = not times and any(looks_like_times(name, profile.probe.column(name)) for name in others)
    if len(only) == 1 and is_plain and options.layout is None and not has_unread_time:
        extras.check_text(profile, roles.id, f'set values="{only[0]}"')
        return replace(roles, values=only, kept=extras.constant_text(profile, roles))
    if options.layout is None and _is_columns_layout(profile, roles, times):
        is_evident = pa.types.is_temporal(profile.kinds[times[0]]) or is_order_name(times[0], loosely=False)
        (remarks.inform if is_evident else remarks.warn)(
            'each of the %d columns beside %r is read as a series; if each row is one, set layout="wide"',
            len(plain),
            times[0],
        )
        extras.warn_of_bookkeeping(profile, roles, plain)
        return replace(roles, kind="columns", values=plain)
    raise ambiguous_layout(profile, roles.id, times)


def _is_columns_layout(profile: TableProfile, roles: ColumnRoles, times: list[str]) -> bool:
    """Return whether the table is one row for each time, and otherwise only measurements."""
    plain = measurement_columns(profile)
    if roles.id or not times or len(plain) < 2 or plain != profile.free or "value" in map(fold, plain):
        return False
    if (run := numbered_run(plain)) and diagnostics.is_named_like_points(run):
        return False
    if profile.probe.repeats([], times):
        return profile.options.merges and not diagnostics.id_candidates(profile, [], times)
    return True


def wants_channels(channels: Any) -> bool:
    """Return whether the option `channels` is set."""
    return channels is not None and channels is not False


def numbered_channels(count: int) -> tuple[str, ...]:
    """Return the names "0", "1", ... of channels that have none of their own."""
    return tuple(map(str, range(count)))


def _resolve_channels(dataset: Dataset, options: LayoutOptions) -> LayoutOptions:
    """Move the columns that the option `channels` names to `values`.

    Afterwards `channels` is None, False, True, or the names of the channels inside one column.
    """
    given = options.channels
    if not wants_channels(given):
        return options
    if options.layout in ("wide", "columns"):
        raise InputError(f"the {options.layout} layout has one channel; leave out layout, or channels")
    if given is True:
        return options
    if not isinstance(given, str) and not hasattr(given, "__iter__"):
        raise InputError(f"channels must be True or the names of columns, not {given!r:.40}")
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(map(str, given))
    if not names:
        return replace(options, channels=None)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the channel {repeated[0]!r} is given twice")
    columns = dataset.schema.names
    values = None if options.values is None else select(options.values, columns)
    holders = [
        name for name in values or columns if _holds_all_channels(dataset.schema.field(name).type, options)
    ]
    if holders and (values or not set(map(fold, names)) & set(map(fold, columns))):
        return replace(options, channels=tuple(names))
    if len(names) > len(columns) == 1 and holds_series(dataset.schema.types[0]):
        raise InputError(
            'the data is a matrix, with no axis for channels; if each row is one reading, set layout="long"; '
            "if each is a channel, save it with the shape (1, channels, points)"
        )
    chosen = select(given if isinstance(given, str) else names, columns)
    if values not in (None, chosen):
        raise InputError("channels names the columns of values, so leave values out")
    return replace(options, values=chosen, channels=True)


def declares_channels(dataset: Dataset) -> bool:
    """Return whether the files' format says that their columns are channels, as ``.ts`` does."""
    return "values_1" in dataset.schema.names and all(
        named_format(one.path) == FORMATS["ts"] for one in dataset.files
    )


def _holds_all_channels(kind: pa.DataType, options: LayoutOptions) -> bool:
    """Return whether one column has every channel: of a whole series, or if long, of one reading."""
    return holds_series(kind) if options.layout == "long" else holds_channels(kind)


def _channel_roles(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Assign roles when `channels` is set. The table may still turn out to have only one."""
    options, kinds = profile.options, profile.kinds
    values = values or _list_columns(profile)
    profile.taken.update(values)
    if len(values) == 1 and _holds_all_channels(kinds[values[0]], options):
        return _in_one_column(profile, values, ids, times)
    as_lists = options.layout == "list" or (bool(values) and holds_series(kinds[values[0]]))
    for name in values:
        if not (holds_series if as_lists else holds_numbers)(kinds[name]):
            wanted = "a list of numbers" if as_lists else "a number"
            raise InputError(
                f"the column {name!r} cannot be a channel: each needs {wanted} in a row, and "
                f"{why_not_values(profile, name)}"
            )
    if as_lists and (not values or options.layout == "long"):
        raise InputError(f"layout is {options.layout!r}, which the channels are not in; leave layout out")
    if not as_lists:
        roles = _long_roles(profile, values, ids, times)
    elif len(values) > 1:
        roles = ColumnRoles("list", values, _row_ids(profile, ids, times))
    else:
        roles = _list_roles(profile, values, ids, times)
    if len(roles.values) > 1:
        return replace(roles, channels=tuple(roles.values))
    if options.values is None:
        hint = '; if each row is one reading of all the channels, set layout="long"' if as_lists else ""
        remarks.warn("channels is set, but the series in %r are read with only one%s", roles.values[0], hint)
    return roles


def _list_columns(profile: TableProfile) -> list[str]:
    """Return the one column that has every channel, or else those that have a list for one."""
    holders = [name for name in profile.free if _holds_all_channels(profile.kinds[name], profile.options)]
    if len(holders) > 1:
        raise InputError(
            f"cannot tell which column holds the channels; set values to one of {listed(holders)}"
        )
    return holders or [name for name in profile.free if holds_series(profile.kinds[name])]


def _in_one_column(profile: TableProfile, values: list[str], ids: list[str], times: list[str]) -> ColumnRoles:
    """Assign roles when one column holds every channel, checking its shape against their names."""
    options = profile.options
    count, points = _usual_shape(profile.dataset, values[0])
    names = numbered_channels(count) if options.channels is True else options.channels
    shape = f"({count}, {points})" if points else f"({count},)"
    if len(names) != count:
        raise InputError(
            f"there must be {len(names)} channels, {listed(names)}, but each row of {values[0]!r} has the "
            f"shape {shape}" + ("; swap its last two axes" if points == len(names) else "")
        )
    if options.channels is True and 0 < points < count:
        raise InputError(
            f"each row of {values[0]!r} has the shape {shape}, which would be {count:,} channels of {points} "
            "points; if it is (points, channels), swap its last two axes; if it is meant so, set channels "
            "to their names"
        )
    if options.layout == "long":
        roles = _long_roles(profile, values, ids, times)
        return replace(roles, width=count, channels=names if count > 1 else ())
    if count == 1:
        raise InputError(
            f"each row of {values[0]!r} has the shape {shape}; for one channel, give plain lists"
        )
    return ColumnRoles("list", values, _row_ids(profile, ids, times), channels=names)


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
