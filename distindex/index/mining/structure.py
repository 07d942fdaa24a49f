"""`Index.segments` and `Index.chains`: what one signal's join with itself says of its structure.

Both follow STUMPY's definitions, and so its exclusion zone: a quarter of the length, rounded up. The signal
is read once, and tasks join parts of its windows with all of them.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow, with_nulls
from distindex.display import counted
from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.index.mining.periods import POINTS
from distindex.index.query.alike import Alike
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.named import NamedSpan, named_span, with_kept_columns
from distindex.index.session import Session
from distindex.index.where.filter import START, START_TIME
from distindex.limits import MAX_K, MAX_LENGTH, whole_number
from distindex.search.matrix_profile.arcs import NONE, longest_chain, regime_changes
from distindex.search.matrix_profile.neighbours import NO_WINDOW
from distindex.search.matrix_profile.nth import nth_neighbours
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.measure import Measure
from distindex.search.periods import periods
from distindex.search.windows import window_starts
from distindex.tables.series.ragged import RaggedSeries

log = logging.getLogger(__name__)

#: Changes are at least this many lengths from each other, and from the signal's ends.
_LENGTHS_APART = 5
#: A task has about this many subjects.
PART_WINDOWS = 1 << 13
_ANYWHERE, _BEFORE, _AFTER = 0, 1, -1


class _Signal(NamedTuple):
    """A signal's windows. Their ids number the `starts`, which are all those that the stride allows."""

    coordinator: Coordinator
    span: NamedSpan
    starts: range
    windows: JoinWindows


def segments(session: Session, id: Any, k: int, length: Any, id_where: Any = None) -> pa.Table:
    """Return what `Index.segments` does."""
    wanted = whole_number("k", k, 1, MAX_K) - 1
    signal = _read(session, "segments", id, id_where, length)
    reach = _LENGTHS_APART * signal.windows.length
    neighbours, _ = _profile(session, signal, _ANYWHERE)
    places, shares = regime_changes(neighbours, wanted, -(-reach // signal.starts.step))
    if len(places) < wanted:
        log.warning(
            "%.80r has %s and not %s: changes must be %s points from each other and from the ends, and be "
            "crossed by fewer arcs than chance gives",
            *(id, counted(len(places), "change"), f"{wanted:,}", f"{reach:,}"),
        )
    return _table(signal, places, crossings=to_arrow(shares))


def chains(session: Session, id: Any, length: Any, id_where: Any = None) -> pa.Table:
    """Return what `Index.chains` does."""
    signal = _read(session, "chains", id, id_where, length)
    left, distances = _profile(session, signal, _BEFORE)
    chain = longest_chain(left, _profile(session, signal, _AFTER)[0])
    if len(chain) < 2:
        log.warning("%.80r has no chain, as all its windows start within a quarter of the length", id)
        chain = chain[:0]
    return _table(signal, chain, distance=with_nulls(distances[chain], np.arange(len(chain)) == 0))


def _read(session: Session, call: str, name: Any, id_where: Any, length: Any) -> _Signal:
    coordinator = session.coordinator()
    settings = coordinator.settings
    if settings.stride is None:
        raise InputError(f"{call} applies only to an index of windows; build with window='any'")
    span = named_span(coordinator, name, id_where)
    (values, times, _), _ = span.read(coordinator)
    if length is None:
        length = settings.default_length or _likeliest_length(name, values)
    length = whole_number("length", session.points("length", length), 2, MAX_LENGTH)
    offsets = np.array([0, len(values)])
    gaps = RaggedSeries(values, offsets, times=times).gaps(settings.layout.gap_limit)
    every = range((span.begin - span.start) % settings.stride, len(values) - length + 1, settings.stride)
    starts, _, _ = window_starts(values, offsets, gaps, length, every.step, (0, len(values)), every.start)
    if not len(starts):
        cause = "a missing value or a gap in each" if every else f"only {counted(len(values), 'point')}"
        raise InputError(f"{name!r:.80} has no window of {length:,} points, as it has {cause}")
    return _Signal(
        coordinator, span, every, JoinWindows.of(values.T, length, starts, starts, starts // every.step)
    )


def _likeliest_length(name: Any, values: np.ndarray) -> int:
    if not (found := periods(values[-POINTS:], MAX_LENGTH)):
        raise InputError(f"this index has windows of any length, and {name!r:.80} has no period; give length")
    log.warning(
        "the length is %s, the likeliest period of %.80r; give length to choose", found[0].length, name
    )
    return found[0].length


def _profile(session: Session, signal: _Signal, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each window's nearest on one side, and their distance."""
    windows = signal.windows._replace(clocks=side * signal.windows.starts)
    measure = Alike().measure(signal.coordinator.settings, windows.length)
    shared = session.engine.share(windows)
    parts = [slice(first, first + PART_WINDOWS) for first in range(0, windows.size, PART_WINDOWS)]
    calls = ((shared, part, measure, side != _ANYWHERE, signal.starts.step) for part in parts)
    steps = session.engine.map(_nearest, calls)
    found = np.concatenate(
        list(track(steps, total=len(parts), label="joining", unit="part", progress=session.progress))
    )
    neighbours, distances = np.full(len(signal.starts), NONE), np.full(len(signal.starts), np.inf)
    neighbours[windows.ids] = np.where(found["window_id"] == NO_WINDOW, NONE, found["window_id"])
    distances[windows.ids] = found["upper"]
    return neighbours, distances


def _nearest(windows: JoinWindows, part: slice, measure: Measure, by_clock: bool, stride: int) -> np.ndarray:
    """A task: join a part of the windows with all, or with those whose clocks are less than their own."""
    # Ray's arrays are read-only, and the kernels are compiled for writable ones.
    windows = JoinWindows._make(np.array(one) if isinstance(one, np.ndarray) else one for one in windows)
    exclusion = -(-windows.length // 4)
    return nth_neighbours(windows.only(part), lambda: [windows], measure, 1, exclusion, by_clock, stride)


def _table(signal: _Signal, numbers: np.ndarray, **measured: pa.Array) -> pa.Table:
    rows = signal.span.describe(signal.coordinator, signal.starts.start + numbers * signal.starts.step)
    times = rows[START_TIME] if START_TIME in rows.column_names else pa.nulls(len(rows))
    kept = signal.coordinator.settings.layout.schema.names[1:]
    return with_kept_columns({"start": rows[START], "start_time": times, **measured}, rows.select(kept))
