"""The refusal of a table whose layout is not clear, with the readings that would make sense of it."""

from __future__ import annotations

import logging
import re

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.buffers import list_parts, numbers, to_arrow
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
    listed,
    name_shape,
    numbered_run,
    positional,
)
from distindex.tables.schemas import is_list

_UNCLEAR = "cannot tell which columns hold the series"
_MOST_CLASSES = 10


def measurement_columns(survey: TableProfile) -> list[str]:
    """Return the numeric columns that are not named like a label, an id or an order, nor hold codes."""
    names = [
        name
        for name in survey.numeric
        if not (is_label_name(name) or is_id_name(name) or is_order_name(name, loosely=True))
    ]
    whole = [name for name in names if pa.types.is_integer(survey.kinds[name])]
    if not whole or len(whole) > len(names) / 2 or survey.dataset.rows < 4:
        return names
    run = set(numbered_run(names))
    most = min(_MOST_CLASSES, survey.probe.rows / 2)
    unnumbered = [name for name in whole if name not in run]
    survey.probe.columns(unnumbered)
    codes = {name for name in unnumbered if survey.probe.groups([name], by_file=False).max() < most}
    return [name for name in names if name not in codes]


def why_not_values(survey: TableProfile, name: str) -> str:
    """Say what a column holds instead of numbers."""
    kind = survey.kinds[name]
    if name in survey.dataset.notes:
        return survey.dataset.notes[name]
    if is_list(kind) and is_list(kind.value_type):
        shape = []
        while is_list(kind):
            shape.append(str(getattr(kind, "list_size", "any")))
            kind = kind.value_type
        advice = "set channels=True" if survey.request.may_set_channels else "give one channel at a time"
        is_apt = len(shape) == 2 and not survey.request.queries
        hint = f"; if that is (channels, points), {advice}" if is_apt else ""
        return f"each of its cells has the shape ({', '.join(shape)}), and a series has one axis{hint}"
    if kind == pa.string() and len(cells := survey.probe.column(name).drop_null()):
        return f"it is text, such as {cells[0].as_py()!r:.60}"
    return f"it is {kind}"


def ambiguous_layout(survey: TableProfile, ids: list[str], times: list[str]) -> InputError:
    """Make the error. `times` would order the rows of a long table."""
    dataset, free = survey.dataset, survey.free
    lists = [name for name in free if holds_series(survey.kinds[name])]
    if blamed := [name for name in free if name in dataset.notes and not lists]:
        return InputError(f"{_UNCLEAR}: {blamed[0]!r} is text, as {dataset.notes[blamed[0]]}")
    choices = [f"set values to one of the list columns {listed(lists)}"] if lists else []
    if len(lists) > 1 and survey.request.may_set_channels:
        choices.append("set channels to those that make one series")
    if numeric := measurement_columns(survey) or survey.numeric:
        choices += _numeric_choices(survey, numeric, ids, times)
    if not choices:
        described = "; ".join(f"{name!r}: {why_not_values(survey, name)}" for name in free[:8])
        described = described or f"the only columns are {listed(dataset.schema.names)}"
        return InputError(f"{_UNCLEAR}; none holds numbers or lists of numbers ({described})")
    return InputError(f"{_UNCLEAR}; {'; or '.join(choices)}. The columns are {listed(dataset.schema.names)}")


def _numeric_choices(survey: TableProfile, numeric: list[str], ids: list[str], times: list[str]) -> list[str]:
    names, choices = survey.dataset.schema.names, []
    run = numbered_run(numeric)
    keys = id_candidates(survey, ids, times)[:1] if len(run) < 8 else []
    keys = [name for name in keys if not is_order_name(name, loosely=True)]
    numeric = [name for name in numeric if name not in keys] or numeric
    if run[:1] == positional(1) and not times:
        choices.append(
            f"set values to {as_ranges(run[1:], names)!r} if 'column_0' is an id or a label"
            if run[2:]
            else ""
        )
        choices.append(f"set values to {as_ranges(run, names)!r} if it is a value")
        if survey.probe.is_ordered([], survey.probe.column(run[0])) and not survey.request.queries:
            choices.append('set layout="columns" and time="column_0" if it is the time')
        return list(filter(None, choices))
    if len(numeric) > 1 and (not times or (run and is_named_like_points(run)) or len(numeric) >= 8):
        choices.append(f"set values to {as_ranges(run or numeric, names)!r}, for a series in each row")
    if len(numeric) > 1 and not ids and not keys and not (times and survey.probe.repeats([], times)):
        choices.append('set layout="columns", for a series in each column')
    example = f" ({survey.how_to('id', *ids, *keys)})" if keys else ""
    choices.append(
        f"set values to one of {listed(numeric)}, with id and time, for a reading in each row{example}"
    )
    if len(numeric) > 1 and times and survey.request.may_set_channels:
        choices.append("set channels to several of them, if together they make one series")
    return choices


# MERGED Signs that a table means something else than the reading at hand: each is a warning or a refusal.


log = logging.getLogger(__name__)

# What is left of t0, hour_1 or V2 without the number. Other stems, as in sensor_0, may name series.
_POINT_STEMS = frozenset(
    {"", "t", "ts", "time", "step", "timestep", "point", "p", "sample", "lag", "v", "val", "value", "values"}
    | {"x", "y", "a", "att", "attr", "f", "feat", "feature", "c", "col", "column", "field", "dim"}
    | {"h", "hh", "hr", "hour", "d", "day", "w", "wk", "week", "m", "min", "month", "q", "year", "period"}
)
#: Many queries of at most this length are more likely one query that was misread.
FEW_POINTS = 2
IF_DECIMALS = f"if the commas are decimal marks, {option_hint('decimal=,')}"
_CALENDAR = ("year", "month", "week", "day", "hour", "minute", "second")
_JOIN = "to follow that, join those into one column of times"
_NARROW = 8
_MOST_TRIED = 16
_ARRAY_ROWS = 128


def is_narrow(count: int, length: int) -> bool:
    """Tell a shape that is more likely a few long series than many short ones."""
    return count > length and (length <= FEW_POINTS or (length < _NARROW and count > 2 * length))


def is_named_like_points(run: list[str]) -> bool:
    """Tell whether a numbered run is named like instants, rather than like things that were measured."""
    return re.sub(r"[\W\d]", "", name_shape(run[0])) in _POINT_STEMS


def may_be_decimals(survey: TableProfile) -> bool:
    """Tell two unnamed columns that could be one, split at its commas. Fractions such as 05 are text."""
    if list(survey.kinds) != positional(2) or not pa.types.is_integer(survey.kinds["column_0"]):
        return False
    if survey.kinds["column_1"] == pa.string():
        return all(cell.isdecimal() for cell in survey.probe.column("column_1").drop_null().to_pylist())
    return bool(pa.types.is_integer(survey.kinds["column_1"]))


def check_edges(survey: TableProfile, run: list[str]) -> None:
    """Refuse a run of columns whose first or last holds only whole numbers beside fractions."""
    if len(run) < 4:
        return
    sampled = list(dict.fromkeys([*run[:3], run[len(run) // 2], *run[-3:]]))
    matrix = np.column_stack([numbers(column) for column in survey.probe.columns(sampled)])
    for edge, varies in _whole_edges(matrix):
        names = survey.dataset.schema.names
        rest = as_ranges([name for name in run if name != run[edge]], names)
        doubt = f"{run[edge]!r} holds only whole numbers beside fractions, like a class label or an id"
        choice = f"set values to {rest!r} if it is one, or to {as_ranges(run, names)!r} if it is a value"
        if varies:
            raise InputError(f"cannot tell which columns hold the series: {doubt}; {choice}")
        log.warning("%s, but is read as a value; %s", doubt, choice)


def check_array_edges(survey: TableProfile) -> None:
    """Warn of the same in an array, which has no other way to hold a label."""
    piece = survey.dataset.pieces()[0]
    if not isinstance(piece.reader, ArrayReader | NpyReader) or len(piece.schema) > 1:
        return
    starts = sorted({max(0, (piece.rows - _ARRAY_ROWS) * part // 2) for part in range(3)})
    if piece.rows < 3 * _ARRAY_ROWS:
        starts = list(range(0, piece.rows, _ARRAY_ROWS))
    parts = [survey.dataset.piece(piece.file.path, at, min(at + _ARRAY_ROWS, piece.rows)) for at in starts]
    batches = [batch for part in parts for batch in part.batches()]
    matrix = np.concatenate([numbers(list_parts(b.column(0))[0]).reshape(b.num_rows, -1) for b in batches])
    if matrix.shape[1] >= 4:
        for edge, varies in _whole_edges(matrix[:, sorted({0, 1, 2, *range(matrix.shape[1])[-3:]})]):
            if varies:
                log.warning(
                    "the array's %s column holds only whole numbers beside fractions, and is read as values; "
                    "if it is a class label or an id, give array[:, %s]",
                    *(("first", "1:") if edge == 0 else ("last", ":-1")),
                )


def _whole_edges(matrix: np.ndarray) -> list[tuple[int, bool]]:
    """Return each edge column (0 or -1) that is unlike the others, and whether it varies between rows."""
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


def warn_of_columns(survey: TableProfile, roles: ColumnRoles, times: list[str]) -> None:
    """Warn of a wide reading where the series may as well run down the columns."""
    width, rows = len(roles.values), survey.dataset.rows
    if survey.request.queries and width <= FEW_POINTS:  # Those are refused, or read as one query.
        return
    if rows < 3 or survey.request.layout is not None:
        return
    if roles.id:
        if width < _NARROW and survey.request.values is None and survey.probe.sizes(roles.id).min() > 2:
            log.warning(
                "each row is read as a series of %d points, though its id repeats; if each row is a reading, "
                "set values to one of %s",
                width,
                listed(roles.values),
            )
        return
    named_as_series = not is_named_like_points(roles.values)
    if survey.request.values is not None:
        doubtful = named_as_series and bool(times)
    else:
        doubtful = named_as_series or is_narrow(rows, width)
    if not doubtful or (
        survey.request.queries and width == survey.request.length and not survey.request.windowed
    ):
        return
    log.warning(
        'this is read as %s series of %d points, one in each row (layout="wide"); '
        'if each column is a series, set layout="columns"%s',
        f"{rows:,}",
        width,
        f"; {IF_DECIMALS}" if may_be_decimals(survey) else "",
    )


def warn_of_joined_files(survey: TableProfile, roles: ColumnRoles) -> None:
    files = survey.dataset.files
    if (
        roles.kind == "columns"
        and roles.order is None
        and len({file.partition for file in files}) < len(files)
    ):
        log.warning("with no time, each column runs on from one file to the next, in the order of the files")


def warn_of_unused_index(survey: TableProfile) -> None:
    levels = survey.levels or [name for name in ["Unnamed: 0"] if survey.kinds.get(name) == pa.string()]
    if levels and survey.request.id is None and not survey.request.queries:
        log.warning(
            "the series are named by their row numbers; to name them by the table's index, %s",
            survey.how_to("id", *levels),
        )


def warn_of_number_as_id(survey: TableProfile, name: str) -> None:
    cells = survey.probe.column(name).drop_null().slice(0, _MOST_TRIED).to_pylist()
    if odd := [cell for cell in cells if re.search(r"\d[.,\uff0e]\d", cell)]:
        log.warning(
            "the first cell of each line, such as %.40r, is read as its id and not as a value", odd[0]
        )


def warn_of_left_out(survey: TableProfile, values: list[str]) -> None:
    chosen = set(values)
    if others := [name for name in survey.numeric if name not in chosen]:
        log.warning(
            "%s seem(s) to hold labels, ids or times, and not values; to read otherwise, set values",
            listed(others),
        )


def warn_of_calendar(survey: TableProfile, ids: list[str]) -> None:
    """Warn of rows that do not follow a time which is spread over columns such as year and month."""
    spelling = {fold(name): name for name in survey.numeric}
    parts = [spelling[word] for word in _CALENDAR if word in spelling]
    if len(parts) < 2:
        return
    keys = np.column_stack([numbers(column) for column in survey.probe.columns(parts)])
    ranks = np.unique(keys, axis=0, return_inverse=True)[1]
    if not survey.probe.is_ordered(ids, to_arrow(ranks.reshape(-1))):
        log.warning("the rows are read in their own order, not that of %s; %s", listed(parts), _JOIN)


def warn_of_labels(roles: ColumnRoles) -> None:
    labels = [name for name in roles.values if is_label_name(name)]
    if 0 < len(labels) < len(roles.values):
        log.warning(
            "values includes %s, which is read as a value though it is named like a label", listed(labels)
        )


def id_candidates(survey: TableProfile, ids: list[str], times: list[str]) -> list[str]:
    """Return free columns that seem to tell series apart, the likeliest first."""
    kinds = survey.kinds
    others = [
        name
        for name in survey.free
        if pa.types.is_integer(kinds[name]) or kinds[name] in (pa.string(), pa.binary())
    ]
    others = sorted(others, key=lambda name: (not is_id_name(name), kinds[name] != pa.string()))[:_MOST_TRIED]
    if not others:
        return []
    probe = survey.probe
    grouping = [name for name in others if probe.sizes([*ids, name]).mean() >= 2 or is_id_name(name)]
    if times and probe.repeats(ids, times):
        return [name for name in grouping if not probe.repeats([*ids, name], times)]

    def is_like_id(name: str) -> bool:
        sizes = probe.sizes([name])
        if is_id_name(name):
            return bool(sizes.max() > 1 and (len(sizes) > 1 or probe.rows < survey.dataset.files[0].rows))
        return not times and len(sizes) > 1 and (kinds[name] == pa.string() or len(set(sizes[:-1])) == 1)

    return [] if ids else [name for name in grouping if is_like_id(name) and not is_label_name(name)]


def check_ids(survey: TableProfile, roles: ColumnRoles) -> None:
    """Warn or refuse where a long table's rows seem to belong to more series than its id tells apart."""
    times = [] if roles.order is None else roles.order.columns
    if survey.request.id is not None and not roles.id:
        return
    found = id_candidates(survey, roles.id, times)
    if not found:
        if (
            survey.request.queries
            and times
            and not survey.request.merges
            and survey.probe.repeats(roles.id, times)
        ):
            raise InputError(
                f"times in {times[0]!r} are repeated within a query; keep one reading for each time, "
                "or if these are several queries, add a column 'id'"
            )
        return
    if fold(found[0]) in _CALENDAR and not survey.request.merges:
        if times and survey.probe.repeats(roles.id, times):
            raise InputError(
                f"the rows' times are spread over {listed([*times, found[0]])}; join those into one column"
            )
        return
    advice = survey.how_to("id", *roles.id, found[0])
    if roles.kind == "columns":
        advice = f"set values to one column, leave out layout, and {advice}"
    if times and not survey.request.merges and survey.probe.repeats(roles.id, times):
        raise InputError(
            f"times in {times[0]!r} are repeated, in rows that {found[0]!r} tells apart; "
            f"if it names the series, {advice}"
            + ("" if survey.request.queries else "; only if they are one reading taken twice, set duplicates")
        )
    log.warning(
        "%s, though %r looks like an id; if it names the series, %s",
        "rows with one id are read as one series" if roles.id else "all rows are read as one series",
        found[0],
        advice,
    )
