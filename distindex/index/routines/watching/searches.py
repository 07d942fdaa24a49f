"""The searches that a watch runs on new windows: one for each saved pattern, and one for anomalies."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from distindex.arrays import numbers, ranges
from distindex.errors import InputError
from distindex.index.handle import Index
from distindex.index.hits import Hits
from distindex.index.mining.anomalies import anomalies
from distindex.index.mining.anomaly_results import Findings, stored_form
from distindex.index.mining.anomaly_signals import LENGTHS
from distindex.index.query.alike import Alike
from distindex.index.query.coordinator import Coordinator, Cost, Request
from distindex.index.query.emptiness import warn_if_no_candidates
from distindex.index.query.exclusion import standing_apart
from distindex.index.query.ranges import within
from distindex.index.routines.watching.events import Events
from distindex.index.routines.watching.saved_patterns import ANOMALY, about_pattern
from distindex.index.shards.windows import run_sizes, run_starts
from distindex.index.where.binder import is_no_filter
from distindex.index.where.expressions import is_expression, serialized
from distindex.index.where.filter import Filter, Junction
from distindex.index.where.parser import from_lists
from distindex.limits import MAX_LENGTH, MAX_RESULT_ROWS, non_negative, whole_number
from distindex.store.checksums import hex_checksum
from distindex.tables.names import listed

#: A request with this filter checks a query and its options, and prepares no shard for a search.
_NOTHING: list[Any] = [("id", "in", [])]
#: Of the points through which an anomaly lasts, this many in each window's length are remembered.
_SAMPLES = 16
_ANOMALY_OPTIONS = ("where", "length", "normalize", "channels")


class Search(Protocol):
    #: Changes whenever the search might find something else in the same points.
    digest: str
    length: int

    def run(self, new: Any, events: Events) -> None:
        """Add the unreported events among the windows that pass the filter `new`."""


def _digest(coordinator: Coordinator, filters: list[Any], *asked: Any) -> str:
    """Filters count as they were written, since a bound one changes with each new partition."""
    written = [
        serialized(one) if is_expression(one) else one if isinstance(one, str) else from_lists(one)
        for one in filters
        if not is_no_filter(one)
    ]
    settings = coordinator.settings
    windows = settings.stride, settings.layout.max_gap, settings.layout.channels
    return hex_checksum(repr((written, windows, asked)).encode())


def _all_of(coordinator: Coordinator, filters: list[Any]) -> Filter | None:
    bound = [where for one in filters if (where := coordinator.snapshot.scope(one).where) is not None]
    if len(bound) < 2:
        return bound[0] if bound else None
    roots = tuple(where.root for where in bound)
    digest = hex_checksum(" ".join(where.digest for where in bound).encode())
    return Filter(digest, Junction(True, roots, frozenset().union(*(root.columns for root in roots))))


class PatternSearch:
    """A range search for one saved pattern, whose `members` are checked at once."""

    def __init__(
        self,
        index: Index,
        coordinator: Coordinator,
        name: str,
        members: Mapping[str, Any],
        where: Any,
        cost: Cost,
    ):
        self._name = name
        self._filters = [where, members.get("where")]
        with about_pattern(name):
            alike = Alike(*map(members.get, Alike._fields))
            _all_of(coordinator, self._filters)
            request, asked = index._request(members["query"], _NOTHING, alike, coordinator)
            if len(asked.values) != 1:
                raise InputError(f"it must have one query, not {len(asked.values)}")
            self.length = asked.values.shape[-1]
            self._radius = non_negative("radius", members["radius"])
            self._exclusion = index._exclusion(request, members.get("exclusion"), default=self.length - 1)
        self._coordinator, self._cost = coordinator, cost
        self._measure, self._progress, self._query = request.measure, request.progress, asked.values
        values = np.ascontiguousarray(asked.values, np.float64)
        asked_for = name, hex_checksum(values), self._radius, self._exclusion, request.measure
        self.digest = _digest(coordinator, self._filters, *asked_for)

    def run(self, new: Any, events: Events) -> None:
        coordinator = self._coordinator
        where = _all_of(coordinator, [*self._filters, new])
        request = Request.of(coordinator, where, self._measure, self.length, self._progress)
        with about_pattern(self._name):
            hits = within(request._replace(cost=self._cost), self._query, self._radius, 0, MAX_RESULT_ROWS)
        if not hits and new is None:
            warn_if_no_candidates(
                request.coordinator, request.scope, self.length, f"of the pattern {self._name!r}"
            )
        # Exclusion comes last, so that a match which an earlier alert covers hides no other.
        hits = hits.select(np.flatnonzero(~events.are_reported(self._name, hits, self._exclusion)))
        hits = standing_apart(coordinator, hits, self._exclusion)
        events.add(self._name, hits, hits.matches["distance"])


class AnomalySearch:
    """The events that reach a least score against their own signal's past. `given` is as `watch` takes it."""

    def __init__(self, index: Index, coordinator: Coordinator, given: Any, where: Any):
        least, options = given if isinstance(given, tuple | list) and len(given) == 2 else (given, {})
        if not isinstance(options, Mapping) or set(options) - set(_ANOMALY_OPTIONS):
            raise InputError(
                f"anomalies must be a score or (score, options); the options are {listed(_ANOMALY_OPTIONS)}"
            )
        if not coordinator.settings.windowed:
            raise InputError(
                "anomalies compares a window with its signal's past, but this index has whole series"
            )
        self._session, self._coordinator = index._session, coordinator
        self._filters = [where, options.get("where")]
        _all_of(coordinator, self._filters)
        length = self._session.points("length", options.get("length"))
        self.length = LENGTHS[0] if length is None else whole_number("length", length, 2, MAX_LENGTH)
        self._least = non_negative("anomalies", least)
        self._alike: dict[str, Any] = {
            "normalize": options.get("normalize"),
            "channels": options.get("channels"),
        }
        measure = Alike(**self._alike).measure(coordinator.settings, self.length)
        asked_for = self._least, self.length, self._alike["normalize"], measure
        self.digest = _digest(coordinator, self._filters, ANOMALY, *asked_for)

    def run(self, new: Any, events: Events) -> None:
        where = _all_of(self._coordinator, [*self._filters, new])
        found = anomalies(
            self._session,
            None,
            where=where,
            against="own past",
            length=self.length,
            least_score=self._least,
            **self._alike,
        )
        if not len(found):
            return
        hits, findings, times = stored_form(found)
        chosen = self._beginnings(hits, findings, times, events)
        chosen = chosen[~events.are_reported(ANOMALY, hits.select(chosen), self.length - 1)]
        distances, scores = (
            numbers(found.to_arrow()[name].combine_chunks()) for name in ("distance", "score")
        )
        events.add(ANOMALY, hits.select(chosen), distances[chosen], scores[chosen])

    def _beginnings(self, hits: Hits, findings: Findings, times: np.ndarray, events: Events) -> np.ndarray:
        """Return the highest peak of each unbroken stretch of high scores that no earlier run saw any of."""
        runs, scores, peaks, _ = findings
        high = np.flatnonzero(scores >= self._least)
        if not len(high):  # the points were too many for their scores to be kept
            return np.arange(len(peaks))
        positions = ranges(runs[:, 0], runs[:, 1] - runs[:, 0])
        high = high[np.argsort(positions[high])]
        positions, scores = positions[high], scores[high]
        stretches = np.cumsum(np.diff(positions, prepend=-2) > 1)
        windows = positions.searchsorted(peaks["start"][:, None] + [0, self.length])
        tops = [first + scores[first:stop].argmax() for first, stop in windows.tolist()]
        distinct, chosen = np.unique(stretches[tops], return_index=True)  # the peaks come highest first
        firsts, stops = stretches.searchsorted([distinct, distinct + 1])
        spacing = max(1, self.length // _SAMPLES)
        counts = run_sizes(np.column_stack([firsts, stops]), spacing)
        clocks = times[high[run_starts(firsts, counts, spacing)]]
        owners = np.repeat(np.arange(len(chosen)), counts)
        return np.asarray(chosen[~events.go_on(hits.select(chosen), owners, clocks, spacing)])
