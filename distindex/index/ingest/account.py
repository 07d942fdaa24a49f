"""The account of how a source is read: what `preview` returns, and what a build logs."""

from __future__ import annotations

import html
import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular, counted, html_table
from distindex.errors import DistindexError, printable
from distindex.index.format.entries import IndexSettings, IndexSource
from distindex.index.format.manifest import Manifest
from distindex.index.format.parts import track_of
from distindex.index.ingest.signals import PartitionTimes, time_partition_columns
from distindex.index.ingest.slabs import start_scope
from distindex.index.reports import details
from distindex.tables import Dataset, Layout
from distindex.tables.names import as_ranges, is_row_counter, listed
from distindex.tables.remarks import Remarks
from distindex.tables.series.long import first_signals, step_of
from distindex.tables.series.ragged import RaggedSeries
from distindex.tables.series.readings import factorize, read_readings
from distindex.tables.series.steps import is_off_step, step_text

log = logging.getLogger(__name__)

#: A preview counts the series among this many readings.
_COUNTED_READINGS = 1 << 21
_SHOWN_COLUMNS = 40
_CHECK = "check: "


@dataclass(frozen=True, repr=False)
class Preview(Tabular):
    """How `build` would read a source. As a table it has each ``column`` with its ``type`` and ``role``.

    Attributes
    ----------
    layout : {"list", "wide", "long", "columns"}
    roles : dict
        Each column's role: "id", "time", "values", "kept" or "ignored". A column that `duplicates` names
        has the role "duplicates".
    types : dict
        Each column's Arrow type, as text.
    step : str or None
        The step of the grid, or else the shortest between the first readings, such as ``"5min"``.
    series : int
        The series or signals, bad ones included. Of a large table with a reading in each row, only those
        in its first rows.
    guesses : list of str
        Each choice between two readings, with the option that overrides it. A build warns of these.
    notes : list of str
        What else is known of the reading.
    summary : str
        The source, its layout and its size, in one line.
    """

    layout: str
    roles: dict[str, str]
    types: dict[str, str]
    step: str | None
    series: int
    guesses: list[str]
    notes: list[str]
    summary: str

    def to_arrow(self) -> pa.Table:
        """A row for each column of the source."""
        columns = {"column": self.roles, "type": self.types.values(), "role": self.roles.values()}
        return pa.table({name: pa.array(list(cells), pa.string()) for name, cells in columns.items()})

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as JSON can hold them."""
        return dict(vars(self))

    def _title(self) -> str:
        return self.summary

    def _preview(self) -> tuple[list[str], list[Any]]:
        rows = [[name, self.types[name], role] for name, role in self.roles.items()]
        values = [row for row in rows if row[2] == "values"]
        if len(rows) > _SHOWN_COLUMNS and len(values) > 3:
            rows[rows.index(values[1])] = ["…", f"{len(values) - 2:,} more", "values"]
            rows = [row for row in rows if row[2] != "values" or row[0] in ("…", values[0][0], values[-1][0])]
        return ["column", "type", "role"], rows

    def _remarks(self) -> list[str]:
        return [*map(printable, self.notes), *(f"{_CHECK}{printable(guess)}" for guess in self.guesses)]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._remarks()])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self._remarks())
        return html_table(self.summary, *self._preview()).removesuffix("</div>") + f"<ul>{items}</ul></div>"


def column_roles(source: IndexSource, layout: Layout) -> dict[str, str]:
    """Return the role of each of the source's columns."""
    roles = dict.fromkeys(source.schema.names, "ignored")
    for role, names in (
        ("kept", layout.kept),
        ("duplicates", filter(None, [layout.revision])),
        ("id", layout.id),
        ("time", layout.time_columns),
        ("values", layout.values),
    ):
        roles |= dict.fromkeys(names, role)
    return roles


def _summary(source: IndexSource, settings: IndexSettings, series: int, at_least: bool = False) -> str:
    rows = counted(sum(file.rows for file in source.files), "row")
    where = "in memory" if source.location is None else f"in {counted(len(source.files), 'file')}"
    found = counted(series, "signal") if settings.windowed else counted(series, "series", "series")
    if length := settings.default_length:
        found += f"{', in windows' if settings.windowed else ''} of {counted(length, 'point')}"
    if settings.window:
        found += ", with no tree"
    return f"{rows} {where}, in the {settings.layout.kind} layout: {'at least ' * at_least}{found}"


def _step_remark(signals: RaggedSeries, layout: Layout) -> Remarks:
    """Say how far apart the first readings are, and what becomes of those that are absent."""
    if (step := step_of(signals, layout)) is None:
        return {}
    times, later, kind = signals.times, signals.steps(), layout.time_type
    assert times is not None
    steps = times[later] - times[later - 1]
    if is_off_step(times[later - 1], times[later], step, kind).any() or 2 * np.sum(steps < 1.5 * step) < len(
        steps
    ):
        low, high = (step_text(size.item(), kind) for size in np.quantile(steps, [0, 1], method="nearest"))
        text = f"the first readings have no one step, and are from {low} to {high} apart"
    else:
        text = f"the step is {step_text(step, kind)}"
    if layout.step is not None:
        text += f", and the readings are resampled to {step_text(layout.step, kind)}"
    elif layout.max_gap is None and layout.points is None and np.any(steps >= 1.5 * step):
        text += "; windows close up over longer pauses, unless max_gap or resample is set"
    return {text: False}


def count_series(dataset: Dataset, settings: IndexSettings) -> tuple[int, bool]:
    """Count the series or signals in the first rows of a source, and say whether those are all its rows."""
    layout = settings.layout
    if not layout.runs_down:
        return dataset.rows, True
    across = settings.across if isinstance(settings.across, tuple) else ()
    found: set[tuple[Any, str]] = set()
    budget = max(2, _COUNTED_READINGS // layout.row_readings)
    pieces = []
    for file in dataset.files:
        if file.rows and budget > 0:
            pieces.append(dataset.piece(file.path, 0, min(file.rows, budget)))
        budget -= file.rows
    ends: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for piece in pieces:
        for batch in read_readings(piece, layout, 0):
            ids = batch.heads.column(0)
            ids = ids.take(factorize([ids])[1]).drop_null()
            found.update((name, piece.file.partition) for name in ids.to_pylist())
            if settings.across == "auto" and len(times := batch.columns["time"][~batch.columns["timeless"]]):
                ends[start_scope(piece.file, layout), piece.file.partition] += [times.min(), times.max()]
    if settings.across == "auto":
        periods = [PartitionTimes(min(some), max(some), partition) for (_, partition), some in ends.items()]
        across = time_partition_columns(periods, dataset, layout, ())
    is_named = layout.has_ids or not across
    return len({(is_named and name, track_of(partition, across)) for name, partition in found}), budget >= 0


def new_preview(
    dataset: Dataset, source: IndexSource, settings: IndexSettings, count: tuple[int, bool], remarks: Remarks
) -> Preview:
    """Return the preview of an opened source, given its `count_series`."""
    layout = settings.layout
    step = layout.step
    if layout.time is not None and (signals := first_signals(dataset, layout)):
        remarks = _step_remark(signals, layout) | remarks
        step = step or step_of(signals, layout)
        repeats = len(signals.values) - len(signals.lengths) - len(signals.steps())
        if repeats and layout.duplicates == "error" and not dataset.partition_columns:
            remarks = remarks | {
                f"a build will stop at a repeated time; the first rows have {repeats:,}": True
            }
    return Preview(
        layout=layout.kind,
        roles=column_roles(source, layout),
        types={field.name: str(field.type) for field in source.schema},
        step=None if step is None else step_text(step, layout.time_type),
        series=count[0],
        guesses=[text for text, is_warning in remarks.items() if is_warning],
        notes=[text for text, is_warning in remarks.items() if not is_warning],
        summary=_summary(source, settings, count[0], at_least=not count[1]),
    )


def log_account(manifest: Manifest, dataset: Dataset, remarks: Remarks) -> None:
    """Log how a build read its source: as a warning if anything was guessed or left out."""
    level = logging.WARNING if any(remarks.values()) else logging.INFO
    if not log.isEnabledFor(level):
        return
    source, settings = manifest.source, manifest.settings
    with suppress(DistindexError):  # The index is committed, whatever has since become of its source.
        if settings.layout.time is not None and (signals := first_signals(dataset, settings.layout)):
            remarks = _step_remark(signals, settings.layout) | remarks
    by_role: dict[str, list[str]] = {}
    for name, role in column_roles(source, settings.layout).items():
        if role != "ignored" or not is_row_counter(name):
            by_role.setdefault(role, []).append(name)
    roles = (
        f"{role}: {listed(names) if len(names) <= 12 else repr(as_ranges(names, source.schema.names))[:200]}"
        for role, names in by_role.items()
    )
    series = manifest.count if not settings.windowed else details(manifest, {})["series"]
    lines = [f"read {_summary(source, settings, series)}", "; ".join(roles)]
    lines += [text for text, is_warning in remarks.items() if not is_warning]
    lines += [f"{_CHECK}{text}" for text, is_warning in remarks.items() if is_warning]
    log.log(level, "%s", "\n  ".join(map(printable, lines)), extra={"has_lines": True})
