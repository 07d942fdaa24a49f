"""`watch`: search what an index has gained for saved patterns and anomalies, and report each event once."""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.index import opening
from distindex.index.format.watch_state import ATTEMPTS, StoredTable, SupersededError, WatchRoot, WatchState
from distindex.index.handle import Index
from distindex.index.query.coordinator import Coordinator, Cost, Stats
from distindex.index.routines.watching.arrivals import (
    Arrivals,
    bundle_states,
    read_fingerprints,
)
from distindex.index.routines.watching.events import Events, alert_schema, as_schema
from distindex.index.routines.watching.marks import naming
from distindex.index.routines.watching.saved_patterns import saved_patterns
from distindex.index.routines.watching.searches import AnomalySearch, PatternSearch, Search
from distindex.index.where.filter import Filter
from distindex.store.objects import Store

log = logging.getLogger(__name__)


class Alerts(Tabular):
    """The events that no earlier run of `watch` with the same state reported.

    Attributes
    ----------
    status : {"alerts", "quiet", "no new data"}
        The last two both mean that there are no alerts.
    new_points : int
        How many points, or whole series, that pass `where` were added or changed since the last run.
    repeated : int
        How many of the alerts, the first so many, are an earlier run's that may not have been delivered.
    version : int
        The version of the index that was watched.
    stats : Stats
        What the searches for patterns cost.

    Examples
    --------
    >>> for alert in distindex.watch(index, "plant.watch", patterns="patterns/"):  # doctest: +SKIP
    ...     print(alert["alert"], alert["pattern"], alert["id"], alert["start_time"])
    """

    def __init__(self, table: pa.Table, new_points: int, repeated: int, version: int, stats: Stats):
        self._table = table
        self.status = "alerts" if len(table) else "quiet" if new_points else "no new data"
        self.new_points = new_points
        self.repeated = repeated
        self.version = version
        self.stats = stats

    def __len__(self) -> int:
        return len(self._table)

    def to_arrow(self) -> pa.Table:
        """``alert``, ``pattern``, ``id``, ``start_time``, ``distance``, ``score``, ``partition``, ``start``.

        ``alert`` is a key that stays the same if the alert is repeated. Only an anomaly has a ``score``.
        """
        return self._table

    def _title(self) -> str:
        news = counted(self.new_points, "new point") if self.new_points else "no new data"
        return f"Alerts: {counted(len(self), 'alert')} ({news} in version {self.version})"


def watch(
    index: Index | str | os.PathLike[str],
    state: str | os.PathLike[str],
    *,
    patterns: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    anomalies: float | tuple[float, Mapping[str, Any]] | None = None,
    where: Any = None,
    deliver: Callable[[Alerts], object] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
) -> Alerts:
    """Search what is new in an index for saved patterns and for anomalies, and report each event once.

    The first run searches the whole index, as does the first with a pattern that was added or changed.

    Parameters
    ----------
    index : Index, path or URI
        An open index is watched at its own version, so refresh or reload it first.
    state : path or URI
        A folder in which runs record what they have seen and reported. Several may use it at once.
    patterns : mapping, path or URI, optional
        For each name, ``(query, radius)`` or ``(query, radius, options)``; or a folder of saved patterns. The
        options are those of `Index.within`, but by default matches that overlap are one event.
    anomalies : float or (float, mapping), optional
        Also report the events that have at least this score of `Index.anomalies` against their own past. The
        mapping may have its `where`, `length`, `normalize` and `channels`.
    where : optional
        A filter for every search, such as ``"start_time >= 2026-03-01"`` to leave out the history.
    deliver : callable, optional
        Called with the result if it has alerts. They count as reported only once it returns, so a kill or a
        failure loses none. Without it they count as reported just before `watch` returns.
    storage_options, engine
        As for `open`. The state and the patterns take the storage options of an open index by default.

    Examples
    --------
    >>> watch(index, "plant.watch", patterns={"cavitation": (query, 2.5)}).to_pandas()  # doctest: +SKIP
    """
    if deliver is not None and not callable(deliver):
        raise InputError(f"deliver must be a function that takes the alerts, not {deliver!r:.40}")
    with (
        nullcontext(index)
        if isinstance(index, Index)
        else opening.open(index, storage_options=storage_options, engine=engine)
    ) as opened:
        coordinator = opened._session.coordinator()
        options = coordinator.catalog.store.options if storage_options is None else storage_options
        cost = Cost()
        watched = coordinator.snapshot.scope(where).where
        saved = saved_patterns({} if patterns is None else patterns, options)
        searches: list[Search] = [
            PatternSearch(opened, coordinator, name, members, where, cost) for name, members in saved.items()
        ]
        if anomalies is not None:
            searches.append(AnomalySearch(opened, coordinator, anomalies, where))
        if not searches:
            raise InputError("there is nothing to watch for; give patterns, anomalies or both")
        store = Store(state, options)
        if store.uri == opened.uri:
            raise InputError(f"{store.uri} is the index; the state needs a folder of its own")
        return _run(coordinator, WatchState(store), searches, watched, cost, deliver)


def _run(
    coordinator: Coordinator,
    state: WatchState,
    searches: list[Search],
    where: Filter | None,
    cost: Cost,
    deliver: Callable[[Alerts], object] | None,
) -> Alerts:
    # What reaches the outbox later is a running rival's to deliver.
    inherited = state.root.outbox
    for _ in range(ATTEMPTS):
        with suppress(SupersededError):
            outbox = {table: state.read(table) for table in state.root.outbox if table in inherited}
            look = _look(coordinator, state, searches, where)
            if look.root == state.root or state.commit(look.root):
                break
        state.reload()
    else:
        raise state.crowded()
    schema = alert_schema(coordinator)
    repeats = [as_schema(table, schema) for table in outbox.values()]
    table = pa.concat_tables([*repeats, look.alerts])
    alerts = Alerts(
        table, look.new_points, sum(map(len, repeats)), coordinator.manifest.version, Stats.of(cost)
    )
    state.tidy()
    if len(alerts) and deliver is not None:
        deliver(alerts)
    # No other request may follow this, or a kill there would lose alerts that are only returned.
    state.acknowledge([*outbox, *look.posted])
    return alerts


class _Look(NamedTuple):
    """What a run found, and the version of the state that would record it."""

    root: WatchRoot
    new_points: int
    alerts: pa.Table
    posted: tuple[StoredTable, ...] = ()  # the alerts in the outbox


def _look(coordinator: Coordinator, state: WatchState, searches: list[Search], where: Filter | None) -> _Look:
    """Search what the state has not seen, and store the tables of its next version."""
    manifest, settings, before = coordinator.manifest, coordinator.settings, state.root
    root = before._replace(
        uri=coordinator.catalog.store.uri,
        naming=naming(manifest),
        searches=tuple(sorted(search.digest for search in searches)),
    )
    if state.version and root.uri != before.uri:
        log.warning("the state at %s last watched %s; give each index its own", state.store.uri, before.uri)
    seen = state.seen if root.naming == before.naming else {}
    bundles = bundle_states(manifest)
    if root == before and seen.keys() == bundles.keys():
        return _Look(before, 0, alert_schema(coordinator).empty_table())

    new = {name: shard for name, shard in bundles.items() if name not in seen}
    earlier = read_fingerprints(
        state.read_many([seen[name] for name in seen if name not in bundles]), settings
    )
    prints: list[StoredTable] = []

    def record(tables: list[pa.Table]) -> None:
        prints.extend(state.write_many(tables))

    arrivals = Arrivals(coordinator, list(new.values()), earlier if seen else None, where, record)
    events = Events(coordinator, before.raised and state.read(before.raised))
    for search in searches:
        if not seen or search.digest not in before.searches:
            search.run(None, events)
        elif arrivals:
            search.run(arrivals.where(search.length), events)

    kept = {name: seen[name] for name in bundles if name in seen}
    root = root._replace(seen=state.write_seen(kept | dict(zip(new, prints, strict=True))))
    if (raised := events.remembered(arrivals.gone)) is not None:
        root = root._replace(raised=state.write(raised))
    alerts = events.alerts()
    posted = (state.write(alerts),) if len(alerts) else ()
    return _Look(root._replace(outbox=before.outbox + posted), arrivals.points, alerts, posted)
