"""The searches that a watch runs on new windows: one for each saved pattern, and one for anomalies."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from distindex.errors import InputError
from distindex.index.handle import Index
from distindex.index.query.alike import Alike
from distindex.index.query.coordinator import Coordinator, Cost
from distindex.index.query.exclusion import standing_apart
from distindex.index.query.lookup import matched_series
from distindex.index.query.ranges import within
from distindex.index.routines.watching.events import Events, Matches
from distindex.index.routines.watching.marks import clocks_of, has_times, series_clocks
from distindex.index.routines.watching.saved_patterns import about_pattern
from distindex.index.where.binder import is_no_filter
from distindex.index.where.expressions import is_expression, serialized
from distindex.index.where.filter import START, START_TIME, Filter, Junction
from distindex.index.where.parser import from_lists
from distindex.limits import MAX_RESULT_ROWS, non_negative
from distindex.store.checksums import hex_checksum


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
            request, asked = index._request(members["query"], members.get("where"), alike, coordinator)
            if len(asked.values) != 1:
                raise InputError(f"it must have one query, not {len(asked.values)}")
            self.length = asked.values.shape[-1]
            self._radius = non_negative("radius", members["radius"])
            self._exclusion = index._exclusion(request, members.get("exclusion"), default=self.length - 1)
        self._request, self._query = request._replace(cost=cost), asked.values
        values = np.ascontiguousarray(asked.values, np.float64)
        asked_for = name, hex_checksum(values), self._radius, self._exclusion, request.measure
        self.digest = _digest(coordinator, self._filters, *asked_for)

    def run(self, new: Any, events: Events) -> None:
        coordinator = self._request.coordinator
        settings = coordinator.settings
        scope = coordinator.snapshot.scope(_all_of(coordinator, [*self._filters, new]), self.length)
        with about_pattern(self._name):
            # Exclusion comes last, so that a match which was reported already hides no other.
            hits = within(self._request._replace(scope=scope), self._query, self._radius, 0, MAX_RESULT_ROWS)
        if not hits:
            return

        def matches() -> Matches:
            rows = hits.table()
            if settings.windowed:
                clocks = clocks_of(
                    rows[START_TIME if has_times(settings) else START].combine_chunks(), settings
                )
            else:
                clocks = series_clocks(matched_series(coordinator, hits.matches, self.length))
            return Matches(rows, clocks, hits.matches["distance"])

        hits = hits.select(events.unreported(self._name, matches(), self._exclusion))
        if hits := standing_apart(coordinator, hits, self._exclusion):
            events.add(self._name, matches())
