"""Tables of readings, ways to cut them into files, and the signals that they hold by a slow reading."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests import naive


def write(path, table, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)


def day_of(day, sensors=(0, 1, 2), points=24, seed=0):
    """A day's readings of some sensors, in order of time."""
    times = np.repeat(np.arange(day * points, (day + 1) * points), len(sensors))
    values = np.random.default_rng([day, seed]).standard_normal(len(times))
    return pa.table({"id": np.tile(sensors, points), "time": times, "value": values})


def write_day(lake, day, table=None, hive=True):
    path = lake / (f"day={day}/part.parquet" if hive else f"{day}.parquet")
    write(path, day_of(day) if table is None else table)
    return path


def ragged_readings(rng, sensors=3, span=300, repeats=False):
    """Sensors that begin and end at odd times, with skipped readings, silences, nulls and flat stretches."""
    tables = []
    for sensor in range(sensors):
        times = np.arange(rng.integers(span // 4), span - rng.integers(span // 4))
        silence = rng.integers(span)
        times = times[(rng.random(len(times)) > 0.04) & ((times < silence) | (times > silence + span // 8))]
        if repeats:
            times = np.sort(np.append(times, rng.choice(times, len(times) // 3)))
        values = rng.standard_normal(len(times)).cumsum().round(2)
        flat, dead = rng.integers(len(times), size=2)
        values[flat : flat + 30] = values[flat]
        null = rng.random(len(times)) < 0.01
        null[dead : dead + rng.integers(50)] = True
        column = pa.array(values, mask=null)
        tables.append(pa.table({"id": np.full(len(times), sensor), "time": times, "value": column}))
    return pa.concat_tables(tables)


def _merged(readings, duplicates):
    by_time = {}
    for time, value in readings:
        by_time.setdefault(time, []).append(np.nan if value is None else value)
    choose = {"mean": _mean, "last": lambda values: values[-1]}.get(duplicates, lambda values: values[0])
    return {time: choose(by_time[time]) for time in sorted(by_time)}


def _mean(values):
    known = [value for value in values if not np.isnan(value)]
    return np.add.reduceat(known, [0])[0] / len(known) if known else np.nan


def _filled(times, values, fill, max_gap):
    known = np.flatnonzero(~np.isnan(values))
    result = values.copy()
    for hole in np.flatnonzero(np.isnan(values)):
        before = known[known < hole].max(initial=-1)
        after = known[known > hole].min(initial=len(values))
        before, after = hole if before < 0 else before, hole if after == len(values) else after
        if max_gap is not None and times[after] - times[before] > max_gap:
            continue
        if fill == "previous":
            result[hole] = values[before]
        elif fill != "linear":
            result[hole] = fill
        elif before < hole < after:
            share = (times[hole] - times[before]) / (times[after] - times[before])
            result[hole] = values[before] + share * (values[after] - values[before])
    return result


def signals_of(table, duplicates="error", resample=None, fill=None, max_gap=None, **_):
    """For each id, its times and values."""
    readings = {}
    for row in table.to_pylist():
        readings.setdefault(row["id"], []).append((row["time"], row["value"]))
    signals = {}
    for name, own in readings.items():
        points = _merged(own, duplicates)
        if resample is not None:
            step = int(resample)
            cells = range(min(points) // step * step, max(points) + 1, step)
            points = {cell: _mean([points.get(cell + i, np.nan) for i in range(step)]) for cell in cells}
        times, values = np.array(list(points)), np.array(list(points.values()), np.float64)
        signals[name] = times, values if fill is None else _filled(times, values, fill, max_gap)
    return signals


def true_matches(signals, query, normalize=True, stride=1, max_gap=None, **_):
    """(distance, id, point, time) of every window, best first."""
    found = []
    for name, (times, values) in signals.items():
        for distance, _, start in naive.window_matches([values], query, normalize, stride):
            if max_gap is None or (np.diff(times[start : start + len(query)]) <= max_gap).all():
                found.append((distance, name, start, times[start].item()))
    return sorted(found)


def assert_matches(found, expected):
    rows = found.to_arrow()
    assert list(zip(rows["id"].to_pylist(), rows["start_time"].to_pylist(), strict=True)) == [
        (name, time) for _, name, _, time in expected
    ]
    np.testing.assert_allclose(found.distances, [match[0] for match in expected], rtol=1e-9, atol=1e-9)
