"""Slow twins of a result's measures, context and forecast. A signal is its times and its values by point."""

import numpy as np
import pyarrow as pa

from tests.signals.lakes import write


def stored(table, folder, place):
    """Give a table of readings to a build in one of three ways. Days are 40 ticks long."""
    if place == "memory":
        return table
    days = table["time"].to_numpy() // 40 if place == "days" else np.zeros(len(table), int)
    for day in np.unique(days):
        write(folder / (f"day={day}" if place == "days" else "") / "part.parquet", table.filter(days == day))
    return folder


def fleet(points=300, channels=("value",), sensors=3, seed=0):
    """Walks of different levels and sizes at the times 0, 1 and so on, as a table and as signals."""
    rng = np.random.default_rng(seed)
    shape = (points, len(channels))
    walks = [rng.standard_normal(shape).cumsum(axis=0) * (1 + n) + 20 * n for n in range(sensors)]
    columns = {"id": np.arange(sensors).repeat(points), "time": np.tile(np.arange(points), sensors)}
    table = pa.table(columns | dict(zip(channels, np.concatenate(walks).T, strict=True)))
    return table, {name: (np.arange(points), walk) for name, walk in enumerate(walks)}


def placed(hits, signals):
    """Each hit's row, with its signal's times and ``[point, channel]``, and its start in those."""
    for row in hits:
        times, values = signals[row["id"]]
        yield row, times, values.reshape(len(times), -1), times.tolist().index(row["start_time"])


def context(hits, signals, length, before, after):
    """Rows of query, rank, id, offset, time and values, with None for a missing value."""
    return [
        (
            row["query"],
            row["rank"],
            row["id"],
            at - start,
            times[at],
            *(x if x == x else None for x in values[at]),
        )
        for row, times, values, start in placed(hits, signals)
        for at in range(max(start - before, 0), min(start + length + after, len(times)))
        if not np.isnan(values[at]).all()
    ]


def rows(table):
    return list(zip(*table.to_pydict().values(), strict=True))


def in_units_of(query, window, values, normalize):
    """Map values of one channel as its window must be mapped to have the query's mean, or mean and size."""
    known = ~np.isnan(query)
    query, window = query[known], window[known]
    if not normalize:
        return values
    gain = query.std() / window.std() if normalize is True and np.ptp(window) else 1
    return (values - window.mean()) * gain + query.mean()


def forecast(hits, signals, queries, horizon, normalize=True, channels=(0,), max_gap=np.inf, counts=None):
    """``[row, (median, low, high, matches)]``. `counts` takes an id and the times from a match's start on."""
    found = []
    for number, query in enumerate(queries):
        query = np.atleast_2d(query)
        length = query.shape[1]
        own = [one for one in placed(hits, signals) if one[0]["query"] == number]
        for step in range(horizon):
            for asked, channel in zip(query, channels, strict=True):
                seen = []
                for row, times, values, start in own:
                    at = start + length + step
                    if at >= len(times) or np.isnan(values[at, channel]):
                        continue
                    so_far = times[start : at + 1]
                    if np.diff(so_far).max() <= max_gap and (counts is None or counts(row["id"], so_far)):
                        window = values[start : start + length, channel]
                        seen.append(in_units_of(asked, window, values[at, channel], normalize))
                found.append([*np.quantile(seen or [np.nan], [0.5, 0.1, 0.9], method="weibull"), len(seen)])
    return np.array(found)


def assert_forecast(table, expected):
    found = np.column_stack([table[name].to_numpy() for name in ("median", "low", "high", "matches")])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert table["median"].null_count == np.count_nonzero(expected[:, 3] == 0)
