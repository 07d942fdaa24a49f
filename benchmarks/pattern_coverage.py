"""How often a backtest's 95% intervals hold the truth, on random walks."""

import numpy as np
import pyarrow as pa

from benchmarks.report import table
from benchmarks.sizes import sized
from distindex import patterns

WALKS = sized(1000, 3)
TRIALS = [
    *((bars, {}) for bars in (500, 1000, 2000, 3000, 5000, 10_000, 20_000)),
    *((bars, {"min_move": 2}) for bars in (500, 1000, 3000)),
    (3000, {"length": 3}),
    (3000, {"horizon": 3, "hold": 120}),
    (3000, {"hold": 5}),
]


def scores_of_walks(bars: int, walks: int, **options) -> tuple[list, list]:
    """The paper's and the tradable scores of independent walks, without those that predict nothing."""
    closes = 10_000 + np.random.default_rng(bars).normal(size=(walks, bars)).cumsum(axis=1)
    paper, tradable = [], []
    for own in closes:
        prices = pa.table({"time": np.arange(bars), "close": own})
        summary = patterns.backtest(prices, engine="local", progress=False, **options).summary
        paper += [summary.paper] if summary.paper.predictions else []
        tradable += [summary.tradable] if summary.tradable.predictions else []
    return paper, tradable


def pooled_rate(scores: list) -> float:
    """The share of all the walks' predictions that were right, which stands for the paper's true score."""
    return float(np.average([s.hit_rate for s in scores], weights=[s.predictions for s in scores]))


def covered(scores: list, truth: float) -> float:
    return float(np.mean([s.low <= truth <= s.high for s in scores]))


def width(scores: list) -> float:
    return float(np.mean([s.high - s.low for s in scores]))


def spread(scores: list) -> float:
    """The range of the middle 95% of the scores: the width that one who knew them all would give."""
    return float(np.ptp(np.quantile([s.hit_rate for s in scores], [0.025, 0.975])))


def coverage() -> None:
    rows = []
    for bars, options in sized(TRIALS, TRIALS[-2:]):
        paper, tradable = scores_of_walks(bars, WALKS, **options)
        row = [bars, ", ".join(f"`{name}={value}`" for name, value in options.items()), len(paper)]
        for scores, truth in ((paper, pooled_rate(paper)), (tradable, 0.5)):
            row += [f"{100 * share:.1f}" for share in (covered(scores, truth), width(scores), spread(scores))]
        rows.append(row)
    header = ["bars", "options", "walks scored"]
    header += ["paper's: covered", "width", "spread", "tradable: covered", "width", "spread"]
    table(f"The 95% intervals on {WALKS:,} random walks, in percent", header, rows)
