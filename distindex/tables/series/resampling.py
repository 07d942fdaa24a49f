"""Changing series on request: a time grid, filling what is missing, one length for all."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from distindex.errors import LimitError
from distindex.tables.series.signals import Signals, exceeds, offsets_of, ranges

MAX_RESAMPLED = 1 << 28


def run_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Average each run of values, passing over NaN; a run of nothing else stays NaN."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.add.reduceat(np.where(present, values, 0), starts, dtype=np.float64)
        return np.asarray(sums / np.add.reduceat(present, starts, dtype=np.int64))


def grid_cells(times: np.ndarray, step: float) -> np.ndarray:
    """Number the cell of the grid that each time is in."""
    if times.dtype.kind != "f":
        return times // step
    # 0.3 / 0.1 falls just short of 3, yet belongs in that cell.
    ratio = times / step
    return np.floor(ratio + 4 * np.spacing(np.abs(ratio)))


def to_grid(signals: Signals, step: float) -> Signals:
    """Average each series' readings in the cells ``[k * step, (k + 1) * step)``. Empty cells are NaN."""
    signals = signals.with_nan()
    assert signals.times is not None
    cells = grid_cells(signals.times, step)
    first, last = cells[signals.offsets[:-1]], cells[signals.offsets[1:] - 1]
    check_resampled(float(np.sum(last.astype(float) - first + 1)) * math.prod(signals.values.shape[1:]))
    lengths = (last - first + 1).astype(np.int64)
    offsets = offsets_of(lengths)
    slots = (cells - np.repeat(first, signals.lengths)).astype(np.int64) + np.repeat(
        offsets[:-1], signals.lengths
    )
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    values = np.full((offsets[-1], *signals.values.shape[1:]), np.nan)
    values[slots[starts]] = run_means(signals.values, starts)
    return Signals(values, offsets, times=ranges(first, lengths) * step)


def filled(signals: Signals, fill: str | float | None, max_gap: float | None) -> Signals:
    """Replace nulls and NaN, but not across more than `max_gap` between the values on either side.

    "linear" needs a value on both sides, and "previous" one before. Each channel is filled by itself.
    """
    if fill is None:
        return signals
    signals = signals.with_nan()
    missing = np.isnan(signals.values)
    if not missing.any():
        return signals
    if missing.ndim > 1:
        return signals.by_channel(lambda channel: filled(channel, fill, max_gap))
    holes, known = np.flatnonzero(missing), np.concatenate([[-1], np.flatnonzero(~missing), [len(missing)]])
    following = np.searchsorted(known, holes)
    before, after, series = known[following - 1], known[following], signals.series_at(holes)
    has_before, has_after = before >= signals.offsets[series], after < signals.offsets[series + 1]
    before, after = np.where(has_before, before, holes), np.where(has_after, after, holes)
    times = np.arange(len(missing)) if signals.times is None else signals.times
    allowed = np.full(len(holes), True) if max_gap is None else ~exceeds(times[before], times[after], max_gap)
    values = signals.values.astype(signals.values.dtype if fill == "previous" else np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        if fill == "linear":  # Where a side is lacking, the hole stands in for it and gives NaN.
            share = (times[holes] - times[before]) / (times[after] - times[before])
            found = values[before] + share * (values[after] - values[before])
        else:
            found = values[before] if fill == "previous" else np.full(len(holes), fill)
    values[holes[allowed]] = found[allowed]
    return replace(signals, values=values)


def to_length(signals: Signals, points: int, max_gap: float | None) -> Signals:
    """Interpolate each series that has values at evenly spaced times, or positions, from end to end.

    A point next to a missing value, or inside a gap beyond `max_gap`, is NaN.
    """
    lengths = np.where(signals.lengths > 0, points, 0)
    check_resampled(int(lengths.sum()) * math.prod(signals.values.shape[1:]))
    if signals.values.ndim > 1:
        return signals.by_channel(lambda channel: to_length(channel, points, max_gap))
    offsets = offsets_of(lengths)
    values = np.empty(offsets[-1])
    times = None if signals.times is None else np.empty(offsets[-1], signals.times.dtype)
    after_gap = np.zeros(len(signals.values), bool)
    after_gap[signals.gaps(max_gap)] = True
    for at in np.flatnonzero(lengths):
        source, target = slice(*signals.offsets[at : at + 2]), slice(*offsets[at : at + 2])
        clock = np.arange(source.stop - source.start) if signals.times is None else signals.times[source]
        elapsed = (clock - clock[0]).astype(np.float64)
        wanted = np.linspace(0, elapsed[-1], points)
        values[target] = np.interp(wanted, elapsed, signals.values[source].astype(np.float64))
        if times is not None:
            times[target] = clock[0] + (
                wanted if times.dtype.kind == "f" else np.rint(wanted).astype(np.int64)
            )
            following = np.searchsorted(elapsed, wanted)
            values[target][after_gap[source][following] & (elapsed[following] > wanted)] = np.nan
    return Signals(values, offsets, times=times)


def check_resampled(points: float) -> None:
    if not points <= MAX_RESAMPLED:
        raise LimitError(
            f"resampling would make {points:,.0f} points at once, beyond the limit of {MAX_RESAMPLED:,}; "
            "choose a coarser resample, or look for a stray time far from the others"
        )
