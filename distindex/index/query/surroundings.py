"""What lies in and around matches: their sizes, the points before and after them, and a forecast from those.

Offsets count a signal's stored points from a match's start, as `start` and a window's length do.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.arrays import free_name, offsets_of, ranges, strings, to_arrow, with_nulls
from distindex.errors import LimitError
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import matched_series
from distindex.index.query.stretches import Places, Points, locate, read_stretches, read_whole_series
from distindex.index.where.domains import domain_of
from distindex.index.where.evaluation import passing
from distindex.index.where.filter import END_TIME, ColumnTest, Filter, Junction, Predicate
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.distances import Normalization, moments
from distindex.search.measure import Measure
from distindex.tables import Layout

log = logging.getLogger(__name__)

#: The quantiles that a forecast gives.
QUANTILES = {"median": 0.5, "low": 0.1, "high": 0.9}
#: The matches' own values are fetched about this many at a time.
_BLOCK_VALUES = 1 << 23


class Moments(NamedTuple):
    """The mean and standard deviation of each ``[series, channel]``. A constant's deviation is exactly 0."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, known: np.ndarray) -> "Moments":
        """Measure ``[series, channel, point]`` over the `known` points."""
        counted = np.where(known, series, np.float64(np.nan))
        mean, std = moments(counted, holes=not known.all()).transpose(2, 0, 1)
        return cls(np.where(std, mean, np.nanmax(counted, axis=2)), std)  # a constant's mean may be rounded

    def take(self, rows: np.ndarray) -> "Moments":
        return Moments(self.mean[rows], self.std[rows])

    def normalised(self, series: np.ndarray, normalize: Normalization) -> np.ndarray:
        """Normalise ``[series, channel, point]`` by these moments. A constant's are only shifted."""
        if not normalize:
            return series.astype(np.float64)
        centred = series - self.mean[..., None]
        return centred if normalize == "mean" else centred / np.where(self.std, self.std, 1)[..., None]


class Around(NamedTuple):
    """The points around some matches, one match after another."""

    points: Points
    owners: np.ndarray  # each point's match
    offsets: np.ndarray


def read_around(coordinator: Coordinator, matches: np.ndarray, first: int, stop: int) -> Around:
    """Fetch the points that at least one match has at offsets from `first` to `stop`, and 0 is among them."""
    if coordinator.settings.windowed:
        return _read_offsets(coordinator, locate(coordinator, matches), first, stop)
    length = coordinator.settings.length
    _check_size(len(matches) * length)
    owners, offsets = np.divmod(np.arange(len(matches) * length), length)
    return Around(read_whole_series(coordinator, matches), owners, offsets)


def _read_offsets(coordinator: Coordinator, places: Places, first: int, stop: int) -> Around:
    firsts = np.maximum(places.begins - places.starts, first)
    stops = np.minimum(places.ends - places.starts, stop)
    counts = stops - firsts
    _check_size(int(counts.sum()))
    points = read_stretches(coordinator, places.starts + firsts, places.starts + stops)
    return Around(points, np.repeat(np.arange(len(counts)), counts), ranges(firsts, counts))


def _check_size(points: int) -> None:
    if points > MAX_RESULT_ROWS:
        raise LimitError(
            f"that is {points:,} points in all, and the limit is {MAX_RESULT_ROWS:,}; ask for fewer around "
            "each match, or search for fewer matches"
        )


def compared_channels(measure: Measure, layout: Layout) -> list[int]:
    return list(range(layout.point_values) if measure.channels is None else measure.channels)


def channel_names(measure: Measure, layout: Layout) -> list[str]:
    """Return the names of the compared channels, or none if the index has no channels."""
    return [layout.channels[at] for at in compared_channels(measure, layout) if layout.channels]


def _with_channel_axis(series: np.ndarray) -> np.ndarray:
    """View raw series as ``[series, channel, point]``."""
    return series if series.ndim == 3 else series[:, None]


def _blocks(
    coordinator: Coordinator, matches: np.ndarray, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the queries' numbers and the raw values of many matches at a time."""
    step = max(1, _BLOCK_VALUES // (length * coordinator.settings.layout.point_values))
    for at in range(0, len(matches), step):
        some = matches[at : at + step]
        yield some["query"].copy(), matched_series(coordinator, some, length)


def _floats(values: np.ndarray) -> pa.Array:
    return with_nulls(values, np.isnan(values))


def measures(
    coordinator: Coordinator, matches: np.ndarray, queries: np.ndarray, measure: Measure
) -> dict[str, pa.Array]:
    """Return the columns of `Neighbors.measures` that follow the id."""
    names = channel_names(measure, coordinator.settings.layout)
    kinds = ["mean", "std", "correlation", *["distance"] * bool(names)]
    cube = _with_channel_axis(queries)
    found = [np.empty((len(kinds), 0, cube.shape[1]))]
    for rows, raw in _blocks(coordinator, matches, queries.shape[-1]):
        series, asked = _with_channel_axis(measure.compared(raw)), cube[rows]
        known = ~np.isnan(asked)
        own, theirs = Moments.of(series, known), Moments.of(asked, known)
        products = own.normalised(series, True) * theirs.normalised(asked, True)
        correlation = products.mean(axis=2, where=known).clip(-1, 1)
        block = [*own, np.where((own.std > 0) & (theirs.std > 0), correlation, np.nan)]
        if names:
            block.append(measure.channel_distances(measure.prepare(queries), rows, raw))
        found.append(np.stack(block))
    columns = np.concatenate(found, axis=1)
    return {
        kind + suffix: _floats(columns[number, :, channel])
        for channel, suffix in enumerate([f"_{name}" for name in names] or [""])
        for number, kind in enumerate(kinds)
    }


def context(
    coordinator: Coordinator, matches: np.ndarray, heads: pa.Table, first: int, stop: int
) -> pa.Table:
    """Return the table of `Neighbors.context`. `heads` has its first columns, with a row for each match."""
    layout = coordinator.settings.layout
    is_timed = layout.windowed and layout.time_type is not None
    none = np.empty(0, np.int64)
    nothing = np.empty((0, layout.point_values))
    around = Around(Points(nothing, none if is_timed else None, nothing.astype(np.bool_)), none, none)
    if len(matches):
        around = read_around(coordinator, matches, first, stop)
    kept = np.flatnonzero(~np.isnan(around.points.values).all(axis=1))
    values, times, filled = around.points.take(kept)
    table = heads.take(to_arrow(around.owners[kept])).append_column("offset", to_arrow(around.offsets[kept]))
    table = table.append_column("time", pa.nulls(len(kept)) if times is None else layout.time_array(times))
    last = ["filled"] if layout.fill is not None else []
    for name, column in zip(layout.channels or ["value"], values.T, strict=True):
        shown = free_name(name, [*table.column_names, *last], layout.channels)
        table = table.append_column(shown, _floats(column))
    for name in last:
        table = table.append_column(name, to_arrow(np.asarray(filled.any(axis=1), np.uint8)).cast(pa.bool_()))
    return table


class Forecaster(NamedTuple):
    """What a forecast needs to know of the search that found the matches."""

    coordinator: Coordinator
    queries: np.ndarray  # raw, with only the compared channels
    measure: Measure
    where: Filter | None
    origin: np.ndarray | None  # the query as a match, if it is a stored window

    def table(self, hits: Hits, horizon: int) -> pa.Table:
        """Return the table of `Neighbors.forecast`."""
        names = channel_names(self.measure, self.coordinator.settings.layout)
        shape = (len(self.queries), horizon, len(names) or 1)
        size = shape[0] * shape[1] * shape[2]
        if size > MAX_RESULT_ROWS:
            raise LimitError(f"the forecast would have {size:,} rows, and the limit is {MAX_RESULT_ROWS:,}")
        cells, values = self._outcomes(hits, horizon) if hits else (np.empty(0, np.int64), np.empty(0))
        counts = np.bincount(cells, minlength=size)
        if hits and not counts.all():
            log.warning(
                "%s of the forecast's %s rows are null, since no match is followed that far by a value that "
                "it may use; search for more matches, or with a filter on start_time for earlier ones",
                f"{size - np.count_nonzero(counts):,}",
                f"{size:,}",
            )
        values = values[np.lexsort((values, cells))]
        query, step, channel = np.indices(shape).reshape(3, -1)
        columns = {"query": to_arrow(query), "step": to_arrow(step + 1)}
        columns |= {name: _floats(_quantiles(values, counts, share)) for name, share in QUANTILES.items()}
        if names:
            columns["channel"] = strings(names).take(to_arrow(channel))
        return pa.table(columns | {"matches": to_arrow(counts)})

    def _outcomes(self, hits: Hits, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each value that followed a match, in its query's units, after its row in the forecast."""
        coordinator = self.coordinator
        length = self.queries.shape[-1]
        places = locate(coordinator, hits.matches)
        # From each match's last point, which shows whether a gap comes straight after it.
        around = _read_offsets(coordinator, places, length - 1, length + horizon)
        chosen = np.flatnonzero((around.offsets >= length) & self._is_usable(hits, places, around, horizon))
        owners = around.owners[chosen]
        channels = compared_channels(self.measure, coordinator.settings.layout)
        values = around.points.values[chosen][:, channels].astype(np.float64)
        if self.measure.normalize:
            values = self._in_query_units(hits.matches, owners, values)
        steps = hits.matches["query"][owners].astype(np.int64) * horizon + around.offsets[chosen] - length
        cells = steps[:, None] * len(channels) + np.arange(len(channels))
        is_known = ~np.isnan(values)
        return cells[is_known], values[is_known]

    def _in_query_units(self, matches: np.ndarray, owners: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Apply to ``[point, channel]`` the map that gives the point's match its query's mean and size."""
        cube = _with_channel_axis(self.queries)
        known = ~np.isnan(cube)
        blocks = _blocks(self.coordinator, matches, cube.shape[-1])
        parts = [
            Moments.of(_with_channel_axis(self.measure.compared(raw)), known[rows]) for rows, raw in blocks
        ]
        own = Moments(*map(np.concatenate, zip(*parts, strict=True))).take(owners)
        asked = Moments.of(cube, known).take(matches["query"][owners])
        values = own.normalised(values[..., None], self.measure.normalize)[..., 0]
        if self.measure.normalize != "mean":
            values *= np.where(own.std, asked.std, 1)
        return np.asarray(values + asked.mean)

    def _is_usable(self, hits: Hits, places: Places, around: Around, horizon: int) -> np.ndarray:
        """Return a mask of the points that follow their match with no gap, and give no answer away."""
        layout = self.coordinator.settings.layout
        length = self.queries.shape[-1]
        times = around.points.times
        usable = np.ones(len(around.owners), np.bool_)
        if times is not None and layout.gap_limit is not None:
            gaps = offsets_of(layout.gap_limit.exceeded(times[:-1], times[1:]))
            usable &= gaps == gaps[np.arange(len(gaps)) - (around.offsets - length + 1)]
        if times is not None and self.where is not None and END_TIME in self.where.root.columns:
            keys = domain_of(pa.field(END_TIME, layout.time_type)).keys(layout.time_array(times))
            usable &= _not_too_late(self.where.root, hits.table(), around.owners, keys)
        if self.origin is not None:
            (start,), _, (end,) = locate(self.coordinator, self.origin)
            first, stop = start + length, min(start + length + horizon, end)
            # From its match's start to the point itself, nothing may be one of the values that are forecast.
            starts = places.starts[around.owners]
            usable &= (starts + around.offsets < first) | (starts >= stop)
        return usable


def _not_too_late(part: Predicate, rows: pa.Table, owners: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return a mask of the times that are within the latest `end_time` that a filter allows their matches.

    The time with ``keys[i]`` follows the match in row ``owners[i]``.
    """
    if END_TIME not in part.columns:
        return np.asarray(passing(rows, Filter("", part))[owners])
    if isinstance(part, Junction):
        masks = [_not_too_late(one, rows, owners, keys) for one in part.parts]
        return np.asarray(np.all(masks, axis=0) if part.every else np.any(masks, axis=0))
    if isinstance(part, ColumnTest) and not part.keeps_after(np.array(len(part.edges))):
        return part.edges_passed(keys) < len(part.edges)
    return np.ones(len(keys), np.bool_)


def _quantiles(values: np.ndarray, counts: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of each sorted run of `values`, or NaN for an empty one.

    The i-th of n is taken as the quantile i / (n + 1), which is the chance that one more lies under it. This
    is NumPy's method "weibull"; its default would give a band that is too narrow for a few matches.
    """
    found = np.full(len(counts), np.nan)
    some = counts > 0
    firsts, counts = offsets_of(counts)[:-1][some], counts[some]
    place = np.clip(share * (counts + 1) - 1, 0, counts - 1)
    below, above = (values[firsts + whole(place).astype(np.int64)] for whole in (np.floor, np.ceil))
    found[some] = below + (place % 1) * (above - below)
    return found
