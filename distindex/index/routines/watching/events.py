"""The events that a watch has raised alerts for: their keys, their table, and how it knows them again."""

import json

import numpy as np
import pyarrow as pa

from distindex.arrays import strings, to_arrow
from distindex.display import python_rows
from distindex.errors import InputError
from distindex.index.format.bundles import ORIGIN
from distindex.index.hits import Hits, take
from distindex.index.query.coordinator import Coordinator
from distindex.index.routines.watching.marks import (
    clocks_as_column,
    clocks_of,
    has_times,
    locate_hits,
    make_marks,
    near_any,
    origin_names,
    periods,
    signal_hashes,
)
from distindex.index.where.filter import START
from distindex.locks import lazy_import
from distindex.store.checksums import hex_checksum
from distindex.tables.series.readings import factorize

#: The pattern of the stored rows that are no alerts, but points through which an anomaly lasted.
_LASTING = ""


class Events:
    """The events of earlier runs, whose stored table is `earlier`, and those that this run adds."""

    def __init__(self, coordinator: Coordinator, earlier: pa.Table | None):
        self._coordinator = coordinator
        self._settings = settings = coordinator.settings
        self._across = () if coordinator.manifest.joined is None else coordinator.manifest.joined.across
        clock = settings.layout.time_type if has_times(settings) else pa.int64()
        origin = zip(ORIGIN, (pa.string(), pa.string(), pa.int64()), strict=True)
        self._schema = pa.schema(
            [("pattern", pa.string()), settings.layout.schema.field(0), *origin, ("clock", clock)]
        )
        self._earlier = self._schema.empty_table() if earlier is None else as_schema(earlier, self._schema)
        self._added: list[pa.Table] = []
        self._alerts: list[pa.Table] = []

    def _marks(self, rows: pa.Table, clocks: np.ndarray | None = None) -> np.ndarray:
        if clocks is None:
            clocks = clocks_of(rows["clock"].combine_chunks(), self._settings)
        return make_marks(signal_hashes(rows, self._settings, self._across), clocks)

    def _are_near(self, pattern: str, marks: np.ndarray, points: int) -> np.ndarray:
        earlier = self._earlier.filter(lazy_import("pyarrow.compute").field("pattern") == pattern)
        return near_any(self._coordinator, marks, self._marks(earlier), points)

    def _table(self, pattern: str, rows: pa.Table, clocks: np.ndarray) -> pa.Table:
        columns = [strings([pattern] * len(rows)), *rows.select(["id", *ORIGIN]).columns]
        return pa.table([*columns, clocks_as_column(clocks, self._settings)], self._schema.names).cast(
            self._schema
        )

    def are_reported(self, pattern: str, hits: Hits, exclusion: int) -> np.ndarray:
        """Return a mask of the hits that start within `exclusion` of one of the pattern's earlier alerts."""
        if not hits or not len(self._earlier):
            return np.zeros(len(hits), np.bool_)
        return self._are_near(pattern, self._marks(*locate_hits(self._coordinator, hits)), exclusion)

    def go_on(self, hits: Hits, owners: np.ndarray, clocks: np.ndarray, spacing: int) -> np.ndarray:
        """Remember how long some anomalies last, and return a mask of those that continue an earlier one.

        The hit ``owners[i]`` lasts through ``clocks[i]``, and those are `spacing` points apart. A range of
        time would not do, as it might take in a day that has yet to arrive.
        """
        rows = take(locate_hits(self._coordinator, hits)[0], owners)
        is_known = self._are_near(_LASTING, self._marks(rows, clocks), spacing)
        self._added.append(take(self._table(_LASTING, rows, clocks), np.flatnonzero(~is_known)))
        return np.bincount(owners[is_known], minlength=len(hits)) > 0

    def add(self, pattern: str, hits: Hits, distances: np.ndarray, scores: np.ndarray | None = None) -> None:
        """Raise an alert for each of the hits. Copies of one stored series are one event."""
        if not hits:
            return
        settings, count = self._settings, len(hits)
        rows, clocks = locate_hits(self._coordinator, hits)
        events = self._table(pattern, rows, clocks)
        named = python_rows(events.select(["pattern", "id", *origin_names(settings), "clock"]))
        alerts = {
            "alert": strings([hex_checksum(json.dumps(list(map(str, row))).encode()) for row in named]),
            "pattern": events["pattern"],
            "id": events["id"],
            "start_time": events["clock"] if has_times(settings) else pa.nulls(count),
            "distance": to_arrow(distances),
            "score": pa.nulls(count) if scores is None else to_arrow(scores),
            "partition": events[ORIGIN[0]],
            "start": rows[START] if settings.windowed else pa.nulls(count),
        }
        distinct = factorize([alerts["alert"]])[1]
        self._added.append(take(events, distinct))
        self._alerts.append(take(pa.table(alerts).cast(alert_schema(self._coordinator)), distinct))

    def alerts(self) -> pa.Table:
        """Return this run's alerts, as `Alerts.to_arrow` has them."""
        table = pa.concat_tables([alert_schema(self._coordinator).empty_table(), *self._alerts])
        time = "start_time" if has_times(self._settings) else "start"
        return table.sort_by([(name, "ascending") for name in (time, "pattern", "distance", "alert")])

    def remembered(self, gone: np.ndarray) -> pa.Table | None:
        """Return the table of events to store, or None if the stored one will do.

        Events are forgotten with their data: those before the index's first time or, where it has no times,
        those of the signals that are `gone`.
        """
        marks = self._marks(self._earlier)
        if has_times(self._settings):
            first = min((first for first, _ in periods(self._coordinator.manifest).values()), default=-np.inf)
            stays = marks["clock"] >= first
        else:
            stays = ~np.isin(marks["signal"], gone)
        if stays.all() and not any(map(len, self._added)):
            return None
        return pa.concat_tables([take(self._earlier, np.flatnonzero(stays)), *self._added])


def alert_schema(coordinator: Coordinator) -> pa.Schema:
    settings = coordinator.settings
    return pa.schema(
        {
            "alert": pa.string(),
            "pattern": pa.string(),
            "id": settings.layout.schema.field(0).type,
            "start_time": settings.layout.time_type if has_times(settings) else pa.null(),
            "distance": pa.float64(),
            "score": pa.float64(),
            "partition": pa.string(),
            "start": pa.int64(),
        }
    )


def as_schema(stored: pa.Table, schema: pa.Schema) -> pa.Table:
    """Cast a table of the state, since the index's ids or times may have another type by now."""
    try:
        return stored.cast(schema)
    except (pa.ArrowException, ValueError) as error:
        raise InputError(
            f"the state's alerts do not fit this index's ids and times ({error!s:.100}); start another state"
        ) from None
