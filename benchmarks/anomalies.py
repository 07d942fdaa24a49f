"""How well `anomalies` finds labelled events, how quiet signals score, and a fleet's night against STUMPY.

Name parts to run only those: labelled, quiet, night.
"""

import logging
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import distindex
from benchmarks.datasets import DATA
from benchmarks.report import seconds, table
from benchmarks.sizes import TOY, sized
from benchmarks.workspace import scratch
from tests.mining.naive_anomalies import average_precision

LENGTH = 128
DAY = 288
SENSORS = sized(1000, 4)
DAYS = sized(90, 6)
#: STUMPY takes as long on any sensor, so it is timed on this many.
_SAMPLE = sized(20, 2)


def _built(data: object, path: Path) -> distindex.Index:
    return distindex.build(data, path, window="any", engine="local", progress=False)


def _from_median(values: np.ndarray) -> np.ndarray:
    """The plain baseline: the squared distance from the median, averaged over a window."""
    return np.convolve(np.square(values - np.median(values)), np.ones(LENGTH) / LENGTH, "same")


def labelled(folder: Path) -> None:
    nab = pq.read_table(DATA / "signals/nab_labelled.parquet")
    nab = nab.filter(pc.match_substring(nab["id"], sized("", "ec2_cpu")))
    nab = nab.sort_by([("id", "ascending"), ("time", "ascending")])
    ids, times, values, labels = (nab[name].to_numpy() for name in ("id", "time", "value", "anomaly"))
    signals = [ids == one for one in np.unique(ids)]
    with _built(nab.drop_columns("anomaly"), folder / "nab") as index:
        scores = {
            "chance": np.zeros(len(nab)),
            "distance from the median": np.concatenate([_from_median(values[own]) for own in signals]),
            "anomalies()": index.anomalies().scores()["score"].to_numpy(),
            'against="own past"': index.anomalies(against="own past").scores()["score"].to_numpy(),
        }
        rows = [
            [name, float(np.mean([average_precision(labels[own], one[own]) for own in signals]))]
            for name, one in scores.items()
        ]
        table(f"{len(signals)} labelled series of NAB", ["score", "mean average precision"], rows)

        events = np.cumsum(np.diff(labels, prepend=False) & labels) * labels
        places = np.full(events.max() + 1, np.inf)  # the best of each on any of its days
        for day in np.unique(times[labels].astype("M8[D]")):
            where = f"start_time >= '{day}' and start_time < '{day + 1}'"
            for row in index.anomalies(3, where=where, against="own past"):
                met = events[ids == row["id"]][row["start"] : row["start"] + LENGTH]
                places[met] = np.minimum(places[met], row["rank"])
    row = [len(places) - 1, int((places[1:] <= 3).sum()), int((places[1:] == 1).sum())]
    table('Day by day, against="own past"', ["labelled events", "in a day's first three", "first"], [row])

    rows = []
    for file in sorted((DATA / "ucr").glob("*_UCR_Anomaly_*.txt")):
        first, last = map(int, file.stem.split("_")[-2:])
        values = np.loadtxt(file)
        with _built(values[None], folder / file.stem) as index:
            best, second = index.anomalies(2)
        if not best["start"] <= (first + last) // 2 < best["start"] + LENGTH:
            raise SystemExit(f"the anomaly of {file.name} is not first")
        peaks = best["start"] + LENGTH // 2, int(_from_median(values).argmax())
        rows.append([file.stem[:3], f"{first} to {last}", *peaks, best["score"], second["score"]])
    header = ["series", "anomaly", "our first", "farthest from the median", "its score", "the next"]
    table("UCR anomalies", header, rows)


def quiet(folder: Path) -> None:
    rng = np.random.default_rng(0)
    days = sized(40, 12)
    shape = sized(25, 1), days * DAY
    kinds: dict[str, Callable[[], np.ndarray]] = {
        "noise": lambda: rng.normal(size=shape),
        "a daily cycle with noise": lambda: rng.normal(
            np.sin(np.arange(shape[1]) * 2 * np.pi / DAY), 0.1, shape
        ),
        "rare counts": lambda: rng.poisson(0.05, shape).astype(float),
        "heavy-tailed noise": lambda: rng.standard_t(3, shape),
        "a spike a day, of any size": lambda: rng.normal(
            (rng.random(shape) < 1 / DAY) * rng.exponential(50, shape)
        ),
        "a random walk": lambda: rng.normal(size=shape).cumsum(axis=1),
    }
    rows = []
    for number, (name, make) in enumerate(kinds.items()):
        with _built(make(), folder / str(number)) as index:
            for against in ("own", "own past"):
                scores = index.anomalies(against=against).scores()["score"].to_numpy()
                highest = scores.reshape(-1, days, DAY)[:, 10:].max(axis=2)
                shares = (f"{(highest > least).mean():.1%}" for least in (1.5, 2, 3, 5))
                rows.append([name, against, float(np.median(highest)), *shares])
    header = ["signal", "against", "a day's highest score, median", "days above 1.5", "2", "3", "5"]
    table("Signals with nothing wrong, from their eleventh day", header, rows)


def _fleet(lake: Path) -> np.ndarray:
    """Write day partitions of sensors with daily cycles, drift and noise. One has a fault on the last day."""
    rng = np.random.default_rng(0)
    points = (DAYS + 1) * DAY
    values = np.empty((SENSORS, points), np.float32)
    for row in values:
        cycle = np.sin(np.arange(points) * 2 * np.pi / DAY + rng.uniform(0, 7))
        drift = rng.normal(0, 0.003, points).cumsum()
        row[:] = rng.normal(5 + cycle + drift, 10 ** rng.uniform(-1.5, 0)) * 10 ** rng.uniform(-2, 4)
    values[1, -200:-160] += 10 * values[1].std()
    for day in range(DAYS + 1):
        own = np.arange(day * DAY, (day + 1) * DAY)
        times = np.datetime64("2026-01-01", "s") + own * np.timedelta64(5, "m")
        columns = {"id": np.arange(SENSORS).repeat(DAY), "time": np.tile(times, SENSORS)}
        (lake / f"day={day}").mkdir(parents=True)
        pq.write_table(pa.table(columns | {"value": values[:, own].ravel()}), lake / f"day={day}/0.parquet")
    return values


def night(folder: Path) -> None:
    """STUMPY gets its arrays in memory, and only the windows that hold a point of the new day."""
    import stumpy

    values = _fleet(folder / "lake")
    _built(folder / "lake", folder / "fleet").close()

    def ours() -> distindex.Anomalies:
        with distindex.open(folder / "fleet", engine="local") as index:
            found = index.anomalies(where=f"day = {DAYS}", against="own past")
            found.scores()
            return found

    def theirs(join: Callable[..., np.ndarray]) -> None:
        for row in values[:_SAMPLE].astype(np.float64):
            join(row[1 - DAY - LENGTH :], LENGTH, row[:-DAY], ignore_trivial=False)

    found = ours()
    if next(iter(found))["id"] != 1 or len(found.scores()) != SENSORS * DAY:
        raise SystemExit("the fault is not first, or some points have no score")
    for event in found:
        row, start = values[event["id"]].astype(np.float64), DAYS * DAY + event["start"]
        profile = stumpy.mass(row[start : start + LENGTH], row[:start], normalize=False)
        for _ in range(5):
            at = int(profile.argmin())
            fifth, profile[max(0, at - LENGTH // 2) : at + LENGTH // 2 + 1] = profile[at], np.inf
        if not np.isclose(fifth, event["distance"], rtol=1e-6):
            raise SystemExit(f"the distance of the event {event['rank']} is not STUMPY's")
    took = seconds(ours, 3)
    rows = []
    for name, join in (("aamp, on the values", stumpy.aamp), ("stump, z-normalised", stumpy.stump)):
        join(np.arange(300.0) ** 2, LENGTH, np.arange(300.0) ** 3, ignore_trivial=False)
        peer = seconds(lambda join=join: theirs(join)) * SENSORS / _SAMPLE
        rows.append([name, peer, took, peer / took])
    header = ["STUMPY's AB-join", "its seconds, scaled", "ours, with opening the index", "times faster"]
    table(f"One new day of {SENSORS:,} sensors, against {DAYS} days of their own past", header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (labelled, quiet, night)}
    logging.getLogger("distindex").setLevel(logging.ERROR)
    if not TOY:
        distindex.warm_up()
    for name in sys.argv[1:] or parts:
        with scratch(2) as folder:
            parts[name](folder)


if __name__ == "__main__":
    main()
