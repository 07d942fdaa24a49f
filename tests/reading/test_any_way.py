"""One fleet, written in many ordinary ways, gives the same index or a message that names the cause."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import distindex
from distindex import InputError
from tests.reading.readings import advised, signals_of, walk

ZONE = "Europe/Berlin"
POINTS = 100
WINDOW = 12


def wall(times):
    return times.dt.tz_convert(ZONE).dt.tz_localize(None)


def seconds(times):
    return (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds().astype(int)


#: Each gives the columns of the time. Those that begin with "local" have no zone.
TIMES = {
    "UTC": lambda times: {"timestamp": times},
    "zoned": lambda times: {"Time": times.dt.tz_convert(ZONE)},
    "ISO text": lambda times: {"time": times.dt.strftime("%Y-%m-%dT%H:%M:%SZ")},
    "Unix": lambda times: {"recorded": seconds(times)},
    "Unix milliseconds": lambda times: {"ts": 1000 * seconds(times)},
    "serial": lambda times: {"logged_date": seconds(times) / 86400 + 25569},
    "local": lambda times: {"measured": wall(times)},
    "local and dotted": lambda times: {"Date": wall(times).dt.strftime("%d.%m.%Y %H:%M")},
    "local halves": lambda times: {"date": wall(times).dt.date, "time": wall(times).dt.strftime("%H:%M")},
    "local parts": lambda times: {
        part: getattr(wall(times).dt, part) for part in ("year", "month", "day", "hour")
    },
}
WRITERS = {
    "pandas.parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "pandas.csv": lambda frame, path: frame.to_csv(path, index=False),
    "numbered.csv": lambda frame, path: frame.reset_index(drop=True).to_csv(path),
    "european.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "polars.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "duckdb.parquet": lambda frame, path: duckdb.from_df(frame).write_parquet(str(path)),
}


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def write_fleet(rng, root):
    """Write the fleet, and return its signals and the choices that were made."""
    way = {
        "start": pick(rng, ["2026-01-29", "2026-03-27", "2026-10-23"]),
        "time": pick(rng, TIMES),
        "id": pick(rng, ["id", "unique_id", "Sensor", "device_id", "tag", None]),
        "value": pick(rng, ["value", "Temperature (°C)", "x"]),
        "order": pick(rng, ["by id", "by time", "newest first", "shuffled"]),
        "files": pick(rng, ["one", "dated", "partitions", "dealt", "numbered"]),
        "writer": pick(rng, WRITERS),
    }
    times = pd.Series(pd.date_range(way["start"], periods=POINTS, freq="h", tz="UTC"))
    fleet = {name: walk(POINTS, at).tolist() for at, name in enumerate(["pump", "fan", "mill"])}
    fleet = fleet if way["id"] else {"pump": fleet["pump"]}
    rows = pd.concat(
        [pd.DataFrame({"name": name, "at": times, "reading": values}) for name, values in fleet.items()],
        ignore_index=True,
    )
    if way["order"] == "shuffled":
        rows = rows.sample(frac=1, random_state=rng)
    elif way["order"] != "by id":
        rows = rows.sort_values("at", ascending=way["order"] == "by time")
    rows = rows.reset_index(drop=True)
    columns = TIMES[way["time"]](rows["at"]) | {way["value"]: rows["reading"]}
    columns |= {way["id"]: rows["name"]} if way["id"] else {}
    extras = {"unit": "°C", "status": rng.choice(["ok", "suspect"], len(rows)), "checked": True}
    columns |= {name: cells for name, cells in extras.items() if rng.random() < 0.4}
    frame = pd.DataFrame(columns)[rng.permutation(list(columns))]
    days = wall(rows["at"]).dt.strftime("%Y-%m-%d")
    paths = {
        "one": pd.Series("readings", rows.index),
        "dated": "log_" + days,
        "partitions": "dt=" + days + "/part-0",
        "dealt": "part-0000" + pd.Series(rng.integers(0, 3, len(rows))).astype(str),
        "numbered": "export-" + (days.rank(method="dense") + 7).astype(int).astype(str),
    }[way["files"]]
    for name, part in frame.groupby(paths):
        path = root / f"{name}.{way['writer'].split('.')[1]}"
        path.parent.mkdir(exist_ok=True)
        WRITERS[way["writer"]](part, path)
    return fleet, way


@pytest.mark.parametrize("seed", range(120))
def test_every_way_gives_the_same_signals(build, caplog, tmp_path, seed):
    fleet, way = write_fleet(np.random.default_rng(seed), tmp_path)
    has_repeated_hour = way["time"].startswith("local") and way["start"] == "2026-10-23"
    options = {}
    try:
        try:
            index = build(tmp_path, window=WINDOW)
        except InputError as error:
            assert has_repeated_hour and "clocks went back" in str(error), (way, error)
            options = advised(error, "timezone")
            index = build(tmp_path, window=WINDOW, **options)
    except InputError as error:
        # Nothing tells the two hours apart any more.
        assert way["order"] == "shuffled" or way["files"] == "dealt", (way, error)
        assert "with their offsets" in str(error), (way, error)
        return
    found = signals_of(index)
    if way["files"] == "partitions" and not way["id"]:  # Each day of the signal is named by its file.
        days = [index.get(str(path.relative_to(tmp_path))) for path in sorted(tmp_path.glob("*/*"))]
        found = dict.fromkeys(found, np.concatenate(days).tolist())
    assert sorted(found.values()) == sorted(fleet.values()), (way, caplog.text)
    assert not way["id"] or found == fleet, way
    assert len(index) == len(fleet) * (POINTS - WINDOW + 1)
    seen = distindex.preview(tmp_path, window=WINDOW, **options)
    assert (seen.series, seen.roles[way["value"]]) == (len(fleet), "values")
