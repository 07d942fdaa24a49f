"""Add the options for times and cleaning to a layout, and remark on what they do to the first readings."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.limits import one_of
from distindex.tables import remarks
from distindex.tables.dataset import Dataset
from distindex.tables.schemas import is_instant, is_number
from distindex.tables.series.layout import AGGREGATES, DUPLICATES, Layout
from distindex.tables.series.long import first_signals, step_of
from distindex.tables.series.ragged import LARGEST_VALUE, MAX_RESAMPLED, RaggedSeries, in_any_channel
from distindex.tables.series.steps import grid_slack, has_zone, is_whole_days
from distindex.times.instants import zone_rules
from distindex.times.spans import span_to_ticks


def parse_duplicates(dataset: Dataset, duplicates: Any) -> tuple[str, str | None]:
    """Return the option `duplicates` as a rule, and the column that orders readings of one time, if any."""
    rule, column = duplicates, None
    if isinstance(duplicates, Mapping) and list(duplicates) in (["first"], ["last"]):
        [(rule, name)] = duplicates.items()
        column = dataset.column(name)
        kind = dataset.schema.field(column).type
        if not (is_number(kind) or is_instant(kind)) or pa.types.is_decimal(kind):
            raise InputError(f"duplicates needs a column of times or numbers, but {column!r} is {kind}")
    if not isinstance(rule, str) or rule not in DUPLICATES:
        raise InputError(
            f"duplicates must be one of {', '.join(DUPLICATES)}, or name the column that tells which reading "
            f"is newer, as in {{'last': 'updated_at'}}, not {duplicates!r:.60}"
        )
    return rule, column


def parse_fill(fill: Any) -> str | float | None:
    if fill is None or fill in ("linear", "previous"):
        return fill
    try:
        if not isinstance(fill, bool) and abs(float(fill)) <= LARGEST_VALUE:
            return float(fill)
    except (TypeError, ValueError):
        pass
    raise InputError(f"fill must be 'linear', 'previous' or a number, not {fill!r}")


def with_timezone(layout: Layout, timezone: Any) -> Layout:
    """Read a layout's times in a zone, given by its name or as a `tzinfo`."""
    if timezone is None:
        return layout
    kind = layout.time_type
    if kind is None or not is_instant(kind):
        what = "there is no time column" if kind is None else f"{layout.time!r} is {kind}"
        raise InputError(f"timezone is for a column of dates or timestamps, but {what}")
    zone = re.sub(r"^UTC(?=[-+]\d\d:)", "", str(timezone))
    try:
        zone_rules(zone)
    except InputError:
        raise InputError(
            f"timezone must be a name such as 'Europe/Paris', or an offset such as '+01:00', not {zone!r:.40}"
        ) from None
    zoned = pa.timestamp(kind.unit, zone) if pa.types.is_timestamp(kind) else kind
    return replace(layout, timezone=zone, time_type=zoned)


def with_spans(layout: Layout, resample: Any, max_gap: Any, aggregate: str | None) -> Layout:
    """Add `resample`, `max_gap` and `aggregate` to a layout, converting spans to the time column's units."""
    kind = layout.time_type

    def span(given: Any, option: str) -> int | float:
        if kind is None:
            raise InputError(
                f"{option}={given!r} is a span of time, which needs a long table with a time column"
            )
        return span_to_ticks(given, kind, option, whole=option == "resample")

    is_count = isinstance(resample, Integral) and not isinstance(resample, np.timedelta64)
    if is_count or (isinstance(resample, str) and resample.strip().isdecimal()):
        if int(resample) < 2:
            raise InputError(f"resample must be a length of at least 2 or a span of time, not {resample!r}")
        if int(resample) > MAX_RESAMPLED:
            raise LimitError(f"resample={resample} is beyond the limit of {MAX_RESAMPLED:,} points")
        layout = replace(layout, points=int(resample), padded=True)
    elif resample is not None:
        layout = replace(layout, step=span(resample, "resample"))
    if aggregate is not None:
        layout = replace(layout, aggregate=one_of("aggregate", aggregate, AGGREGATES))
        if layout.step is None:
            raise InputError("aggregate is for the cells of a grid; give resample a step, such as '5min'")
    if max_gap is None:
        return layout
    longest = span(max_gap, "max_gap")
    if layout.step is not None and longest < layout.step:
        raise InputError(f"max_gap={max_gap!r} is shorter than the grid's step, resample={resample!r}")
    if layout.step is None and has_zone(kind) and is_whole_days(longest, kind):
        layout = replace(layout, timezone=getattr(kind, "tz", None))
    return replace(layout, max_gap=longest)


def fitted_to_readings(dataset: Dataset, layout: Layout, aggregate: str | None) -> Layout:
    """Allow a grid for the rounding of the first readings, and warn where its cells may mislead."""
    if (cell := layout.step) is None or (signals := first_signals(dataset, layout)) is None:
        return layout
    assert signals.times is not None
    step = step_of(signals, layout)
    if step is not None:
        layout = replace(layout, slack=grid_slack(signals.times, step, cell))
    kind = layout.time_type
    if layout.timezone is None and has_zone(kind) and is_whole_days(cell, kind):
        remarks.warn(
            'resample counts days from midnight UTC; for local days, set timezone="%s"',
            getattr(kind, "tz", ""),
        )
    if layout.fill == "previous" and aggregate is None and _holds_a_mean(signals, layout):
        remarks.warn(
            'fill="previous" repeats the mean of a cell, and not its last reading; for a log of changes, set '
            'aggregate="last", and otherwise aggregate="mean"'
        )
    return layout


def _holds_a_mean(signals: RaggedSeries, layout: Layout) -> bool:
    """Return whether some cell that ends with a change of value is followed by an empty one."""
    assert layout.grid is not None and signals.times is not None
    advance = np.diff(layout.grid.cells(signals.times))
    advance[signals.offsets[1:-1] - 1] = 1
    changes = in_any_channel(signals.values[1:] != signals.values[:-1]) & (advance == 0)
    cells = np.cumsum(np.append(0, advance > 0))[:-1]
    return bool(np.isin(cells[changes], cells[advance > 1]).any())
