"""The result of `Index.anomalies`: ranked events, the score of every point, and remarks on signals."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import numbers, offsets_of, ranges, strings, to_arrow, with_nulls, with_users_columns
from distindex.display import Tabular, cell, counted, python_values
from distindex.errors import InputError, LimitError
from distindex.index.hits import Hits
from distindex.index.mining.anomaly_signals import REMARKS, Question
from distindex.index.mining.pairs import describe_ids
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import Naming, matched_series
from distindex.index.query.stretches import addresses_of, locate, read_stretches, window_ids
from distindex.index.where.filter import START, START_TIME
from distindex.limits import MAX_RESULT_ROWS, whole_number
from distindex.locks import lazy_import
from distindex.search.distances import prepared

log = logging.getLogger(__name__)

_WARNINGS = {
    "short": "some points have no score, as there is too little to compare them with; try a smaller length",
    "gaps": "some points have no score, as missing values or gaps leave them in no window",
    "idle": "the values hardly ever change, so the size of a change cannot be judged",
    "stuck": "the values are stuck for a whole window or more, which may not raise the score",
}
_MOST_NAMED = 5


class Findings(NamedTuple):
    """What the tasks found. Places are positions (see `stretches.py`), or the window ids of whole series."""

    runs: np.ndarray  # [run, (first, stop)]: the subjects' points
    scores: np.ndarray  # of those points, or none if they are too many
    events: np.ndarray
    remarks: np.ndarray


def _describe(coordinator: Coordinator, positions: np.ndarray) -> Hits:
    """Fetch the stored rows of the windows at some positions."""
    return describe_ids(coordinator, window_ids(*addresses_of(coordinator, positions)))


class Anomalies(Tabular):
    """The most unusual events, from the highest score, and the score of every point.

    A score of 1 is usual for its signal, and one of 3 is three times as far from all that it was compared
    with. Signals that are short, idle or stuck are listed in `remarks`.

    Examples
    --------
    >>> found = index.anomalies()  # doctest: +SKIP
    >>> found.to_pandas()  # doctest: +SKIP
    """

    def __init__(self, coordinator: Coordinator, question: Question, findings: Findings):
        self._coordinator: Coordinator | None = coordinator
        self._question = question
        self._findings = findings
        self._naming = Naming.of(coordinator.manifest)
        self._layout = layout = coordinator.settings.layout
        events, runs = findings.events, findings.runs
        self._members = [_describe(coordinator, events[side]) for side in ("start", "other_start")]
        self._table = self._event_table(coordinator)
        self._remarks = self._remark_table(coordinator)
        self._run_rows = _describe(coordinator, runs[:, 0])
        self._times = np.empty(0, np.int64)
        signals = len(runs)
        if layout.windowed and len(findings.scores):
            self._times = self._times_of(coordinator, *runs.T)
            signals = len(np.unique(locate(coordinator, self._run_rows.matches).begins))
        self._shares_ids = len(self._column(self._run_rows, "id").unique()) < signals
        self._warn()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_coordinator": None}  # the index, and so its credentials, stay behind

    def __len__(self) -> int:
        return len(self._table)

    def _times_of(self, coordinator: Coordinator, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the stored times of some runs of points or, without times, their numbers."""
        if self._layout.time_type is None:
            return ranges(numbers(self._column(_describe(coordinator, starts), START)), stops - starts)
        times = read_stretches(coordinator, starts, stops).times if len(starts) else starts
        assert times is not None
        return times

    def _column(self, hits: Hits, stored: str) -> pa.Array:
        if hits:
            return hits.columns([stored])[0]
        kinds = {START: pa.int64(), START_TIME: self._layout.time_type}
        return pa.nulls(0, kinds.get(stored) or self._layout.schema.field(stored).type)

    def _places(self, hits: Hits, prefix: str = "") -> dict[str, pa.Array]:
        """Return the columns that name some windows or series."""
        stored = {"id": "id", "start": START, "start_time": START_TIME}
        count = 1 if not self._layout.windowed else 2 if self._layout.time_type is None else 3
        return {prefix + name: self._column(hits, stored[name]) for name in list(stored)[:count]}

    def _with_kept(self, columns: dict[str, pa.Array], hits: Hits, kept: list[str]) -> pa.Table:
        return with_users_columns(columns, {name: self._column(hits, name) for name in kept})

    @property
    def _lasting(self) -> list[str]:
        """The kept columns that are not those across which signals run."""
        return [name for name in self._layout.schema.names[1:] if name not in self._naming.across]

    def _channel_names(self, channels: np.ndarray) -> pa.Array:
        return strings(self._layout.channels).take(to_arrow(channels))

    def _leading(self) -> np.ndarray:
        """Return the channel of each event's highest score."""
        return np.array(self._question.channels)[
            np.nan_to_num(self._findings.events["by_channel"]).argmax(axis=1)
        ]

    def _event_table(self, coordinator: Coordinator) -> pa.Table:
        layout, events = self._layout, self._findings.events
        own, others = self._members
        columns = {"rank": to_arrow(np.arange(len(events)) + 1), **self._places(own)}
        if layout.windowed and layout.time_type is not None:
            stops = events["start"] + events["length"]
            columns["end_time"] = layout.time_array(self._times_of(coordinator, stops - 1, stops))
        columns["score"] = to_arrow(events["score"])
        if layout.channels:
            columns["channel"] = self._channel_names(self._leading())
        if layout.windowed:
            columns["length"] = to_arrow(events["length"])
        columns |= {"distance": to_arrow(events["distance"]), **self._places(others, "other_")}
        return self._with_kept(columns, own, layout.schema.names[1:])

    def _remark_table(self, coordinator: Coordinator) -> pa.Table:
        remarks = np.sort(self._findings.remarks, order="start")
        hits = _describe(coordinator, remarks["start"])
        self._remarked = np.empty(0, np.int64)  # the signal of each row, as its first position
        if hits:  # several tasks, or lengths, may say the same of one signal
            begins = locate(coordinator, hits.matches).begins
            said = np.column_stack([begins, remarks["channel"], remarks["remark"]])
            firsts = np.unique(said, axis=0, return_index=True)[1]
            remarks, hits, self._remarked = remarks[firsts], hits.select(firsts), begins[firsts]
        columns = self._places(hits)
        if self._layout.channels:
            columns["channel"] = self._channel_names(remarks["channel"])
        columns["remark"] = strings(REMARKS).take(to_arrow(remarks["remark"]))
        return self._with_kept(columns, hits, self._lasting)

    def to_arrow(self) -> pa.Table:
        """A row for each event: the window around a peak of the score, and the one that it was compared with.

        The columns are ``rank``, ``id``, ``start``, ``start_time``, ``end_time``, ``score``, the ``channel``
        that scored highest, ``length``, then the ``distance`` in that channel to the window at ``other_id``,
        ``other_start`` and ``other_start_time``, and the kept columns. Those that do not apply are left out.
        """
        return self._table

    def scores(self) -> pa.Table:
        """A row for each point of the subjects: ``id``, ``time`` and ``score``, which is null if it has none.

        Without times, ``time`` is the point's number, as ``start`` counts. Whole series have one row each,
        and no ``time``. Where signals share an id, the kept columns follow.

        Examples
        --------
        >>> index.anomalies().scores().to_pandas().plot(x="time", y="score")  # doctest: +SKIP
        """
        runs, scores = self._findings.runs, self._findings.scores
        counts = runs[:, 1] - runs[:, 0]
        if counts.sum() > len(scores):
            raise LimitError(
                f"the subjects have {counts.sum():,} points, and one result holds {MAX_RESULT_ROWS:,} rows; "
                "ask for some signals or days at a time with where, which changes no score"
            )
        ids = self._column(self._run_rows, "id")
        order = numbers(lazy_import("pyarrow.compute").sort_indices(ids)).astype(np.int64)
        points = ranges(offsets_of(counts)[order], counts[order])
        owners = np.repeat(order, counts[order])
        columns = {"id": ids.take(to_arrow(owners))}
        if self._layout.windowed:
            times = self._times[points]
            columns["time"] = (
                to_arrow(times) if self._layout.time_type is None else self._layout.time_array(times)
            )
        columns["score"] = with_nulls(scores[points], np.isnan(scores[points]))
        return self._with_kept(
            columns, self._run_rows.select(owners), self._lasting if self._shares_ids else []
        )

    def contributions(self) -> pa.Table:
        """A row for each event and channel: ``rank``, ``channel``, its ``score`` at the peak, and ``share``.

        An event's score is the highest of its channels'. The shares, of their squares, add up to 1.

        Examples
        --------
        >>> index.anomalies().contributions()  # doctest: +SKIP
        """
        if not self._layout.channels:
            raise InputError("contributions are those of channels, but this index has no channels")
        scores = self._findings.events["by_channel"]
        squares = np.square(scores / self._findings.events["score"][:, None])
        shares = squares / np.nansum(squares, axis=1, keepdims=True)
        return pa.Table.from_pydict(
            {
                "rank": to_arrow(np.arange(len(scores)).repeat(scores.shape[1]) + 1),
                "channel": self._channel_names(np.tile(self._question.channels, len(scores))),
                "score": with_nulls(scores.ravel(), np.isnan(scores.ravel())),
                "share": with_nulls(shares.ravel(), np.isnan(scores.ravel())),
            }
        )

    def remarks(self) -> pa.Table:
        """A row for each signal whose scores need care: its ``id``, the first such point, and the ``remark``.

        That is ``"short"`` or ``"gaps"`` for points with no score, ``"idle"`` for a signal that hardly ever
        changes, and ``"stuck"`` for one that does, but stays at one value for a whole window.

        Examples
        --------
        >>> index.anomalies().remarks()  # doctest: +SKIP
        """
        return self._remarks

    def _warn(self) -> None:
        """Log a warning for each kind of remark, naming its first signals, and the cause of an empty list."""
        scores = self._findings.scores
        if not len(self) and (scores == 0).any() and not (scores > 0).any():
            log.warning("nothing was found, because every subject that has a score repeats exactly")
        kinds = np.array(python_values(self._remarks["remark"].combine_chunks()))
        ids = python_values(self._remarks["id"].combine_chunks())
        for kind in REMARKS if ids else ():
            rows = np.flatnonzero(kinds == kind)
            rows = rows[np.unique(self._remarked[rows], return_index=True)[1]]
            if len(rows):
                names = ", ".join(f"{cell(ids[row]):.60}" for row in rows[:_MOST_NAMED])
                more = " and others, which remarks() or --show remarks lists" * (len(rows) > _MOST_NAMED)
                which = f" ({names}{more})" * self._naming.shows_ids
                log.warning("in %s%s, %s", counted(len(rows), "signal"), which, _WARNINGS[kind])

    def plot(self, *, most: int = 3, ax: Any = None) -> Any:
        """Draw the first events, and return the figure. The index must be open.

        Each gets a row: its signal with the score below it, and its window over the one it was compared with.

        Parameters
        ----------
        most : int
            How many events.
        ax : Matplotlib axes, optional
            Draw there, and not in a new figure: one for each event, which then gets only its signal and score
            or, for whole series, only the comparison.

        Examples
        --------
        >>> index.anomalies().plot()  # doctest: +SKIP
        """
        from distindex.plots.anomalies import draw_events

        count = min(len(self), whole_number("most", most, 1))
        return draw_events([self._drawn(at) for at in range(count)], self._question.normalize, ax)

    def _drawn(self, at: int) -> Any:
        """Fetch what the plot shows of one event."""
        from distindex.index.query.drawing import members_of, timeline_of
        from distindex.plots.anomalies import DrawnEvent, ScoredSignal
        from distindex.plots.labels import series_labels

        coordinator = self._coordinator
        if coordinator is None:
            raise InputError("a result that was pickled has no index to fetch its series from")
        runs, scores, events, _ = self._findings
        event, channel = events[at], int(self._leading()[at])
        length = int(event["length"])
        hits = Hits.join([side.select(np.array([at])) for side in self._members])
        name, other = series_labels(members_of(coordinator, hits), width=50)
        signal = None
        if self._layout.windowed:
            starts = np.array([event["start"], event["other_start"]])
            pair = read_stretches(coordinator, starts, starts + length).values[:, channel].reshape(2, length)
            timeline, found = timeline_of(coordinator, hits.select(np.arange(1)), length)
            values = timeline.signals[0][channel]
            line = np.full(len(values), np.nan)
            if len(scores):
                points = ranges(runs[:, 0], runs[:, 1] - runs[:, 0]) - (event["start"] - found.starts[0])
                is_own = (points >= 0) & (points < len(values))
                line[points[is_own]] = scores[is_own]
            signal = ScoredSignal(timeline, values, line, found.starts[0])
        else:
            pair = matched_series(coordinator, hits.matches, length).reshape(2, -1, length)[:, channel]
        unit = self._layout.channels[channel] if self._layout.channels else None
        return DrawnEvent(name, other, unit, event["score"], prepared(pair, self._question.normalize), signal)

    def _title(self) -> str:
        remarked = len(np.unique(self._remarked))
        note = f"; see remarks() on {counted(remarked, 'signal')}" if remarked else ""
        return f"Anomalies: {counted(len(self), 'event')}{note}"


def stored_form(found: Anomalies) -> tuple[Hits, Findings, np.ndarray]:
    """For the watch: the events' stored rows, the findings, and the stored time of each scored point."""
    return found._members[0], found._findings, found._times
