"""The anomaly score by its definition: every pair of windows, and a loop for every point."""

from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    signal: int
    start: int
    values: np.ndarray  # as they are compared
    spread: float


def prepared(values, normalize):
    if normalize is False:
        return values
    if normalize == "mean":
        return values - values.mean()
    return (values - values.mean()) / values.std() if np.ptp(values) else np.zeros(len(values))


def windows_of(signal, values, length, normalize, breaks=()):
    """Those with no NaN, and with none of the points `breaks` after their first."""
    return [
        Window(signal, start, prepared(own, normalize), np.ptp(own))
        for start in range(len(values) - length + 1)
        if not np.isnan(own := values[start : start + length]).any()
        and not any(start < point < start + length for point in breaks)
    ]


def fifth_neighbour(subject, others, matrix, against, times):
    """Return the distance and the window, or NaN and None."""
    length = len(subject.values)
    distances = np.sqrt(np.square(matrix - subject.values).sum(axis=1))
    taken = [subject]
    for at in np.argsort(distances, kind="stable"):
        other = others[at]
        ends, starts = times[other.signal][other.start + length - 1], times[subject.signal][subject.start]
        if "past" in against and ends >= starts:
            continue
        if all(one.signal != other.signal or abs(one.start - other.start) > length // 2 for one in taken):
            taken.append(other)
            if len(taken) == 6:
                return distances[at], other
    return np.nan, None


def upper_quartile(numbers):
    return max(numbers) if len(numbers) == 2 else np.quantile(numbers, 0.75, method="lower")


def window_scores(own, others, against, times):
    matrix = np.array([one.values for one in others])
    found = [fifth_neighbour(one, others, matrix, against, times) for one in own]
    scores = []
    for number, (window, (distance, other)) in enumerate(zip(own, found, strict=True)):
        length = len(window.values)
        grid = list(range(0, len(own), length))
        if "past" in against:
            grid = grid[number // length // 2 : number // length]
        references = []
        for at in sorted(grid, key=lambda at: -own[at].spread):
            if len(references) < 9 and at - length not in references and at + length not in references:
                references.append(at)
        references = [at for at in references if found[at][1] is not None]
        if other is None or len(references) < 2:
            scores.append(np.nan)
        elif distance == 0:
            scores.append(0.0)
        elif upper_quartile([own[at].spread for at in references]) == 0:
            scores.append(3 * distance / np.sqrt(length) / np.abs(window.values - other.values).max())
        else:
            steps = np.abs(np.concatenate([np.diff(own[at].values) for at in references]))
            usual = upper_quartile([found[at][0] for at in references])
            scores.append(distance / max(usual, steps[steps > 0].min()))
    return np.array(scores), found


def point_scores(signals, length, against="own", normalize=False, times=None, breaks=None):
    """For signals of one channel: each one's scores, and its windows' neighbours by their starts."""
    times = times or [np.arange(len(one)) for one in signals]
    breaks = breaks or [()] * len(signals)
    windows = [windows_of(at, one, length, normalize, breaks[at]) for at, one in enumerate(signals)]
    results, neighbours = [], []
    for values, own in zip(signals, windows, strict=True):
        others = own if "own" in against else [one for some in windows for one in some]
        scores, found = window_scores(own, others, against, times)
        starts = np.array([one.start for one in own], int)
        result = np.full(len(values), np.nan)
        for point in range(len(values)):
            holding = scores[(starts <= point) & (point < starts + length) & ~np.isnan(scores)]
            if len(holding):
                result[point] = np.sqrt(np.mean(holding**2))
        results.append(result)
        neighbours.append(dict(zip(starts.tolist(), found, strict=True)))
    return results, neighbours


def peaks(scores, length):
    known = np.nan_to_num(scores)
    return [
        point
        for point, score in enumerate(known)
        if score > known[max(0, point - length) : point].max(initial=0)
        and score >= known[point : point + length + 1].max()
    ]


def series_scores(series, normalize=False):
    rows = np.array([prepared(one, normalize) for one in series])
    distances = np.array([np.sort(np.sqrt(np.square(rows - one).sum(axis=1)))[5] for one in rows])
    return distances / upper_quartile(distances[distances > 0])


def average_precision(labels, scores):
    """Points of equal score are found together, and those with none come last."""
    scores = np.nan_to_num(scores, nan=-1.0)
    order = np.argsort(-scores)
    lasts = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    found = np.cumsum(labels[order])[lasts]
    return float((np.diff(found, prepend=0) * found / (lasts + 1)).sum() / found[-1])
