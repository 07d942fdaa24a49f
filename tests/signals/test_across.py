"""However a table is cut into partitions and files, its matches are those of its signals read whole."""

import numpy as np
import pyarrow as pa
import pytest

from distindex.index.shards import windows as window_shards
from tests import naive
from tests.signals.lakes import (
    assert_matches,
    ragged_readings,
    signals_of,
    true_matches,
    write,
)

SPAN = 300


def random_options(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    return {
        "window": pick(5, 12, 40, "any"),
        "stride": pick(1, 1, 3, 7),
        "normalize": pick(True, False),
        "duplicates": pick("error", "error", "first", "last", "mean"),
        "resample": pick(None, None, 1.0, 3.0),
        "fill": pick(None, "linear", "previous", 0.5),
        "max_gap": pick(None, 4, 30),
        "shard_size": pick(30, 150, 5000),
        "leaf_size": 16,
    }


def cut_at_random(rng, table, lake, hive):
    """Write stretches of time as one or two files each, in some order of rows. Give the cuts and paths."""
    cuts = np.unique(np.append(0, rng.integers(SPAN, size=rng.choice([1, 6, 30]))))
    days = cuts.searchsorted(table["time"].to_numpy(), "right") - 1
    paths = {}
    for day in np.unique(days):
        own = table.filter(days == day)
        own = [own, own.sort_by("time"), own.take(rng.permutation(len(own)))][rng.integers(3)]
        for number, rows in enumerate(np.array_split(np.arange(len(own)), rng.integers(1, 3))):
            path = lake / (f"day={day}/{number}.parquet" if hive else f"{day:02}-{number}.parquet")
            write(path, own.take(rows), row_group_size=50)
            paths.setdefault(day, {})[path] = own.take(rows)
    return cuts, paths


def check_searches(index, table, options, rng):
    signals = signals_of(table, **options)
    window = 9 if options["window"] == "any" else options["window"]
    assert index.info()["series"] == len(signals)
    if options["window"] != "any":
        assert len(index) == len(true_matches(signals, np.ones(window), **options))
    for length in (window, 4, window + 1, 55):
        query = rng.standard_normal(length).cumsum()
        true = true_matches(signals, query, **options)
        assert_matches(index.within(query, 1e9), true)
        for exclusion in (length // 4, int(rng.integers(1, 120))):
            assert_matches(index.knn(query, 8, exclusion=exclusion), naive.excluding(true, exclusion, 8))
        radius = true[len(true) // 3][0] + 1e-7 if true else 1.0
        inside = [match for match in true if match[0] <= radius]
        assert_matches(index.within(query, radius, exclusion=5), naive.excluding(inside, 5))
        assert index.count(query, radius, exact=True).estimate == len(inside)
        assert index.count(query, radius).lower <= len(inside) <= index.count(query, radius).upper
        late = [match for match in true if match[3] >= 130 and match[1] != 1]
        assert_matches(index.knn(query, 9, exclusion=0, where="start_time >= 130 and id != 1"), late[:9])
    for name, (_, values) in signals.items():
        np.testing.assert_allclose(index.get(name), values, atol=1e-12)
    index.verify()


def check_starts(index, table, options, cuts, hive, rng):
    """A hit names the partition in which it starts, counts from there, and can be fetched by that."""
    signals = signals_of(table, **options)
    query = rng.standard_normal(20)
    rows = index.knn(query, 6).to_arrow().to_pylist()
    for row in rows:
        times, values = signals[row["id"]]
        point = times.searchsorted(row["start_time"])
        if options["resample"] is None:
            day = cuts.searchsorted(row["start_time"], "right") - 1 if hive else 0
            assert (row.get("day", 0), row["start"]) == (day, point - times.searchsorted(cuts[day]))
        where = [("day", "=", row["day"])] if hive else []
        for start in (row["start"], float(row["start_time"])):
            found = index.get(row["id"], where=where, start=start, length=20)
            np.testing.assert_allclose(found, values[point : point + 20], atol=1e-12)
        alone = index.within(query, 1e9, where=[*where, ("id", "=", row["id"]), ("start", "=", row["start"])])
        assert alone.distances.tolist() == [row["distance"]]


def run_case(build, lake, seed):
    rng = np.random.default_rng(seed)
    options, hive = random_options(rng), seed % 3 > 0
    table = ragged_readings(rng, span=SPAN, repeats=options["duplicates"] != "error")
    cuts, paths = cut_at_random(rng, table, lake, hive)

    def whole():
        return pa.concat_tables(rows for day in sorted(paths) for rows in paths[day].values())

    if options["window"] != "any" and not true_matches(
        signals_of(whole(), **options), np.ones(options["window"]), **options
    ):
        options["window"] = "any"
    index = build(lake, **options)
    check_searches(index, whole(), options, rng)
    check_starts(index, whole(), options, cuts, hive, rng)

    day = rng.choice(list(paths))
    removed = paths.pop(day)
    for path in removed:
        path.unlink()
    if paths and (
        options["window"] == "any"
        or true_matches(signals_of(whole(), **options), np.ones(options["window"]), **options)
    ):
        index.refresh()
        check_searches(index, whole(), options, rng)
    paths[day] = {path: rows.filter(rng.random(len(rows)) < 0.95) for path, rows in removed.items()}
    for path, rows in paths[day].items():
        write(path, rows)
    index.refresh()
    check_searches(index, whole(), options, rng)


@pytest.mark.parametrize("seed", range(4))
def test_any_cutting_and_any_change_of_a_day(build, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(window_shards, "SEAM_POINTS", 100)
    monkeypatch.setattr(window_shards, "SMALL_POINTS", 1000 * (seed % 2))
    run_case(build, tmp_path / "lake", seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 16))
def test_more_cuttings(build, tmp_path, seed):
    run_case(build, tmp_path / "lake", seed)
