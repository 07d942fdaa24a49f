"""Pearson's correlation of one series with many, each at its best lag, over the points that both have.

Every lag is first measured by sums of products, about the means of the whole series. That loses digits if the
points that are paired lie far from those means, or overflows if they are huge. Such a lag is measured again,
about its own means.
"""

from typing import NamedTuple

import numpy as np

from distindex.jit import kernel

#: What a series scores: its correlation, or NaN if it has none; at which lag; and how many points were paired
#: there or, without a correlation, at most.
SCORE = np.dtype([("correlation", np.float64), ("lag", np.int64), ("points", np.int64)])
#: Sums are trusted if the squared deviations are at least this share of the squares, and lie in this range.
_TRUSTED_SHARE = 1e-2
_TINY = 1e-140
_HUGE = 1e140
#: A longer lag must beat a shorter one by more than rounding can.
_BETTER = 1e-12


class Template(NamedTuple):
    """The series that others are compared with. A value that is not finite is missing, here and in them."""

    values: np.ndarray  # float64[point]
    sign: int  # 1 if the greatest correlation is the best, -1 if the least is, and 0 if the greatest in size
    least_points: int  # that a lag must pair

    def scores(self, series: np.ndarray) -> np.ndarray:
        """Score ``series[row, point]``, which has as many more points on each side as the longest lag."""
        found = np.empty(len(series), SCORE)
        _best_lags(self.values, series, self.sign, self.least_points, found)
        return found

    def strengths(self, correlations: np.ndarray) -> np.ndarray:
        return correlations * self.sign if self.sign else np.abs(correlations)


def compared(values: np.ndarray, on: str) -> np.ndarray:
    """Return the values themselves, or their changes or returns along the last axis."""
    if on == "values":
        return values
    with np.errstate(all="ignore"):  # a return from 0 is not finite, and so is missing
        return np.diff(values) if on == "changes" else values[..., 1:] / values[..., :-1] - 1


@kernel
def _best_lags(x: np.ndarray, series: np.ndarray, sign: int, least_points: int, found: np.ndarray) -> None:
    points, width = len(x), series.shape[1]
    longest = (width - points) // 2
    x_centred, x_known = np.empty(points), np.empty(points)
    y_centred, y_known = np.empty(width), np.empty(width)
    _centre(x, x_centred, x_known)
    for row in range(len(series)):
        _centre(series[row], y_centred, y_known)
        best = -np.inf
        score = found[row]
        score.correlation, score.lag, score.points = np.nan, 0, 0
        for turn in range(2 * longest + 1):
            lag = (turn + 1) // 2 if turn % 2 else -(turn // 2)  # 0, 1, -1, 2, -2 and so on
            first, stop = longest + lag, longest + lag + points
            paired, correlation = _by_sums(x_centred, x_known, y_centred[first:stop], y_known[first:stop])
            if best == -np.inf:
                score.points = max(score.points, paired)
            if paired < least_points:
                continue
            if np.isnan(correlation):
                correlation = _by_deviations(x, series[row, first:stop])
            strength = correlation * sign if sign else abs(correlation)
            if strength > best + _BETTER:
                best = strength
                score.correlation, score.lag, score.points = min(max(correlation, -1.0), 1.0), lag, paired


@kernel(allocates=False, fastmath={"reassoc"})
def _centre(values: np.ndarray, centred: np.ndarray, known: np.ndarray) -> None:
    """Subtract the mean, with 0 for a missing value, and put 1 in `known` for the others."""
    total = count = 0.0
    for at in range(len(values)):
        is_known = abs(values[at]) < np.inf
        known[at] = 1.0 if is_known else 0.0
        total += values[at] if is_known else 0.0
        count += known[at]
    mean = total / count
    for at in range(len(values)):
        centred[at] = values[at] - mean if known[at] else 0.0


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _by_sums(x: np.ndarray, x_known: np.ndarray, y: np.ndarray, y_known: np.ndarray) -> tuple[int, float]:
    """Return how many points are paired, and their correlation, or NaN if the sums cannot be trusted."""
    count = sum_x = sum_y = sum_xx = sum_yy = sum_xy = 0.0
    for at in range(len(x)):
        paired_x, paired_y = x[at] * y_known[at], y[at] * x_known[at]
        count += x_known[at] * y_known[at]
        sum_x += paired_x
        sum_y += paired_y
        sum_xx += paired_x * paired_x
        sum_yy += paired_y * paired_y
        sum_xy += paired_x * paired_y
    spread_x, spread_y = sum_xx - sum_x * sum_x / count, sum_yy - sum_y * sum_y / count
    if not (_is_trusted(spread_x, sum_xx) and _is_trusted(spread_y, sum_yy)):
        return int(count), np.nan
    return int(count), (sum_xy - sum_x * sum_y / count) / np.sqrt(spread_x * spread_y)


@kernel(allocates=False)
def _is_trusted(spread: float, squares: float) -> bool:
    return _TINY < spread < _HUGE and spread > _TRUSTED_SHARE * squares


@kernel(allocates=False)
def _by_deviations(x: np.ndarray, y: np.ndarray) -> float:
    """Return the correlation of the points that both have, or NaN if either is constant there."""
    x_low, x_range, x_mean = _on_unit_scale(x, y)
    y_low, y_range, y_mean = _on_unit_scale(y, x)
    if not (x_range and y_range):
        return np.nan
    sum_xx = sum_yy = sum_xy = 0.0
    for at in range(len(x)):
        if abs(x[at]) < np.inf and abs(y[at]) < np.inf:
            off_x, off_y = (x[at] / 2 - x_low) / x_range - x_mean, (y[at] / 2 - y_low) / y_range - y_mean
            sum_xx += off_x * off_x
            sum_yy += off_y * off_y
            sum_xy += off_x * off_y
    return float(sum_xy / np.sqrt(sum_xx * sum_yy))


@kernel(allocates=False)
def _on_unit_scale(values: np.ndarray, other: np.ndarray) -> tuple[float, float, float]:
    """Return the least paired value and the range, both halved against overflow, and the mean from 0 to 1."""
    low, high, total, count = np.inf, -np.inf, 0.0, 0
    for at in range(len(values)):
        if abs(values[at]) < np.inf and abs(other[at]) < np.inf:
            low, high = min(low, values[at] / 2), max(high, values[at] / 2)
    for at in range(len(values) if low < high else 0):
        if abs(values[at]) < np.inf and abs(other[at]) < np.inf:
            total += (values[at] / 2 - low) / (high - low)
            count += 1
    return low, high - low, total / max(count, 1)
