"""`Index.correlated`: which other signals moved with one over the same span of time, and at what lag.

The named signal is the *reference*. Its times make a clock (`search/ticks.py`), and workers lay each other
signal out as a row of values, with a column for each tick, which `search/cross_correlation.py` scores. A
*piece* is a run of one signal's readings in one bundle. All the pieces of a signal go to the same worker.
"""

import logging
import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import ranges, to_arrow
from distindex.display import counted, python_values
from distindex.engine.local import run_parallel
from distindex.errors import InputError
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import for_ids, stored_query
from distindex.index.query.named import NamedSpan, named_span, stored_rows, with_kept_columns
from distindex.index.query.stretches import window_ids
from distindex.index.session import Session
from distindex.index.shards.shard import ShardSet, filter_key
from distindex.index.shards.windows import WindowShard, WindowShardSet
from distindex.index.snapshot import Scope
from distindex.index.spacing import histogram, usual_steps
from distindex.index.where.filter import START_TIME, Filter
from distindex.limits import MAX_K, MAX_LENGTH, non_negative, one_of, whole_number
from distindex.locks import lazy_import
from distindex.search.candidates import joined
from distindex.search.cross_correlation import SCORE, Template, compared
from distindex.search.ticks import TickGrid, nearest_readings, silences, ticks_in
from distindex.search.windows import kernel_view, narrowed
from distindex.stopping import checkpoint
from distindex.tables import Layout
from distindex.tables.names import among, listed

log = logging.getLogger(__name__)

_SIGNS = {"positive": 1, "negative": -1, "both": 0}
_COMPARED = ("values", "changes", "returns")
#: Any two points lie on a line.
_FEWEST_POINTS = 3
#: The reference's step is judged with at least this many of its points on each side of the span.
_MARGIN = 16
#: Rows are laid out about this many values at a time, which stay in a core's cache. Long rows come up to
#: `_LONG_ROWS` at a time, within the larger limit, since each block costs a call for each bundle.
_BLOCK_VALUES = 1 << 16
_MOST_BLOCK_VALUES = 1 << 22
_LONG_ROWS = 64
_MOST_NAMED = 3

#: `shard` is the first of the bundle. `begin` is where the piece's row of the bundle begins.
_PIECE = np.dtype([(name, np.int64) for name in ("signal", "shard", "begin", "first", "stop")])
#: A signal's score, and a place at which it is stored.
_SCORED = np.dtype([*SCORE.descr, ("shard", np.int64), ("address", np.int64)])


class _Question(NamedTuple):
    """The checked options of a call."""

    name: Any
    k: int
    lag: int
    sign: int
    on: str
    channel: int
    overlap: float

    def reference(self, values: np.ndarray) -> Template:
        """Prepare the reference from its values, or raise if nothing can correlate with it."""
        values = compared(np.array(values, np.float64), self.on)
        known = values[np.isfinite(values)]
        whose = f"the {self.on} of {self.name!r:.80}"
        if len(known) < _FEWEST_POINTS:
            raise InputError(
                f"a correlation needs {_FEWEST_POINTS} points, and {whose} have {len(known)} there"
            )
        if known.min() == known.max():
            raise InputError(f"{whose} are constant there, so nothing correlates with them")
        return Template(values, self.sign, max(_FEWEST_POINTS, math.ceil(self.overlap * len(known))))


class _Job(NamedTuple):
    """What the workers share. A row has `width` columns: the reference's, and `lag` more on each side."""

    question: _Question
    reference: Template
    width: int
    clock: TickGrid | None = None  # None if points are aligned by position
    first: int = 0  # in that case, the position in the first column

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self.reference.scores(compared(rows, self.question.on))


class _Tally(NamedTuple):
    """The strongest of some signals, and those that have no correlation."""

    best: np.ndarray  # _SCORED: the first k, and any that tie with them
    unscored: np.ndarray  # _SCORED

    @classmethod
    def of(cls, scored: np.ndarray, job: _Job) -> "_Tally":
        strengths = job.reference.strengths(scored["correlation"])
        known = strengths[~np.isnan(strengths)]
        k = job.question.k
        least = np.partition(known, -k)[-k] if len(known) > k else -np.inf
        return cls(scored[strengths >= least], scored[np.isnan(strengths)])


def correlated(
    session: Session,
    id: Any,
    k: int,
    *,
    start: Any,
    length: Any,
    lag: Any,
    sign: str,
    on: str,
    where: Any,
    id_where: Any,
    channel: str | None,
    overlap: float = 0.5,
) -> pa.Table:
    """Return what `Index.correlated` does."""
    coordinator = session.coordinator()
    question = _Question(
        name=id,
        k=whole_number("k", k, 1, MAX_K),
        lag=whole_number("lag", session.points("lag", lag), 0, MAX_LENGTH),
        sign=_SIGNS[one_of("sign", sign, tuple(_SIGNS))],
        on=one_of("on", on, _COMPARED),
        channel=_channel_number(coordinator.settings.layout, channel),
        overlap=non_negative("overlap", overlap, 1),
    )
    if np.iterable(id) and not isinstance(id, str | bytes):
        raise InputError(f"this takes one id, not {id!r:.60}")
    score = _score_signals if coordinator.settings.windowed else _score_whole_series
    scope = coordinator.snapshot.scope(where)
    job, scored, absent = score(
        coordinator, question, scope, id_where, start, session.points("length", length)
    )
    best, unscored = _Tally.of(scored, job)
    is_short = unscored["points"] < job.reference.least_points
    causes = [
        _named(coordinator, unscored[~is_short], f"constant {question.on} there"),
        _named(
            coordinator, unscored[is_short], f"fewer than {job.reference.least_points:,} points in common"
        ),
        absent,
    ]
    if any(causes):
        log.warning("some signals have no correlation with %.80r: %s", id, "; ".join(filter(None, causes)))
    elif not len(best):
        cause = (
            "the index has no other series" if scope.where is None else "no other series passes the filter"
        )
        log.warning("nothing was found, because %s", cause)
    return _table(coordinator, best, job)


def _channel_number(layout: Layout, channel: str | None) -> int:
    if channel is None and layout.channels:
        raise InputError(
            f"correlated compares one channel, so give channel: one of {listed(layout.channels)}"
        )
    if channel is None:
        return 0
    if not layout.channels:
        raise InputError(f"channel is {channel!r:.60}, but this index has no channels")
    if not (found := among(layout.channels, [str(channel)])):
        raise InputError(f"there is no channel {channel!r:.80}; the channels are {listed(layout.channels)}")
    return layout.channels.index(found[0])


def _score_whole_series(
    coordinator: Coordinator, question: _Question, scope: Scope, id_where: Any, start: Any, length: Any
) -> tuple[_Job, np.ndarray, str]:
    values, own, _ = stored_query(coordinator, question.name, id_where, start, length)
    reference = question.reference(np.atleast_2d(values)[question.channel])
    job = _Job(question, reference, coordinator.settings.length + 2 * question.lag)
    numbers = np.flatnonzero(scope.possible)
    shares = coordinator.by_owner(numbers).items()
    calls = [(owner, (numbers[some], job, scope.where, (own.shard, own.number))) for owner, some in shares]
    return job, joined(coordinator.ask(_score_shards, calls), _SCORED), ""


def _score_signals(
    coordinator: Coordinator, question: _Question, scope: Scope, id_where: Any, start: Any, length: Any
) -> tuple[_Job, np.ndarray, str]:
    """Also returns a clause about the signals that have no reading near the span, if there may be any."""
    narrow = for_ids(coordinator, [question.name])
    span = named_span(narrow, question.name, id_where, start, length)
    points, own = span.read(narrow, max(question.lag, _MARGIN))
    values = points.values[own, question.channel]
    job = _Job(question, question.reference(values), len(values) + 2 * question.lag)
    shards = np.flatnonzero(scope.possible)
    if points.times is None:
        job = job._replace(first=span.start - span.begin - question.lag)
    else:
        job = _on_a_clock(coordinator, scope, job, points.times, own, values)
        assert job.clock is not None
        _, lows, highs, _ = job.clock
        shards = _reaching(coordinator, shards, np.array([[lows[0] - (highs[0] - lows[0]), highs[-1]]]))

    found = coordinator.map_shards(_pieces, shards, scope.where)
    pieces, present = (joined([one[at] for one in found], _PIECE) for at in (0, 1))
    reference = _name_signals(coordinator, span, pieces, present)
    pieces = pieces.compress(pieces["signal"] != reference)
    scored = joined(coordinator.ask(_score_pieces, _shared_out(coordinator, pieces, job)), _SCORED)
    absent = _signal_count(coordinator) - len(np.unique(np.append(present["signal"], reference)))
    if not absent or (scope.where is not None and len(shards) == scope.possible.sum()):
        return job, scored, ""
    most = "" if scope.where is None else "up to "
    return job, scored, f"{most}{counted(absent, 'other has', 'others have')} no reading there"


def _on_a_clock(
    coordinator: Coordinator, scope: Scope, job: _Job, times: np.ndarray, own: slice, values: np.ndarray
) -> _Job:
    """Make the clock from the reference's `times`, of which `own` are the span's and have these values."""
    lag = job.question.lag
    owners = np.zeros(len(times) - 1, np.int64)
    step = float(usual_steps(histogram(owners, np.diff(times), owners), 1, times.dtype.kind != "f").step[0])
    asked = times[own]
    ticks = times[max(own.start - lag, 0) : own.stop + lag]
    if lag or job.question.on != "values":  # otherwise it does not matter what lies between the ticks
        silent = silences(ticks, step, before=own.start < lag, after=own.stop + lag > len(times))
        shards = _reaching(coordinator, np.flatnonzero(scope.possible), silent)
        found = coordinator.map_shards(_ticks_in_shard, shards, scope.where, silent, ticks, step)
        ticks = np.unique(np.concatenate([ticks, *found]))
    strides = np.ones(len(ticks), np.int64)
    if (limit := coordinator.settings.layout.gap_limit) is not None:  # such a gap keeps its empty columns
        is_gap = limit.exceeded(ticks[:-1], ticks[1:])
        strides[1:][is_gap] = np.rint(np.diff(ticks)[is_gap] / step).clip(2, lag + 2)
    columns = np.cumsum(strides)
    own_columns = columns[ticks.searchsorted(asked)]
    laid_out = np.full(own_columns[-1] - own_columns[0] + 1, np.nan)
    laid_out[own_columns - own_columns[0]] = values
    columns += lag - own_columns[0]
    width = len(laid_out) + 2 * lag
    inside = (columns >= 0) & (columns < width)
    clock = TickGrid(*(one[inside] for one in TickGrid.of(ticks, step, columns)))
    return _Job(job.question, job.question.reference(laid_out), width, clock)


def _reaching(coordinator: Coordinator, shards: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Keep the shards that may have readings strictly inside some sorted ``periods[period, (from, to)]``."""

    def reaches(number: int) -> bool:
        ends = coordinator.snapshot.column_ranges[number].get(START_TIME)
        following = 0 if ends is None else periods[:, 1].searchsorted(ends[0], "right")
        return bool(following < len(periods) and (ends is None or periods[following, 0] < ends[1]))

    return np.array(list(filter(reaches, shards.tolist())), np.int64)


def _name_signals(coordinator: Coordinator, span: NamedSpan, pieces: np.ndarray, present: np.ndarray) -> int:
    """Number the signals of those `present`, and of the pieces among them. Return the span's number."""
    if not coordinator.manifest.is_chained:
        for some in (pieces, present):
            some["signal"] = window_ids(some["shard"], some["begin"])
        return span.begin
    chained = coordinator.chains(np.append(present["shard"], span.match["shard"]))
    signals = chained.chains.signals
    for some in (pieces, present):
        some["signal"] = signals[chained.locate(some["shard"], some["first"])[0]]
    return int(signals[chained.locate(span.match["shard"], span.match["address"])[0][0]])


def _signal_count(coordinator: Coordinator) -> int:
    manifest = coordinator.manifest
    if manifest.joined is not None:
        return manifest.joined.signals
    return sum(one.series for one in manifest.bundles) - sum(one.series for one in manifest.deleted.values())


def _shared_out(coordinator: Coordinator, pieces: np.ndarray, job: _Job) -> Iterator[tuple[int, Any]]:
    """Give each signal to the owner of one of its pieces, by turns, so that all the workers have a share."""
    pieces = pieces.take(np.argsort(pieces["signal"], kind="stable"))
    firsts = np.flatnonzero(np.diff(pieces["signal"], prepend=-1))
    counts = np.diff(firsts, append=len(pieces))
    deciding = pieces["shard"][firsts + np.arange(len(firsts)) % counts]
    for owner, own in coordinator.by_owner(deciding.repeat(counts)).items():
        yield owner, (pieces.take(own), job)


def _named(coordinator: Coordinator, scored: np.ndarray, what: str) -> str:
    if not len(scored):
        return ""
    named = scored[np.lexsort((scored["address"], scored["shard"]))[:_MOST_NAMED]]
    ids = stored_rows(coordinator, named["shard"], named["address"])["id"]
    first = ", ".join(f"{name!r:.60}" for name in python_values(ids.combine_chunks()))
    more = f" and {len(scored) - _MOST_NAMED:,} more" if len(scored) > _MOST_NAMED else ""
    return f"{first}{more} {'has' if len(scored) == 1 else 'have'} {what}"


def _table(coordinator: Coordinator, best: np.ndarray, job: _Job) -> pa.Table:
    """Rank the strongest, with ties in order of id, and add the kept columns that hold for a whole signal."""
    best = np.sort(best, order=["shard", "address"])
    rows = stored_rows(coordinator, best["shard"], best["address"])
    columns = {"id": rows["id"], **{name: to_arrow(best[name].copy()) for name in SCORE.names or ()}}
    joined_by = coordinator.manifest.joined
    names = coordinator.settings.layout.schema.names[1:]
    kept = rows.select([name for name in names if joined_by is None or name not in joined_by.across])
    keys = pa.table({"strength": to_arrow(job.reference.strengths(best["correlation"])), "id": rows["id"]})
    order = lazy_import("pyarrow.compute").sort_indices(
        keys, [("strength", "descending"), ("id", "ascending")]
    )
    return with_kept_columns(columns, kept).take(order[: job.question.k])


# What follows runs on the workers.


def _scored(scores: np.ndarray, shards: np.ndarray | int, addresses: np.ndarray) -> np.ndarray:
    scored = np.empty(len(scores), _SCORED)
    scored[list(SCORE.names or ())] = scores
    scored["shard"], scored["address"] = shards, addresses
    return scored


def _score_shards(
    shards: ShardSet, numbers: np.ndarray, job: _Job, where: Filter | None, own: tuple[int, int]
) -> np.ndarray:
    """Score the whole series of some shards, but for the reference, which is at `own`."""
    length, lag = shards.cache.settings.length, job.question.lag
    job = _writable(job)

    def score(mine: ShardSet, thread: int) -> np.ndarray:
        found: list[np.ndarray] = []
        for number in numbers.tolist():
            shard = mine[number]
            addresses = np.flatnonzero(shard.passing_rows(where))
            addresses = addresses[(addresses != own[1]) | (number != own[0])]
            addresses = np.array_split(addresses, shards.cores)[thread]
            for block, series in shard.raw_blocks(addresses, length):
                values = series.reshape(len(series), -1, length)[:, job.question.channel]
                step = max(1, _BLOCK_VALUES // job.width)
                scores = []
                for first in range(0, len(values), step):
                    rows = np.full((min(step, len(values) - first), job.width), np.nan)
                    rows[:, lag : lag + length] = values[first : first + step]
                    scores.append(job.scores(rows))
                found += _Tally.of(_scored(joined(scores, SCORE), number, addresses[block]), job)
        return joined(found, _SCORED)

    return joined(
        run_parallel([partial(score, shards.fork(), thread) for thread in range(shards.cores)]), _SCORED
    )


def _writable(job: _Job) -> _Job:
    """Copy what Ray has made read-only, so that the kernels are not compiled a second time."""
    clock = None if job.clock is None else TickGrid(*map(np.array, job.clock))
    return job._replace(reference=job.reference._replace(values=np.array(job.reference.values)), clock=clock)


def _pieces(shard: WindowShard, where: Filter | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the shard's readings that pass a filter, and all that are not deleted."""
    first, stop = shard.place.span
    own = shard.own_ranges.clip(first, stop)
    own = own.compress((own[:, 0] < own[:, 1]) & shard.passing_rows(None), axis=0)

    def as_pieces(runs: np.ndarray) -> np.ndarray:
        pieces = np.zeros(len(runs), _PIECE)
        pieces["shard"] = shard.place.number - shard.place.part
        pieces["begin"] = shard.offsets[shard.offsets.searchsorted(runs[:, 0], "right") - 1]
        pieces["first"], pieces["stop"] = runs.T
        return pieces

    live = as_pieces(own)
    return live if where is None else as_pieces(narrowed(own, shard.passing_edges(where), 1)), live


def _ticks_in_shard(
    shard: WindowShard, where: Filter | None, silent: np.ndarray, own: np.ndarray, step: float
) -> np.ndarray:
    def distinct_times() -> np.ndarray:
        pieces, _ = _pieces(shard, where)
        times = np.sort(shard.times[ranges(pieces["first"], pieces["stop"] - pieces["first"])])
        return np.append(
            times[:1], times[1:][times[1:] != times[:-1]]
        )  # np.unique would hash, far more slowly

    key = ("distinct times", shard.place.state, shard.place.part)
    return ticks_in(silent, own, step, shard.memory.remember(key, distinct_times, under=filter_key(where)))


def _score_pieces(shards: WindowShardSet, pieces: np.ndarray, job: _Job) -> np.ndarray:
    """Score the signals that these pieces, which are sorted by signal, make up."""
    job = _writable(job)
    edges = np.append(np.flatnonzero(np.diff(pieces["signal"], prepend=-1)), len(pieces))
    count = len(edges) - 1
    step = max(1, _BLOCK_VALUES // job.width, min(_LONG_ROWS, _MOST_BLOCK_VALUES // job.width))
    step = min(step, -(-count // shards.cores))
    blocks = iter(range(0, count, step))
    scores = np.empty(count, SCORE)

    def score_blocks(mine: WindowShardSet) -> None:
        opened = cache(mine.__getitem__)
        for first in blocks:
            checkpoint()
            own = edges[first : first + step + 1]
            block = pieces[own[0] : own[-1]]
            rows = np.full((len(own) - 1, job.width), np.nan)
            offsets = np.full(rows.shape, np.inf)
            runs = np.column_stack([np.arange(len(rows)).repeat(np.diff(own)), block["first"], block["stop"]])
            for number in np.unique(block["shard"]).tolist():
                shard, chosen = opened(number), block["shard"] == number
                if job.clock is None:
                    cells, addresses = _by_position(runs[chosen], block["begin"][chosen], job)
                else:
                    cells, addresses = _by_time(shard.times, runs[chosen], job.clock, offsets)
                values = shard.values.reshape(len(shard.values), -1)[:, job.question.channel]
                rows.ravel()[cells] = values[addresses]
            scores[first : first + step] = job.scores(rows)

    run_parallel([partial(score_blocks, shards.fork()) for _ in range(shards.cores)])
    named = pieces[edges[:-1]]
    return np.concatenate(_Tally.of(_scored(scores, named["shard"], named["first"]), job))


def _by_time(
    times: np.ndarray, runs: np.ndarray, clock: TickGrid, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of the flattened rows that some ``(row, first, stop)`` fill, and their addresses."""
    most = min(offsets.size + len(runs), int((runs[:, 2] - runs[:, 1]).sum()))
    cells, addresses = np.empty((2, most), np.int64)
    count = nearest_readings(kernel_view(times), runs, clock, offsets, cells, addresses)
    return cells[:count], addresses[:count]


def _by_position(runs: np.ndarray, begins: np.ndarray, job: _Job) -> tuple[np.ndarray, np.ndarray]:
    """As `_by_time`, for signals that have no times, and begin at these addresses."""
    origins = begins + job.first
    firsts = np.maximum(runs[:, 1], origins)
    counts = np.maximum(np.minimum(runs[:, 2], origins + job.width) - firsts, 0)
    return ranges(runs[:, 0] * job.width + firsts - origins, counts), ranges(firsts, counts)
