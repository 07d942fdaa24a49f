"""What else moved: `correlated` among a fleet's signals over one day, against pandas reading the lake.

The peer reads only the hours that the lags touch, pivots them, and correlates all signals at all lags at once
by matrix products. That is many times faster than pandas' own ``corrwith``, which is timed once.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import distindex
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.workspace import scratch

SIGNALS = sized(10_000, 60)
DAY = 288
LAG = 12
LAGS = range(-LAG, LAG + 1)
K = 10
BEGIN = pd.Timestamp("2026-03-01")
STEP = pd.Timedelta("5min")
NAME = "sensor-00007"


def write_lake(lake: Path, days: int, absent: float) -> None:
    """Random walks in day partitions, less a share of `absent` readings. Some follow `NAME` at a lag."""
    rng = np.random.default_rng(0)
    walks = rng.standard_normal((SIGNALS, days * DAY)).cumsum(axis=1)
    for number, lag in enumerate((-LAG, -3, 0, 5, LAG), 20):
        walks[number] = np.roll(walks[7], lag) + rng.standard_normal(days * DAY)
    names = pd.Categorical([f"sensor-{number:05}" for number in range(SIGNALS)])
    for day in range(days):
        times = pd.date_range(BEGIN + day * DAY * STEP, periods=DAY, freq=STEP)
        values = walks[:, day * DAY : (day + 1) * DAY].ravel()
        frame = pd.DataFrame({"id": names.repeat(DAY), "time": np.tile(times, SIGNALS), "value": values})
        is_kept = (rng.random(len(frame)) >= absent) | (frame["id"] == NAME)
        (lake / f"day={day}").mkdir(parents=True)
        frame[is_kept].to_parquet(lake / f"day={day}" / "part.parquet", index=False)


def _by_products(wide: pd.DataFrame, own: pd.Series) -> pd.DataFrame:
    shifted = np.array([own.reindex(wide.index - lag * STEP) - own.mean() for lag in LAGS])
    x_known, y_known = shifted == shifted, wide.notna().to_numpy(np.float64)
    x, y = np.nan_to_num(shifted), wide.fillna(0).to_numpy()
    count, sum_x, sum_xx = np.stack([x_known, x, x * x]) @ y_known
    sum_y, sum_xy = np.stack([x_known, x]) @ y
    spreads = (sum_xx - sum_x**2 / count) * (x_known @ (y * y) - sum_y**2 / count)
    return pd.DataFrame(((sum_xy - sum_x * sum_y / count) / np.sqrt(spreads)).T, wide.columns, LAGS)


def _by_corrwith(wide: pd.DataFrame, own: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({lag: wide.corrwith(own.shift(lag, freq=STEP)) for lag in LAGS})


def with_pandas(lake: Path, start: pd.Timestamp, correlate: Any) -> pd.DataFrame:
    period = [("time", ">=", start - LAG * STEP), ("time", "<", start + (DAY + LAG) * STEP)]
    readings = pd.read_parquet(lake, columns=["id", "time", "value"], filters=period)
    wide = readings.pivot(index="time", columns="id", values="value")
    by_lag = correlate(wide, wide[NAME].loc[start:].iloc[:DAY]).drop(NAME)
    best = pd.DataFrame({"correlation": by_lag.max(axis=1), "lag": by_lag.idxmax(axis=1)})
    return best.nlargest(K, "correlation")


def ours(index: distindex.Index, start: pd.Timestamp) -> pd.DataFrame:
    return index.correlated(NAME, K, start=start, length=DAY, lag=LAG).to_pandas()


def newly_opened(uri: str, start: pd.Timestamp) -> None:
    with distindex.open(uri, engine="local") as index:
        ours(index, start)


def main() -> None:
    rows = []
    for days, absent in ((1, 0.0), (3, 0.01)):
        with scratch(1) as folder:
            lake, start = folder / "lake", BEGIN + days // 2 * DAY * STEP
            write_lake(lake, days, absent)
            with distindex.build(
                lake, folder / "index", window="any", engine="local", progress=False
            ) as index:
                found, true = ours(index, start), with_pandas(lake, start, _by_products)
                is_same = [found["id"].tolist(), found["lag"].tolist()] == [
                    true.index.tolist(),
                    true["lag"].tolist(),
                ]
                if not is_same or not np.allclose(
                    found["correlation"], true["correlation"], rtol=0, atol=1e-9
                ):
                    raise SystemExit("the correlations are not those of pandas")
                peer = seconds(partial(with_pandas, lake, start, _by_products), 3)
                plain = seconds(partial(with_pandas, lake, start, _by_corrwith)) if days == 1 else ""
                time.sleep(sized(0.3, 0))  # for the threads of BLAS to stop spinning
                warm = seconds(partial(ours, index, start), 5)
                cold = seconds(partial(newly_opened, index.uri, start), 3)
            rows.append([days, f"{absent:.0%}", warm, cold, peer, plain, peer / warm, peer / cold])
    header = ["days in the lake", "absent", "s", "s, newly opened", "pandas, products", "pandas, corrwith"]
    title = f"The {K} of {SIGNALS:,} signals that correlate most over a day, at lags of ±{LAG}"
    table(title, [*header, "times faster", "newly opened"], rows)


if __name__ == "__main__":
    main()
