"""The refusal of a table whose layout is not clear, with the readings that would make sense of it."""

from __future__ import annotations

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.inferring.doubts import id_look_alikes, names_points
from distindex.tables.inferring.selection import as_ranges
from distindex.tables.inferring.survey import Survey, holds_series
from distindex.tables.names import listed, names_id, names_label, names_order, numbered_run, positional
from distindex.tables.schemas import is_list

_UNCLEAR = "cannot tell which columns hold the series"
_MOST_CLASSES = 10


def measurements(survey: Survey) -> list[str]:
    """Return the numeric columns that are not named like a label, an id or an order, nor hold codes."""
    names = [
        name
        for name in survey.numeric
        if not (names_label(name) or names_id(name) or names_order(name, loosely=True))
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


def why_not_values(survey: Survey, name: str) -> str:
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


def unclear(survey: Survey, ids: list[str], times: list[str]) -> InputError:
    """Make the error. `times` would order the rows of a long table."""
    dataset, free = survey.dataset, survey.free
    lists = [name for name in free if holds_series(survey.kinds[name])]
    if blamed := [name for name in free if name in dataset.notes and not lists]:
        return InputError(f"{_UNCLEAR}: {blamed[0]!r} is text, as {dataset.notes[blamed[0]]}")
    choices = [f"set values to one of the list columns {listed(lists)}"] if lists else []
    if len(lists) > 1 and survey.request.may_set_channels:
        choices.append("set channels to those that make one series")
    if numeric := measurements(survey) or survey.numeric:
        choices += _numeric_choices(survey, numeric, ids, times)
    if not choices:
        described = "; ".join(f"{name!r}: {why_not_values(survey, name)}" for name in free[:8])
        described = described or f"the only columns are {listed(dataset.schema.names)}"
        return InputError(f"{_UNCLEAR}; none holds numbers or lists of numbers ({described})")
    return InputError(f"{_UNCLEAR}; {'; or '.join(choices)}. The columns are {listed(dataset.schema.names)}")


def _numeric_choices(survey: Survey, numeric: list[str], ids: list[str], times: list[str]) -> list[str]:
    names, choices = survey.dataset.schema.names, []
    run = numbered_run(numeric)
    keys = id_look_alikes(survey, ids, times)[:1] if len(run) < 8 else []
    keys = [name for name in keys if not names_order(name, loosely=True)]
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
    if len(numeric) > 1 and (not times or (run and names_points(run)) or len(numeric) >= 8):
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
