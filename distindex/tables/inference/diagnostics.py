"""Layout warnings and errors: signs that a table means something other than how it is about to be read.

The functions at the top gather evidence. `ambiguous_layout` makes the error that lists the possible readings.
Each ``check_`` function may raise or warn, and each ``warn_`` function only warns.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from distindex.arrays import list_parts, numbers
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.formats.binary import NpyReader
from distindex.tables.formats.memory import ArrayReader
from distindex.tables.formats.options import option_hint
from distindex.tables.inference.profile import ColumnRoles, TableProfile, holds_series
from distindex.tables.names import (
    as_ranges,
    fold,
    is_id_name,
    is_label_name,
    is_order_name,
    is_state_name,
    listed,
    name_shape,
    numbered_run,
    positional,
)
from distindex.tables.schemas import is_list, is_number

_AMBIGUOUS = "cannot tell which columns hold the series"
_MOST_CLASSES = 10
# Names of points, such as t0, hour_1 or V2, without the number. Other stems, as in sensor_0, may name series.
_POINT_STEMS = frozenset(
    {"", "t", "ts", "time", "step", "timestep", "point", "p", "sample", "lag", "v", "val", "value", "values"}
    | {"x", "y", "a", "att", "attr", "f", "feat", "feature", "c", "col", "column", "field", "dim"}
    | {"h", "hh", "hr", "hour", "d", "day", "w", "wk", "week", "m", "min", "month", "q", "year", "period"}
)
#: Many queries of at most this length are more likely one query that was misread.
FEW_POINTS = 2
IF_DECIMALS = f"if the commas are decimal marks, {option_hint('decimal=,')}"
_CALENDAR = ("year", "month", "week", "day", "hour", "minute", "second")
_NARROW = 8
_MOST_TRIED = 16
_ARRAY_ROWS = 128


def measurement_columns(profile: TableProfile) -> list[str]:
    """Return the free numeric columns, except labels, ids, times and integer codes."""
    names = [
        name
        for name in profile.numeric
        if not (is_label_name(name) or is_id_name(name) or is_order_name(name, loosely=True))
    ]
    whole = [name for name in names if pa.types.is_integer(profile.kinds[name])]
    if not whole or len(whole) > len(names) / 2 or profile.dataset.rows < 4:
        return names
    run = set(numbered_run(names))
    most = min(_MOST_CLASSES, profile.probe.rows / 2)
    unnumbered = [name for name in whole if name not in run]
    profile.probe.columns(unnumbered)
    codes = {name for name in unnumbered if profile.probe.groups([name], by_file=False).max() < most}
    return [name for name in names if name not in codes]


def id_candidates(profile: TableProfile, ids: list[str], times: list[str]) -> list[str]:
    """Return the free columns that seem to tell series apart, likeliest first."""
    kinds = profile.kinds
    others = [
        name
        for name in profile.free
        if pa.types.is_integer(kinds[name]) or kinds[name] in (pa.string(), pa.binary())
        if not is_state_name(name)
    ]
    others = sorted(others, key=lambda name: (not is_id_name(name), kinds[name] != pa.string()))[:_MOST_TRIED]
    if not others:
        return []
    probe = profile.probe
    grouping = [name for name in others if probe.sizes([*ids, name]).mean() >= 2 or is_id_name(name)]
    if times and probe.repeats(ids, times):
        if 20 * len(probe.repeated_rows(ids, times)) < probe.rows:  # Any measurement tells a few rows apart.
            grouping = [name for name in grouping if is_id_name(name) or not is_number(kinds[name])]
        return [name for name in grouping if not probe.repeats([*ids, name], times)]

    def is_like_id(name: str) -> bool:
        sizes = probe.sizes([name])
        if is_id_name(name):
            return bool(sizes.max() > 1 and (len(sizes) > 1 or probe.rows < profile.dataset.files[0].rows))
        return not times and len(sizes) > 1 and (kinds[name] == pa.string() or len(set(sizes[:-1])) == 1)

    return [] if ids else [name for name in grouping if is_like_id(name) and not is_label_name(name)]


def is_named_like_points(run: list[str]) -> bool:
    """Return whether a numbered run is named like points in time (t0) and not series (sensor_0)."""
    return re.sub(r"[\W\d]", "", name_shape(run[0])) in _POINT_STEMS


def is_narrow(count: int, length: int) -> bool:
    """Return whether `count` rows of `length` values are more likely a few long series in columns."""
    return count > length and (length <= FEW_POINTS or (length < _NARROW and count > 2 * length))


def may_be_decimals(profile: TableProfile) -> bool:
    """Return whether two unnamed columns could be one number that was split at its decimal comma."""
    if list(profile.kinds) != positional(2) or not pa.types.is_integer(profile.kinds["column_0"]):
        return False
    if profile.kinds["column_1"] == pa.string():
        return all(cell.isdecimal() for cell in profile.probe.column("column_1").drop_null().to_pylist())
    return bool(pa.types.is_integer(profile.kinds["column_1"]))


def ambiguous_layout(profile: TableProfile, ids: list[str], times: list[str]) -> InputError:
    """Return the error that lists the options which would make the layout clear.

    `times` are the columns that would order the rows if the table were long.
    """
    dataset, free = profile.dataset, profile.free
    lists = [name for name in free if holds_series(profile.kinds[name])]
    if nearly_numeric := [name for name in free if name in dataset.notes and not lists]:
        return InputError(
            f"{_AMBIGUOUS}: {nearly_numeric[0]!r} is text, as {dataset.notes[nearly_numeric[0]]}"
        )
    choices = [f"set values to one of the list columns {listed(lists)}"] if lists else []
    if len(lists) > 1 and profile.options.may_set_channels:
        choices.append("set channels to those that make one series")
    if numeric := measurement_columns(profile) or profile.numeric:
        choices += _numeric_choices(profile, numeric, ids, times)
    if not choices:
        described = "; ".join(f"{name!r}: {why_not_values(profile, name)}" for name in free[:8])
        described = described or f"the only columns are {listed(dataset.schema.names)}"
        return InputError(f"{_AMBIGUOUS}; none holds numbers or lists of numbers ({described})")
    return InputError(
        f"{_AMBIGUOUS}; {'; or '.join(choices)}. The columns are {listed(dataset.schema.names)}"
    )


def _numeric_choices(
    profile: TableProfile, numeric: list[str], ids: list[str], times: list[str]
) -> list[str]:
    names, choices = profile.dataset.schema.names, []
    run = numbered_run(numeric)
    keys = id_candidates(profile, ids, times)[:1] if len(run) < 8 else []
    keys = [name for name in keys if not is_order_name(name, loosely=True)]
    numeric = [name for name in numeric if name not in keys] or numeric
    if run[:1] == positional(1) and not times:
        if run[2:]:
            choices.append(f"set values to {as_ranges(run[1:], names)!r} if 'column_0' is an id or a label")
        choices.append(f"set values to {as_ranges(run, names)!r} if it is a value")
        if profile.probe.is_ordered([], profile.probe.column(run[0])) and not profile.options.queries:
            choices.append('set layout="columns" and time="column_0" if it is the time')
        return choices
    if len(numeric) > 1 and (not times or (run and is_named_like_points(run)) or len(numeric) >= 8):
        choices.append(f"set values to {as_ranges(run or numeric, names)!r}, for a series in each row")
    if len(numeric) > 1 and not ids and not keys and not (times and profile.probe.repeats([], times)):
        choices.append('set layout="columns", for a series in each column')
    example = f" ({profile.how_to('id', *ids, *keys)})" if keys else ""
    choices.append(
        f"set values to one of {listed(numeric)}, with id and time, for a reading in each row{example}"
    )
    if len(numeric) > 1 and times and profile.options.may_set_channels:
        choices.append("set channels to several of them, if together they make one series")
    return choices


def why_not_values(profile: TableProfile, name: str) -> str:
    """Return the end of a message that says what a column holds instead of numbers."""
    kind = profile.kinds[name]
    if name in profile.dataset.notes:
        return profile.dataset.notes[name]
    if is_list(kind) and is_list(kind.value_type):
        shape = []
        while is_list(kind):
            shape.append(str(getattr(kind, "list_size", "any")))
            kind = kind.value_type
        advice = "set channels=True" if profile.options.may_set_channels else "give one channel at a time"
        is_apt = len(shape) == 2 and not profile.options.queries
        hint = f"; if that is (channels, points), {advice}" if is_apt else ""
        return f"each of its cells has the shape ({', '.join(shape)}), and a series has one axis{hint}"
    if kind == pa.string() and len(cells := profile.probe.column(name).drop_null()):
        return f"it is text, such as {cells[0].as_py()!r:.60}"
    return f"it is {kind}"


def check_ids(profile: TableProfile, roles: ColumnRoles) -> None:
    """Warn or raise if the rows of a long table seem to belong to more series than its id tells apart."""
    times = [] if roles.order is None else roles.order.columns
    if profile.options.id is not None and not roles.id:
        return
    options, found = profile.options, id_candidates(profile, roles.id, times)
    if not (found or options.queries):
        return
    repeats = bool(times) and not options.merges and profile.probe.repeats(roles.id, times)
    if not found:
        if repeats:
            raise InputError(
                f"times in {times[0]!r} are repeated within a query; keep one reading for each time, "
                "or if these are several queries, add a column 'id'"
            )
        return
    if fold(found[0]) in _CALENDAR and not options.merges:
        if repeats:
            raise InputError(
                f"the rows' times are spread over {listed([*times, found[0]])}; join those into one column"
            )
        return
    advice = profile.how_to("id", *roles.id, found[0])
    if roles.kind == "columns":
        advice = f"set values to one column, leave out layout, and {advice}"
    if repeats:
        twice = "" if options.queries else "; only if they are one reading taken twice, set duplicates"
        raise InputError(
            f"times in {times[0]!r} are repeated, in rows that {found[0]!r} tells apart; "
            f"if it names the series, {advice}{twice}"
        )
    remarks.warn(
        "%s, though %r looks like an id; if it names the series, %s",
        "rows with one id are read as one series" if roles.id else "all rows are read as one series",
        found[0],
        advice,
    )


def check_edges(profile: TableProfile, run: list[str]) -> None:
    """Raise if a run's first or last column looks like a label: integers beside fractions.

    If that column is constant, only warn.
    """
    if len(run) < 4:
        return
    sampled = list(dict.fromkeys([*run[:3], run[len(run) // 2], *run[-3:]]))
    matrix = np.column_stack([numbers(column) for column in profile.probe.columns(sampled)])
    for edge, varies in _whole_edges(matrix):
        names = profile.dataset.schema.names
        rest = as_ranges([name for name in run if name != run[edge]], names)
        finding = f"{run[edge]!r} holds only whole numbers beside fractions, like a class label or an id"
        choice = f"set values to {rest!r} if it is one, or to {as_ranges(run, names)!r} if it is a value"
        if varies:
            raise InputError(f"cannot tell which columns hold the series: {finding}; {choice}")
        remarks.warn("%s, but is read as a value; %s", finding, choice)


def check_array_edges(profile: TableProfile) -> None:
    """Warn if an array's first or last column looks like a label, as `check_edges` does for tables."""
    piece = profile.dataset.pieces()[0]
    if not isinstance(piece.reader, ArrayReader | NpyReader) or len(piece.schema) > 1:
        return
    starts = sorted({max(0, (piece.rows - _ARRAY_ROWS) * part // 2) for part in range(3)})
    if piece.rows < 3 * _ARRAY_ROWS:
        starts = list(range(0, piece.rows, _ARRAY_ROWS))
    parts = [profile.dataset.piece(piece.file.path, at, min(at + _ARRAY_ROWS, piece.rows)) for at in starts]
    batches = [batch for part in parts for batch in part.batches()]
    matrix = np.concatenate([numbers(list_parts(b.column(0))[0]).reshape(b.num_rows, -1) for b in batches])
    if matrix.shape[1] >= 4:
        for edge, varies in _whole_edges(matrix[:, sorted({0, 1, 2, *range(matrix.shape[1])[-3:]})]):
            if varies:
                remarks.warn(
                    "the array's %s column holds only whole numbers beside fractions, and is read as values; "
                    "if it is a class label or an id, give array[:, %s]",
                    *(("first", "1:") if edge == 0 else ("last", ":-1")),
                )


def _whole_edges(matrix: np.ndarray) -> list[tuple[int, bool]]:
    """Return each edge column (0 or -1) that has integers beside fractions, and whether it varies."""
    matrix = matrix.astype(np.float64)
    inner = matrix[:, 1:-1]
    inner = inner[np.isfinite(inner) & (inner != 0)]  # Zeros may be padding.
    allowed = 0.1 if len(matrix) >= 8 else 0
    if len(matrix) < 3 or not inner.size or np.mean(inner == np.floor(inner)) > allowed:
        return []
    found = []
    for edge, inward in ((0, 1), (-1, -1)):
        own, next_in, third = (matrix[:, edge + steps * inward] for steps in range(3))
        if not np.all(np.isfinite(own) & (own == np.floor(own))):
            continue
        # Series may all start from 0 or 100, but then their next values are near it.
        with np.errstate(invalid="ignore", over="ignore"):
            leaps = np.median(abs(own - next_in)) > 4 * np.median(abs(next_in - third))
        if own.min() < own.max() or leaps:
            found.append((edge, bool(own.min() < own.max())))
    return found


def warn_of_columns(profile: TableProfile, roles: ColumnRoles, times: list[str]) -> None:
    """Warn if a table that is read as wide could as well be long, or have a series in each column."""
    options, width, rows = profile.options, len(roles.values), profile.dataset.rows
    if options.queries and width <= FEW_POINTS:  # Those are refused, or read as one query.
        return
    if rows < 3 or options.layout is not None:
        return
    if roles.id:
        if width < _NARROW and options.values is None and profile.probe.sizes(roles.id).min() > 2:
            remarks.warn(
                "each row is read as a series of %d points, though its id repeats; if each row is a reading, "
                "set values to one of %s",
                width,
                listed(roles.values),
            )
        return
    named_as_series = not is_named_like_points(roles.values)
    if options.values is not None:
        is_suspect = named_as_series and bool(times)
    else:
        is_suspect = named_as_series or is_narrow(rows, width)
    if not is_suspect or (options.queries and width == options.length and not options.windowed):
        return
    remarks.warn(
        'this is read as %s series of %d points, one in each row (layout="wide"); '
        'if each column is a series, set layout="columns"%s',
        f"{rows:,}",
        width,
        f"; {IF_DECIMALS}" if may_be_decimals(profile) else "",
    )


def warn_of_joined_files(profile: TableProfile, roles: ColumnRoles) -> None:
    files = profile.dataset.files
    share_a_partition = len({file.partition for file in files}) < len(files)
    if roles.kind == "columns" and roles.order is None and share_a_partition:
        remarks.warn("with no time, each column runs on from one file to the next, in the order of the files")


def warn_of_unused_index(profile: TableProfile) -> None:
    levels = profile.levels or [name for name in ["Unnamed: 0"] if profile.kinds.get(name) == pa.string()]
    if levels and profile.options.id is None and not profile.options.queries:
        remarks.warn(
            "the series are named by their row numbers; to name them by the table's index, %s",
            profile.how_to("id", *levels),
        )


def warn_of_number_as_id(profile: TableProfile, name: str) -> None:
    cells = profile.probe.column(name).drop_null().slice(0, _MOST_TRIED).to_pylist()
    if odd := [cell for cell in cells if re.search(r"\d[.,\uff0e]\d", cell)]:
        remarks.warn(
            "the first cell of each line, such as %.40r, is read as its id and not as a value", odd[0]
        )


def warn_of_left_out(profile: TableProfile, values: list[str]) -> None:
    chosen = set(values)
    if others := [name for name in profile.numeric if name not in chosen]:
        remarks.warn(
            "%s seem(s) to hold labels, ids or times, and not values; to read otherwise, set values",
            listed(others),
        )


def warn_of_labels(profile: TableProfile, roles: ColumnRoles) -> None:
    labels = [name for name in roles.values if is_label_name(name)]
    if 0 < len(labels) < len(roles.values):
        remarks.warn(
            "values includes %s, which is read as a value though it is named like a label", listed(labels)
        )
