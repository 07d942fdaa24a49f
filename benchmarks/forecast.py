"""Forecasts from matches, beside naive ones, on real data: ``python -m benchmarks.forecast``.

Each index holds all the data. For each query a filter on ``end_time`` rules out what came after it, and
one on ``start_time`` the matches that are too recent to have been followed by a whole horizon.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import distindex
from benchmarks.datasets import DATA
from benchmarks.report import table
from benchmarks.sizes import sized

K = 20
NORMALIZATIONS = {"shapes": True, "less the mean": "mean", "values": False}
#: Half-hours.
DAY, WEEK = 48, 336


class Case(NamedTuple):
    """A forecast to make: all the values of a signal that are known, their times, and what followed."""

    past: np.ndarray
    times: pa.ChunkedArray
    truth: np.ndarray


class Task(NamedTuple):
    title: str
    readings: pa.Table  # id, time and value, in that order
    length: int
    cases: list[Case]
    naive: dict[str, Callable[[Case], np.ndarray]]  # the first is the baseline


def cases_at(readings: pa.Table, ends: np.ndarray, horizon: int) -> Iterator[Case]:
    """Yield a case for each of one signal's points `ends`, which is the first that is to be forecast."""
    values = readings["value"].to_numpy().astype(np.float64)
    return (Case(values[:end], readings["time"][:end], values[end : end + horizon]) for end in ends)


def electricity() -> Task:
    """The next day from the last, every 25 hours of 2014, so at all hours and on all days of the week."""
    readings = pq.read_table(DATA / "signals" / "electricity_victoria.parquet", columns=["time", "demand"])
    readings = readings.rename_columns(["time", "value"])[sized(0, 49_000) :]
    readings = readings.add_column(0, "id", pa.repeat("demand", len(readings)))
    ends = np.arange(len(readings) - sized(365, 4) * DAY, len(readings) - DAY, DAY + 2)
    naive = {
        "seasonal naive, a week": lambda case: case.past[-WEEK : -WEEK + DAY],
        "seasonal naive, a day": lambda case: case.past[-DAY:],
    }
    return Task("Victoria's demand, a day ahead", readings, DAY, list(cases_at(readings, ends, DAY)), naive)


def stocks() -> Task:
    """The next week's closes from the last 20, for random symbols and days of the last two years."""
    readings = pq.read_table(DATA / "prices" / "sp500_daily_close.parquet")
    readings = readings.rename_columns(["id", "time", "value"])
    readings = readings.sort_by([("id", "ascending"), ("time", "ascending")])[: sized(None, 5000)]
    _, firsts, counts = np.unique(readings["id"].to_numpy(), return_index=True, return_counts=True)
    rng = np.random.default_rng(0)
    cases = [
        case
        for at in rng.choice(np.flatnonzero(counts == counts.max()), sized(500, 3))
        for case in cases_at(readings.slice(firsts[at], counts[at]), counts[at] - rng.integers(5, 500, 1), 5)
    ]
    naive = {"no change": lambda case: np.repeat(case.past[-1], 5)}
    return Task("S&P 500 closes, five days ahead", readings, 20, cases, naive)


def forecast(index: distindex.Index, task: Task, case: Case, normalize: Any) -> np.ndarray:
    """Return the median, low and high as rows."""
    latest_start = case.times[-task.length - len(case.truth)]
    where = [("end_time", "<=", case.times[-1]), ("start_time", "<=", latest_start)]
    hits = index.knn(case.past[-task.length :], K, where=where, normalize=normalize)
    found = hits.forecast(len(case.truth))
    return np.array([found[name].to_numpy() for name in ("median", "low", "high")])


def check_no_leak(index: distindex.Index, task: Task) -> None:
    """An index that never had the future must give the same forecast."""
    case = task.cases[0]
    past = task.readings.filter(pc.field("time") <= case.times[-1])
    with distindex.build(past, window=task.length, engine="local") as known:
        if not np.array_equal(*(forecast(one, task, case, True) for one in (index, known))):
            raise SystemExit("a forecast depends on the future")


def backtest(task: Task) -> None:
    truth = np.array([case.truth for case in task.cases])

    def errors(guesses: Any) -> np.ndarray:
        """Each case's mean absolute error, in percent."""
        return np.asarray(100 * np.abs(guesses / truth - 1).mean(axis=1))

    found = {name: (errors([guess(case) for case in task.cases]), "") for name, guess in task.naive.items()}
    with distindex.build(task.readings, window=task.length, engine="local") as index:
        check_no_leak(index, task)
        for name, normalize in NORMALIZATIONS.items():
            median, low, high = np.stack([forecast(index, task, case, normalize) for case in task.cases], 1)
            if np.isnan(median).any():
                raise SystemExit("a step has no forecast")
            found[f"forecast, {name}"] = errors(median), f"{((low <= truth) & (truth <= high)).mean():.0%}"
    baseline = found[next(iter(task.naive))][0]
    rows = [
        [
            name,
            own.mean(),
            own.mean() / baseline.mean(),
            f"{(own < baseline).mean():.0%}" * (own is not baseline),
            band,
        ]
        for name, (own, band) in found.items()
    ]
    header = [
        "",
        "mean absolute error, %",
        "over the first row's",
        "cases won",
        "from low to high (80% is right)",
    ]
    table(f"{task.title}: {len(truth)} forecasts from {K} matches of {task.length} points", header, rows)


if __name__ == "__main__":
    for make in (electricity, stocks):
        backtest(make())
