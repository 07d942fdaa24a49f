"""How often predictions were right, with intervals that allow for overlapping outcomes."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.patterns.matching import DOWN, UP

_Z = 1.959964  # 95% of a normal distribution
_ALPHA = 0.05  # the share of intervals that may miss the truth
# The prior, that each group of overlapping outcomes counts as one, weighs as much as so many groups.
_PRIOR_GROUPS = 4

# What followed an event: from the price `base` at the tick `start`, a `move` by the tick `end`.
# The move is NaN if the data ends first.
OUTCOME = np.dtype([("start", "i8"), ("end", "i8"), ("base", "f8"), ("move", "f8")])


@dataclass(frozen=True)
class Score:
    """The share of up and down predictions after which the price moved that way.

    Attributes
    ----------
    hit_rate, low, high : float or None
        The share and its 95% confidence interval; None without predictions.
    predictions : int
        How many were scored. One after which the price was unchanged is not.
    independent : float
        How many independent predictions they are worth.
    mean_bps : float or None
        The mean move in the predicted direction, in hundredths of a percent and before any costs.
    """

    hit_rate: float | None
    low: float | None
    high: float | None
    predictions: int
    independent: float
    mean_bps: float | None

    def __str__(self) -> str:
        if self.hit_rate is None:
            return "no predictions"
        return f"{self.hit_rate:.1%} ({self.low:.1%} to {self.high:.1%})"


def independent_outcomes(hits: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> float:
    """Return the effective sample size: how many independent outcomes give a mean that varies as much.

    Any two whose spans of time overlap may be correlated, whatever their symbols, so the variance
    sums the products of residuals over all such pairs. From a few groups of overlapping outcomes that
    sum often comes out far too small, so it is shrunk towards what it would be if each group were
    one outcome.
    """
    order, n = np.argsort(starts, kind="stable"), len(hits)
    residuals, following = hits[order] - hits.mean(), np.arange(1, n + 1)
    overlap_ends = np.searchsorted(starts[order], ends[order], side="right")
    pairs = n + 2 * int((overlap_ends - following).sum())
    groups = n * n / pairs
    alone = float(residuals @ residuals)
    if alone == 0 or pairs == n * n:
        return groups  # there is nothing to estimate from
    sums = np.concatenate(([0.0], residuals.cumsum()))
    together = alone + 2 * float(residuals @ (sums[overlap_ends] - sums[following]))
    # Residuals sum to zero, which hides the share of the variance that the overlapping pairs make up.
    together *= (n * n - n) / (n * n - pairs)
    measured = min(n, max(1.0, together / alone))
    inflation = (groups * measured + _PRIOR_GROUPS * n / groups) / (groups + _PRIOR_GROUPS)
    return n / inflation


def interval(rate: float, n: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for a share of `n` independent outcomes.

    For a handful that all went one way it is too short, so it reaches at least as far as the exact one does.
    """
    centre = (rate * n + _Z**2 / 2) / (n + _Z**2)
    half = _Z * math.sqrt(n * rate * (1 - rate) + _Z**2 / 4) / (n + _Z**2)
    if_all_right = _ALPHA ** (1 / n)
    low = min(rate, centre - half, if_all_right)
    high = max(rate, centre + half, 1 - if_all_right)
    return max(0.0, low), min(1.0, high)


def score(predictions: np.ndarray, outcomes: np.ndarray) -> Score:
    """Score predictions against their outcomes."""
    made = ((predictions == UP) | (predictions == DOWN)) & ~np.isnan(outcomes["move"])
    outcomes = outcomes[made]
    gains = np.where(predictions[made] == UP, 1, -1) * outcomes["move"]
    moved = gains != 0
    if not moved.any():
        return Score(None, None, None, 0, 0.0, None)
    hits = (gains[moved] > 0).astype(float)
    rate, n = float(hits.mean()), independent_outcomes(hits, outcomes["start"][moved], outcomes["end"][moved])
    mean = 1e4 * float((gains / outcomes["base"]).mean()) if (outcomes["base"] > 0).all() else None
    return Score(rate, *interval(rate, n), len(hits), n, mean)


@dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """The four scores of a backtest; as a table, a row for each.

    Attributes
    ----------
    paper : Score
        From the event's turning point to the one `horizon` later. Both are known only in hindsight.
    tradable : Score
        From the close of the event's bar to the close `hold` bars later.
    shuffled_paper, shuffled_tradable : Score
        The same on the symbol's returns in random order, where there is nothing to find.
    bars, events : int
        How many bars there were, and at how many a search was run.
    """

    paper: Score
    tradable: Score
    shuffled_paper: Score
    shuffled_tradable: Score
    bars: int
    events: int

    @property
    def searches_saved(self) -> int:
        """How many fewer searches were run than one at every bar."""
        return self.bars - self.events

    def _rows(self) -> list[tuple[str, str, Score]]:
        return [
            ("paper", "actual", self.paper),
            ("paper", "shuffled", self.shuffled_paper),
            ("tradable", "actual", self.tradable),
            ("tradable", "shuffled", self.shuffled_tradable),
        ]

    def to_arrow(self) -> pa.Table:
        """``score`` (paper or tradable), ``returns`` (actual or shuffled) and the fields of `Score`."""
        rows = [{"score": name, "returns": returns, **asdict(own)} for name, returns, own in self._rows()]
        kinds = {"score": pa.string(), "returns": pa.string(), "predictions": pa.int64()}
        return pa.Table.from_pylist(
            rows, pa.schema({name: kinds.get(name, pa.float64()) for name in rows[0]})
        )

    def _title(self) -> str:
        searches = counted(self.events, "search", "searches")
        return f"{searches} in {counted(self.bars, 'bar')}; only the tradable score is a forecast"

    def _preview(self) -> tuple[list[str], list[Any]]:
        rows = [[name, returns, str(own), f"{own.predictions:,}"] for name, returns, own in self._rows()]
        return ["score", "returns", "right (95% interval)", "predictions"], rows
