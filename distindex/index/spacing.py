"""The usual step between the times of each signal, and with it the points in a span of time.

A signal is read in pieces, and each gives a histogram of the differences between its times. Bins are about 1%
wide, so a histogram stays small however irregular the times are. Histograms add up, so a signal has the same
step wherever it was cut.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.tables.series.steps import roundest, step_text, whole_steps
from distindex.times.spans import fixed_length, tick

#: The differences of one signal that fall in one bin. `unbroken` of them lie between two known values.
BIN = np.dtype(
    [
        ("signal", np.int64),
        ("count", np.int64),
        ("unbroken", np.int64),
        ("total", np.float64),
        ("least", np.float64),
        ("most", np.float64),
    ]
)
#: A bin is named by a float64's exponent and the first six bits of its mantissa.
_DROPPED_BITS = 46
#: A difference within this share of a step is that step, perhaps rounded. A longer one skips a reading.
_NEAR = 0.51
#: Times are regular if most of their differences are within this share of the step.
_JITTER = 0.1
#: Signals whose steps differ by no more than this share have the same one.
_SAME_STEP = 0.01
#: The step of a signal with fewer points may be only the distance between its gaps.
_FEW_POINTS = 16


class Steps(NamedTuple):
    """An entry for each signal."""

    step: np.ndarray  # in the times' stored units; NaN if it has only one point
    is_regular: np.ndarray
    skips: np.ndarray  # how often readings are absent between two known values


def histogram(signals: np.ndarray, differences: np.ndarray, unbroken: np.ndarray) -> np.ndarray:
    """Return the BIN records of some differences, given the signal of each."""
    is_new = np.ones(len(signals), np.bool_)  # equal neighbours are counted at once, as they are the rule
    is_new[1:] = (signals[1:] != signals[:-1]) | (differences[1:] != differences[:-1])
    firsts = np.flatnonzero(is_new)
    bins = np.empty(len(firsts), BIN)
    bins["signal"] = signals[firsts]
    bins["count"] = np.diff(firsts, append=len(signals))
    bins["unbroken"] = np.add.reduceat(unbroken, firsts, dtype=np.int64)
    bins["least"] = bins["most"] = differences[firsts]
    bins["total"] = bins["least"] * bins["count"]
    return _merged(bins)


def _merged(bins: np.ndarray) -> np.ndarray:
    """Add up the records of each bin, and sort them by signal and size."""
    keys = (bins["signal"] << (64 - _DROPPED_BITS)) + (bins["least"].view(np.int64) >> _DROPPED_BITS)
    order = np.argsort(keys, kind="stable")
    bins = bins[order]
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    merged = bins[firsts]
    for name in ("count", "unbroken", "total"):
        merged[name] = np.add.reduceat(bins[name], firsts)
    merged["least"] = np.minimum.reduceat(bins["least"], firsts)
    merged["most"] = np.maximum.reduceat(bins["most"], firsts)
    return merged


def usual_steps(bins: np.ndarray, signals: int, are_whole: bool) -> Steps:
    """Return each signal's step: the median difference or, if times are rounded, the mean of those near it.

    `are_whole` says that times are integers. Those are rounded if the differences near the median vary by a
    power of ten, as 360 Hz gives 2 ms and 3 ms.
    """
    bins = _merged(bins)
    present, firsts, owner = np.unique(bins["signal"], return_index=True, return_inverse=True)

    def total(name: str, chosen: np.ndarray | bool) -> np.ndarray:
        return np.add.reduceat(bins[name] * chosen, firsts)

    counts = total("count", True)
    median = bins[np.cumsum(bins["count"]).searchsorted(np.cumsum(counts) - counts // 2)]
    sizes = bins["total"] / bins["count"]
    middle = (median["total"] / median["count"])[owner]
    near = np.abs(sizes - middle) <= _NEAR * middle
    spread = np.maximum.reduceat(bins["most"] * near, firsts)
    spread -= np.minimum.reduceat(np.where(near, bins["least"], np.inf), firsts)
    is_rounded = np.isin(spread, 10.0 ** np.arange(10))
    is_exact = are_whole & (median["least"] == median["most"]) & ~is_rounded
    singles = total("count", near)
    step = np.where(is_exact, median["least"], total("total", near) / singles)
    # Roundings cancel within a run of readings, so a mean is off by one for each run, or by chance less.
    errors = spread * np.minimum((1 + counts - singles) / singles, 1 / np.sqrt(singles))
    inexact = ~is_exact & (step > 0)
    step[inexact] = list(map(roundest, step[inexact].tolist(), errors[inexact].tolist()))
    on_step = (near & is_rounded[owner]) | (np.abs(sizes - step[owner]) <= _JITTER * step[owner])

    found = Steps(np.full(signals, np.nan), np.zeros(signals, np.bool_), np.zeros(signals, np.int64))
    found.step[present] = step
    found.is_regular[present] = 2 * total("count", on_step) > counts
    found.skips[present] = total("unbroken", ~near & (sizes > middle))
    return found


def span_in_points(
    option: str, span: Any, settings: IndexSettings, signals: Callable[[], tuple[pa.Table, Steps]]
) -> int:
    """Return the points in an option's value that is text or a timedelta.

    `signals` returns their table and steps, and is called only if the settings do not fix the step.
    """
    if isinstance(span, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", span):
        return int(span)
    kind = settings.layout.time_type
    share = ", or a float from 0 to 1 for a share of the length," if option == "warp" else ""
    refusal = f"{option} must be a whole number of points{share} or a span such as '6h', not {span!r:.40}"
    asked, advice = f"{option}={span!r}", f"give {option} as a number of points"
    if kind is not None and pa.types.is_temporal(kind):
        size = float(fixed_length(span, refusal) / tick(kind))
    elif kind is not None and not share and re.fullmatch(r"[0-9]{0,30}\.[0-9]+", str(span)):
        size = float(span)  # in the units of times that are numbers
    else:
        fixed_length(span, refusal)
        lack = "has no times" if kind is None else "has times that are plain numbers"
        raise InputError(f"{asked} is a span of time, but this index {lack}; {advice}")
    if size < 0:
        raise InputError(f"{option} must not be negative, as {span!r} is")
    if not size:
        return 0
    step = settings.layout.step or settings.spacing
    if step is None and not settings.windowed:
        raise InputError(
            f"{asked} needs the step of the times, which whole series keep only with resample; {advice}"
        )
    step = step or _one_step(asked, *signals(), kind, advice)
    if (points := whole_steps(size, step)) is None:
        raise InputError(
            f"{asked} is not a whole number of the times' step, {step_text(step, kind)}; {advice}, such as "
            f"{int(size / step) + 1}"
        )
    return points


def signal_step(settings: IndexSettings, signals: Callable[[], tuple[pa.Table, Steps]]) -> float | None:
    """Return the step that all signals have, in nanoseconds unless times are numbers; or None."""
    kind = settings.layout.time_type
    if kind is None or not settings.windowed:
        return None
    try:
        step = settings.layout.step or settings.spacing or _one_step("", *signals(), kind, "")
    except InputError:
        return None
    return float(step * tick(kind) if pa.types.is_temporal(kind) else step)


def _one_step(asked: str, signals: pa.Table, steps: Steps, kind: pa.DataType, advice: str) -> float:
    """Return the step that all signals have, or raise an error that names one which differs."""
    points = np.array(signals["points"].to_pylist(), np.int64)
    rows = np.flatnonzero(points >= max(2, min(_FEW_POINTS, points.max(initial=0))))

    def refusal(cause: str) -> InputError:
        return InputError(
            f"{asked} needs signals with one step, but {cause}; {advice}, or build with resample"
        )

    def named(row: int) -> str:
        return f"{signals['id'][row].as_py()!r:.60}"

    if not len(rows):
        raise refusal("none has two points")
    if len(uneven := rows[~steps.is_regular[rows]]):
        raise refusal(f"the times of {named(uneven[0])} are irregular")
    own = steps.step[rows]
    if own.max() > (1 + _SAME_STEP) * own.min():
        ends = rows[own.argmin()], rows[own.argmax()]
        raise refusal(" and ".join(f"{named(row)} has {step_text(steps.step[row], kind)}" for row in ends))
    return float(own[points[rows].argmax()])
