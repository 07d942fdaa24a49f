"""A shard's series or windows in bulk, for those who mine them: how many there are, and their values."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from distindex.index.format.place import Place
from distindex.index.format.rows import ORIGIN
from distindex.index.protocol.spans import SPAN, Excerpt, spots_of
from distindex.index.where.filter import Filter
from distindex.index.worker.masks import passing_rows
from distindex.index.worker.opened import Opened
from distindex.index.worker.scenes import Scene, allowed_scenes
from distindex.index.worker.shards import Shards
from distindex.index.worker.signals import Signals
from distindex.search.sliding.runs import narrowed
from distindex.store.mirrors import Traffic
from distindex.tables.buffers import to_arrow
from distindex.tables.series.signals import offsets_of, ranges

#: The column of `signal_rows` that has each signal's points.
POINTS = "distindex:points"
_NONE = np.empty(0, np.int64)


def _counts(runs: np.ndarray, stride: int) -> np.ndarray:
    return np.asarray((runs[:, 1] - runs[:, 0] + stride - 1) // stride)


def census(
    opened: Opened, place: Place, where: Filter | None, length: int, cell: int, traffic: Traffic
) -> np.ndarray:
    """A SPAN for each stretch of `cell` addresses that has anything which passes."""
    if opened.settings.windowed:
        cells, counts, points = _count_windows(Signals(opened, place, traffic), where, length, cell)
    else:
        cells = np.flatnonzero(passing_rows(opened, place, where, traffic)) // cell
        counts = np.ones_like(cells)
        points = counts * length
    numbers, inverse = np.unique(cells, return_inverse=True)
    spans = np.empty(len(numbers), SPAN)
    spans["shard"] = place.number
    spans["first"] = numbers * cell
    spans["stop"] = spans["first"] + cell
    spans["count"] = np.bincount(inverse, counts)
    spans["points"] = np.bincount(inverse, points)
    return spans


def _count_windows(
    signals: Signals, where: Filter | None, length: int, cell: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell, the windows and the points of each run, once runs are cut where cells end."""
    first, stop = signals.place.span
    edges = np.arange(first // cell * cell, stop + cell, cell).repeat(2)[1:-1]
    whole = [np.empty((0, 2), np.int64), *(scene.runs for scene in allowed_scenes(signals, where, length))]
    runs = np.concatenate([narrowed(one, edges, signals.stride) for one in whole])
    begins_a_run = np.isin(runs[:, 0], np.concatenate(whole)[:, 0])
    counts = _counts(runs, signals.stride)
    return runs[:, 0] // cell, counts, counts * signals.stride + begins_a_run * length


def _edges(spans: np.ndarray) -> np.ndarray:
    """Where sorted spans begin and end by turns. Those that touch are one."""
    edges, times = np.unique([spans["first"], spans["stop"]], return_counts=True)
    return np.asarray(edges[times == 1])


def excerpts(
    opened: Opened,
    shards: Shards,
    place: Place,
    spans: np.ndarray,
    where: Filter | None,
    length: int,
    traffic: Traffic,
) -> Iterator[Excerpt]:
    """What passes in some sorted spans of one shard."""
    if opened.settings.windowed:
        signals = Signals(opened, place, traffic)
        for scene in allowed_scenes(signals, where, length, _edges(spans)):
            yield _windows(signals, scene, length)
        return
    addresses = ranges(spans["first"], np.minimum(spans["stop"], place.size) - spans["first"])
    addresses = addresses[passing_rows(opened, place, where, traffic)[addresses]]
    series = shards.raw({0: place}, np.zeros_like(addresses), addresses, length, traffic)
    yield Excerpt(spots_of(place.number, addresses), series, _NONE)


def _windows(signals: Signals, scene: Scene, length: int) -> Excerpt:
    """Runs that overlap share their points."""
    stride = signals.stride
    counts = _counts(scene.runs, stride)
    firsts = scene.own_runs()[:, 0]
    stops = firsts + (counts - 1) * stride + length
    new_from = np.maximum(firsts, np.append(0, stops[:-1]))
    copied = offsets_of(stops - new_from)
    steps = ranges(np.zeros_like(counts), counts) * stride
    values = scene.values[ranges(new_from, stops - new_from)]
    return Excerpt(
        spots=spots_of(signals.place.number, np.repeat(scene.runs[:, 0], counts) + steps),
        values=np.atleast_2d(values.T).astype(np.float64, order="C"),
        starts=np.repeat(copied[1:] - (stops - firsts), counts) + steps,
    )


def signal_rows(signals: Signals) -> pa.Table:
    """The id, the origin and the length of each of a bundle's signals, where none is cut into parts."""
    rows = signals.opened.rows(signals.place, signals.traffic).select(["id", *ORIGIN])
    return rows.append_column(POINTS, to_arrow(np.diff(signals.offsets)))
