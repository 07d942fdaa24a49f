"""The periods at which a signal repeats, from how much it differs from itself at each lag.

As in the pitch tracker YIN, the mean squared difference at a lag is set against its mean over all shorter
lags, so a slow drift hides no period and makes none. Each *valley*, a run of lags below that mean, offers its
lowest lag. That must also beat the valleys back to half its lag: twice a period is no period, but a week is.
"""

from typing import NamedTuple

import numpy as np

#: A period fits this many times in the signal.
_REPEATS = 4
_SHORTEST = 3
#: The rivals of a lag begin at this share of it, and a better period up to this multiple of it replaces it.
_RIVALS_FROM = 0.45
_REPLACED_WITHIN = 1.25
#: A gain over a rival counts as a share of at least this much of the mean, since both may be nearly 0.
_LEAST_BASELINE = 0.2
_LEAST_SCORE = 0.1
#: Noise scores about one over the root of the points, and a period must score this many times more.
_ABOVE_NOISE = 5


class Cycle(NamedTuple):
    length: int
    score: float  # up to 1: the share of the difference at shorter lags that is gone at this one


def periods(values: np.ndarray, longest: int) -> list[Cycle]:
    """Return the periods of ``values[point, channel]``, in which NaN is missing, from the best.

    Spikes may be the pattern or may hide it, so the ranks of the values are used if they repeat more clearly.
    """
    from scipy.stats import rankdata

    longest = min(longest, len(values) // _REPEATS)
    if longest < _SHORTEST:
        return []
    values = values.astype(np.float64)
    found = [_periods(one, longest) for one in (values, rankdata(values, axis=0, nan_policy="omit"))]
    return max(found, key=lambda some: some[0].score if some else 0)


def _periods(values: np.ndarray, longest: int) -> list[Cycle]:
    reach = int(longest * _REPLACED_WITHIN) + 1
    differences = sum((mean_squared_differences(channel, reach) for channel in values.T), np.zeros(reach + 1))
    means = np.cumsum(differences) / np.maximum(np.arange(reach + 1), 1)
    valleys = np.flatnonzero(np.diff(differences < means, prepend=False, append=False)).reshape(-1, 2)
    least_score = max(_LEAST_SCORE, _ABOVE_NOISE / np.sqrt(max(1, np.isfinite(values).all(axis=1).sum())))
    found = []
    for first, stop in valleys.tolist():
        lag = first + int(differences[first:stop].argmin())
        baseline = differences[max(1, int(_RIVALS_FROM * lag)) : first].min(initial=means[lag])
        score = (baseline - differences[lag]) / max(baseline, _LEAST_BASELINE * means[lag])
        if score >= least_score:
            found.append(Cycle(lag, min(float(score), 1.0)))
    kept = [
        one
        for one in found
        if _SHORTEST <= one.length <= longest
        and not any(one.length < other.length <= _REPLACED_WITHIN * one.length for other in found)
    ]
    return sorted(kept, key=lambda one: -one.score)


def mean_squared_differences(values: np.ndarray, longest: int) -> np.ndarray:
    """Return them for each lag from 0, after removing a straight trend and scaling to a variance of 1."""
    from scipy.signal import correlate

    known = np.isfinite(values)
    times = np.flatnonzero(known)
    if len(times) < _SHORTEST or values[known].min() == values[known].max():
        return np.zeros(longest + 1)
    rest = values[known] / np.abs(values[known]).max()
    rest -= rest.mean()
    spread = rest.std()
    rest -= np.polynomial.Polynomial.fit(times, rest, 1)(times)
    if rest.std() < 1e-6 * spread:  # a ramp leaves only its roundings
        return np.zeros(longest + 1)
    signal = np.zeros(len(values))
    signal[known] = rest / rest.std()

    def lagged_sums(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.asarray(correlate(later, earlier, method="fft")[len(values) - 1 :][: longest + 1])

    mask, squares = known.astype(np.float64), signal * signal
    total = lagged_sums(squares, mask) + lagged_sums(mask, squares) - 2 * lagged_sums(signal, signal)
    pairs = np.rint(lagged_sums(mask, mask))
    # A lag that pairs few points says nothing, and so gets what unrelated points would.
    return np.where(pairs * _REPEATS >= len(times) ** 2 / len(values), total / np.maximum(pairs, 1), 2.0)
