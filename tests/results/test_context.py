"""The measures of matches and the points around them, against slow twins; and how many calls they take."""

import pickle
import shutil
from datetime import timedelta
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distindex
from distindex import InputError, LimitError
from distindex.engine.local import LocalEngine
from distindex.index.query.coordinator import Coordinator
from tests.index.nodes import Nodes
from tests.naive import extreme_collection, walks
from tests.released.cases import FIXTURES
from tests.results import naive
from tests.signals.lakes import ragged_readings, signals_of

XYZ = ("x", "y", "z")
NAMING = ["query", "rank", "id"]


@pytest.mark.parametrize("place", ["memory", "file", "days"])
@pytest.mark.parametrize(
    "options", [{}, {"resample": 2.0, "max_gap": 4}, {"stride": 3}, {"across": []}], ids=str
)
def test_the_context_is_the_signal_around_each_match(build, tmp_path, place, options):
    table = ragged_readings(np.random.default_rng(len(str(options))))
    signals = signals_of(table, **options)
    index = build(naive.stored(table, tmp_path / "lake", place), window=8, shard_size=90, **options)
    for length, before, after in [(8, 0, 0), (8, 5, 50), (3, 1, 0), (14, 10**30, 10**30)]:
        hits = index.knn(walks(2, length), 25)
        found = hits.context(before, after)
        expected = naive.context(hits, signals, length, before, after)
        if place == "days" and "across" in options:  # each day is a signal
            days = {(row["query"], row["rank"]): row["day"] for row in hits}
            expected = [row for row in expected if row[4] // 40 == days[row[:2]]]
        assert found.column_names == [*NAMING, "offset", "time", "value"]
        assert naive.rows(found) == expected != []


@pytest.mark.parametrize("place", ["file", "days"])
def test_after_appending_and_deleting_on_both_engines(build, tmp_path, engine, place):
    table, signals = naive.fleet(channels=XYZ)
    early = naive.stored(table.filter(pc.field("time") < 200), tmp_path / "lake", place)
    index = build(early, window=12, channels=list(XYZ), shard_size=150, engine=engine)
    for first in (200, 205, 260):
        stop = {200: 205, 205: 260, 260: 300}[first]
        more = table.filter((pc.field("time") >= first) & (pc.field("time") < stop))
        index.append(more.append_column("day", pc.divide(more["time"], 40)) if place == "days" else more)
    index.delete("id = 1")
    query = signals[2][1][195:207].T
    hits = index.knn(query, 60)
    assert naive.rows(hits.context(70, 70)) == naive.context(hits, signals, 12, 70, 70)
    naive.assert_forecast(hits.forecast(20), naive.forecast(hits, signals, [query], 20, channels=range(3)))
    np.testing.assert_allclose(hits.measures()["std_y"], hits.series()[:, 1].std(axis=1))


@pytest.mark.parametrize("place", ["arrays", "days"])
def test_several_nodes_on_a_disk_and_in_a_bucket(root, tmp_path_factory, monkeypatch, place):
    monkeypatch.setattr(LocalEngine, "pool", lambda _, factory: Nodes(factory, 3))
    table, signals = naive.fleet(sensors=5)
    data = np.stack([values[:, 0] for _, values in signals.values()])
    if place == "days":
        data = naive.stored(table, tmp_path_factory.mktemp("lake"), place)
    with distindex.build(data, f"{root}/index", window=10, shard_size=200, engine="local") as index:
        hits = index.knn(walks(2, 10), 40)
        rows = [{"start_time": row["start"]} | row for row in hits]
        found = naive.rows(hits.context(50, 50).drop_columns("time"))
        assert found == [(*row[:4], row[5]) for row in naive.context(rows, signals, 10, 50, 50)]
        naive.assert_forecast(hits.forecast(50), naive.forecast(rows, signals, walks(2, 10), 50))


def test_a_signal_that_was_deleted_and_begun_again_has_none_of_its_old_points(build):
    table, signals = naive.fleet(100)
    index = build(table.filter(pc.field("time") < 50), window=8)
    index.delete("id = 1")
    index.append(table.filter(pc.field("time") >= 50))
    found = index.knn(signals[1][1][52:60, 0], 1).context(before=30)
    assert found["time"].to_pylist() == list(range(50, 60))


@pytest.mark.parametrize("options", [{}, {"window": 40}], ids=["whole series", "windows"])
def test_without_times_or_anything_around(build, options):
    series = (walks(50, 40) * 10).astype(np.int16)
    hits = build(series, shard_size=20, **options).knn(series[:2], 4)
    found = hits.context(before=3, after=3)
    assert found["value"].type == pa.int16()
    assert naive.rows(found) == [
        (row["query"], row["rank"], row["id"], at, None, series[row["id"], at])
        for row in hits
        for at in range(40)
    ]


def test_a_channel_keeps_its_values_whatever_its_name(build):
    cube = walks(30, 16).reshape(10, 3, 16)
    hits = build(cube, channels=["offset", "offset_data", "<b>"]).knn(cube[4], 1)
    found = hits.context()
    assert found.column_names[5:] == ["offset_data_data", "offset_data", "<b>"]
    np.testing.assert_array_equal(found.columns[5:], cube[4])


@pytest.mark.parametrize("holes", [False, True], ids=["whole", "missing"])
@pytest.mark.parametrize("normalize", [True, False, "mean"])
def test_measures_are_over_the_points_that_the_query_has(build, normalize, holes):
    series = walks(60, 24) * np.arange(60)[:, None] + 1e6
    queries = np.stack([walks(1, 24, seed=1)[0], np.full(24, 0.1)])
    queries[0, 5:9] = np.nan if holes else 0
    hits = build(series, shard_size=25).knn(
        queries, 60, normalize=normalize, missing="ignore" if holes else None
    )
    found = hits.measures()
    assert found.column_names == [*NAMING, "mean", "std", "correlation"]
    assert found.select(NAMING) == hits.to_arrow().select(NAMING)
    for row in found.to_pylist():
        known = ~np.isnan(queries[row["query"]])
        own = series[row["id"], known]
        is_flat = row["id"] == 0 or row["query"] == 1
        correlation = None if is_flat else pytest.approx(np.corrcoef(own, queries[0, known])[0, 1])
        assert (row["mean"], row["std"]) == pytest.approx((own.mean(), own.std()), rel=1e-12)
        assert row["correlation"] == correlation


@pytest.mark.parametrize("seed", range(8))
def test_the_correlation_gives_the_distance_at_any_magnitude(build, seed):
    series = extreme_collection(np.random.default_rng(seed), 30, 20)
    hits = build(series).knn(walks(1, 20), 30)
    found = hits.measures()
    correlation = np.nan_to_num(found["correlation"].to_numpy(), nan=0.5)  # a constant is all zeros
    np.testing.assert_allclose(40 * (1 - correlation), hits.distances**2, atol=1e-9)
    assert found["correlation"].null_count == np.count_nonzero(np.ptp(series, axis=1) == 0)


@pytest.mark.parametrize("warp", [None, 3])
def test_each_compared_channel_has_its_measures(build, warp):
    cube = walks(120, 16).reshape(40, 3, 16)
    hits = build(cube, channels=list(XYZ)).knn(cube[:2, [2, 0]] + 1, 5, channels={"z": 4, "x": 1}, warp=warp)
    found = hits.measures()
    kinds = ("mean", "std", "correlation", "distance")
    assert found.column_names == [*NAMING, *(f"{kind}_{name}" for name in "zx" for kind in kinds)]
    np.testing.assert_allclose(found["mean_z"], cube[hits.ids, 2].mean(axis=1))
    np.testing.assert_allclose(np.hypot(found["distance_z"], found["distance_x"]), hits.distances, atol=1e-12)
    if not warp:
        squares = 4 * 32 * (1 - found["correlation_z"].to_numpy())
        np.testing.assert_allclose(found["distance_z"].to_numpy() ** 2, squares, atol=1e-9)
    assert hits.context().column_names[5:] == list(XYZ)


def test_no_matches_give_the_same_columns(build):
    table, signals = naive.fleet(60, XYZ)
    index = build(table, window=8, channels=list(XYZ))
    query = signals[0][1][:8].T
    some, none = index.knn(query, 2), index.within(query**2, 0)
    for call in (lambda hits: hits.measures(), lambda hits: hits.context(2, 2)):
        assert call(none) == call(some)[:0]
    assert none.forecast(2).schema == some.forecast(2).schema
    assert none.forecast(2)["matches"].to_pylist() == [0] * 6


@pytest.mark.parametrize("place", ["arrays", "days"])
def test_the_calls_do_not_grow_with_the_matches(build, tmp_path, engine, place):
    table, signals = naive.fleet(600, sensors=8)
    data = np.stack([values[:, 0] for _, values in signals.values()])
    if place == "days":
        data = naive.stored(table, tmp_path / "lake", place)
    index = build(data, window=16, shard_size=400, engine=engine)
    assert index.info()["shards"] > 8
    ask = Coordinator.ask
    calls = []

    def counting(self, function, given, *more):
        calls.extend(given := list(given))
        return ask(self, function, given, *more)

    def count(k):
        hits = index.similar(0, k, start=20 if place == "arrays" else "20.0")
        works = [
            hits.measures,
            lambda: hits.context(100, 100),
            lambda: hits.forecast(100),
            lambda: hits.plot(most=30, before=100, after=100),
            lambda: hits.plot(most=30, view="timeline", after=100),
            lambda: index.get(list(range(min(k, 8)))),
        ]
        counts = []
        for work in works:
            calls.clear()
            with patch.object(Coordinator, "ask", counting):
                work()
            counts.append(len(calls))
        return counts

    few, many = count(1), count(500)
    assert few == many
    assert 1 <= min(many) <= max(many) <= 5


def test_spans_of_time_on_real_data(build, shared_data):
    index = build(shared_data / "signals" / "machine_temperature.csv", window="4h", duplicates="first")
    hits = index.similar(index.signals()["id"][0].as_py(), 3, start="2013-12-16 14:00")
    found = hits.context("1h", timedelta(hours=2))
    assert found == hits.context(12, 24)
    for row in hits:
        times = found.filter(pc.field("rank") == row["rank"])["time"].to_pylist()
        assert times == [row["start_time"] + timedelta(minutes=5 * n) for n in range(-12, 72)]
    assert hits.forecast("30min")["step"].to_pylist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    "folder",
    ["format1/index-windows", "format2/index-across", "format2/index-continued", "release-0.2/indexes/days"],
)
def test_released_indexes(tmp_path, folder):
    with distindex.open(
        shutil.copytree(FIXTURES.parent / folder, tmp_path / "index"), engine="local"
    ) as index:
        hits = index.knn(walks(1, 5), 4)
        found = hits.context(10**6, 10**6)
        for row, window in zip(hits, hits.series(), strict=True):
            own = found.filter(pc.field("rank") == row["rank"])
            signal = index.get(row["id"])
            np.testing.assert_array_equal(own["value"], signal[~np.isnan(signal)])
            np.testing.assert_array_equal(own.filter(pc.field("offset") >= 0)["value"][:5], window)
        assert hits.forecast(1)["matches"][0].as_py() > 0


def test_bad_input_is_named(build):
    signal = walks(1, 6000)[0]
    hits = build(signal, window=8).knn(signal[:8], 5000, exclusion=0)
    whole = build(walks(5, 8)).knn(signal[:8])
    for call, error, message in [
        (lambda: hits.context(before=-1), InputError, "before must be a whole number of at least 0"),
        (lambda: hits.context(after=1.5), InputError, "after must be a whole number"),
        (lambda: hits.context(after="1h"), InputError, "this index has no times"),
        (lambda: hits.context(6000, 6000), LimitError, "30,000,000 points in all"),
        (lambda: hits.forecast(0), InputError, "horizon must be a whole number of at least 1"),
        (lambda: hits.forecast(10**40), LimitError, "the forecast would have"),
        (lambda: hits.plot(view="alignment", after=3), InputError, "leave out before and after"),
        (lambda: whole.forecast(3), InputError, "this index has whole series"),
        (lambda: pickle.loads(pickle.dumps(hits)).context("1h"), InputError, "pickled"),
    ]:
        with pytest.raises(error, match=message):
            call()
