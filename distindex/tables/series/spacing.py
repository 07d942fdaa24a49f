"""The one step between the times of a table's readings, by which a span of time is a number of points."""

from __future__ import annotations

from typing import Any

import numpy as np

from distindex.errors import InputError
from distindex.tables.dataset import Dataset
from distindex.tables.series.layout import Layout
from distindex.tables.series.long import by_series, in_order
from distindex.tables.series.problems import Problems, place, plain
from distindex.tables.series.readings import Places, Readings, concatenated, read_readings, screened
from distindex.tables.series.signals import Signals
from distindex.tables.series.spans import parse_span

_PROBED_READINGS = 1 << 16
_PROBED_FILES = 64
#: Float times may miss the step by this share of it, beside their own rounding.
_TOLERANCE = 1e-3
#: A signal with this many steps, all of them longer than the usual one, has a step of its own.
_TELLING = 16
_ADVICE = "give window as a number of points, or put the readings on a grid with resample"


def _steps(signals: Signals) -> tuple[np.ndarray, np.ndarray]:
    """The points that follow an earlier time of their series, and by how much."""
    assert signals.times is not None
    steps = np.diff(signals.times, prepend=signals.times[:1])
    steps[signals.offsets[:-1]] = 0
    later = np.flatnonzero(steps)
    return later, steps[later]


def _misses(steps: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Which differences of these times are no whole number of steps."""
    if steps.dtype.kind != "f":
        return np.asarray(steps % step != 0)
    allowed = _TOLERANCE * step + 4 * np.spacing(np.abs(times))
    return np.asarray(np.abs(steps - np.rint(steps / step) * step) > allowed)


def spelled(step: float, layout: Layout) -> str:
    """A difference of times, with its unit."""
    unit = getattr(layout.time_type, "unit", "")
    for name, size in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if unit == name:
            return f"{step / size:.10g} s"
    return {"date32[day]": f"{step} d", "date64[ms]": f"{step} ms"}.get(str(layout.time_type), f"{step:g}")


def usual_step(dataset: Dataset, layout: Layout) -> int | float:
    """The shortest step among the source's first readings. `check_step` holds all the others to it."""
    pieces = []
    room = max(2, _PROBED_READINGS // layout.row_readings)
    for file in [file for file in dataset.files if file.rows][:_PROBED_FILES]:
        if room > 0:
            pieces.append(dataset.piece(file.path, 0, min(file.rows, room)))
            room -= file.rows
    places = Places.through(pieces)
    parts = [
        screened(batch, places, Problems("skip"))
        for piece, base in zip(pieces, places.bases.tolist(), strict=True)
        for batch in read_readings(piece, layout, base)
    ]
    if not sum(map(len, parts)):
        raise InputError(f"the source's first rows have no times to take a step from; {_ADVICE}")
    readings = concatenated(parts)
    ids_alone = Readings(readings.heads.select([0]), readings.columns)
    signals, _ = in_order(by_series(ids_alone, places)[0])
    assert signals.times is not None
    _, steps = _steps(signals)
    if not len(steps):  # no id comes twice so early
        steps = np.diff(np.unique(signals.times))
    if not len(steps):
        raise InputError(f"the source's first rows all have one time, and so no step; {_ADVICE}")
    if steps.dtype.kind != "f":
        return int(steps.min())
    return float(f"{steps[steps < 1.5 * steps.min()].mean():.9g}")


def points_in(span: Any, step: int | float, layout: Layout) -> int:
    """How many steps make a window that is given as a span of time."""
    assert layout.time_type is not None
    size = parse_span(span, layout.time_type, "window", whole=True)
    if size < step / 2 or _misses(np.array([size]), np.array([size]), step)[0]:
        raise InputError(
            f"window={span!r} is not a whole number of the times' step, {spelled(step, layout)}; {_ADVICE}"
        )
    return round(size / step)


def check_step(
    signals: Signals, positions: np.ndarray, places: Places, layout: Layout, step: int | float
) -> None:
    """Refuse signals whose times do not go by `step`. Readings may be missing."""
    assert signals.times is not None
    later, steps = _steps(signals)
    bad = _misses(steps, signals.times[later], step)
    series = signals.series_at(later)
    count = len(signals.lengths)
    has_step = np.bincount(series[steps < 1.5 * step], minlength=count) > 0
    bad |= ((np.bincount(series, minlength=count) >= _TELLING) & ~has_step)[series]
    if bad.any():
        at = int(later[bad.argmax()])
        time = plain(layout.time_array(signals.times[at : at + 1]), 0)
        raise InputError(
            f"a window that is a span of time needs times with one step, and the first rows have "
            f"{spelled(step, layout)}, but the time {time} in {place(*places.one(positions[at]))} comes "
            f"{spelled(steps[bad.argmax()], layout)} after the one before; {_ADVICE}"
        )
