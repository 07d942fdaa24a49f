"""`across`, a window as a span or as "any", and fetching from signals that run across partitions."""

import json
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex import AmbiguousIdError, InputError, LimitError
from distindex.store.objects import Store
from tests import naive
from tests.signals.lakes import assert_matches, day_of, signals_of, true_matches, write, write_day


@pytest.fixture
def lake(tmp_path):
    for day in range(3):
        write_day(tmp_path / "lake", day)
    return tmp_path / "lake"


SIGNALS = signals_of(pa.concat_tables(map(day_of, range(3))))


@pytest.mark.parametrize(
    ("folders", "across"),
    [
        ("site={site}/day={day}", ["day"]),
        ("day={day}/site={site}", ["day"]),
        ("site={site}/month={month}/day={date}", ["month", "day"]),
    ],
)
def test_auto_takes_the_columns_that_only_cut_time(build, tmp_path, folders, across):
    for day in range(4):
        for seed, site in enumerate("ab"):
            folder = folders.format(site=site, day=day, month=day // 2, date=day % 2)
            write(tmp_path / "sites" / folder / "0.parquet", day_of(day, seed=seed))
    index = build(tmp_path / "sites", window=30)
    assert (index.info()["across"], index.info()["series"], len(index)) == (across, 6, 6 * (96 - 29))
    with pytest.raises(AmbiguousIdError, match="narrow it"):
        index.get(1)
    expected = signals_of(pa.concat_tables(day_of(day, seed=1) for day in range(4)))[1][1]
    np.testing.assert_array_equal(index.get(1, where="site = b"), expected)


def test_auto_is_decided_again_as_the_lake_grows(build, tmp_path, caplog):
    write(tmp_path / "sites" / "site=a" / "day=0" / "0.parquet", day_of(0))
    index = build(tmp_path / "sites", window=10)
    write(tmp_path / "sites" / "site=a" / "day=1" / "0.parquet", day_of(1))
    write(tmp_path / "sites" / "site=b" / "day=0" / "0.parquet", day_of(0, seed=1))
    index.refresh()
    assert (index.info()["across"], len(index)) == (["day"], 3 * 39 + 3 * 15)
    assert not caplog.text


def test_a_second_site_leaves_the_first_as_it_is(build, tmp_path):
    write(tmp_path / "sites" / "site=a" / "0.parquet", day_of(0))
    index = build(tmp_path / "sites", window=10)
    write(tmp_path / "sites" / "site=b" / "0.parquet", day_of(0, seed=1))
    assert (index.refresh().reused, index.info()["series"], index.info()["across"]) == (1, 6, [])


@pytest.mark.parametrize(
    ("ids", "kind", "step"),
    [
        (pa.array(["a", "b/c", "é"]), pa.timestamp("ms", "Europe/Oslo"), 1000),
        (pa.array([0.5, 1.5, -1.0], pa.float32()), pa.float64(), 0.1),
        (pa.array([b"x" * 16, b"y" * 16, b"z" * 16], pa.binary(16)).cast(pa.uuid()), pa.date32(), 1),
        (pa.array([1, 2, 2**64 - 1], pa.uint64()), pa.duration("s"), 7),
    ],
)
def test_other_types_of_id_and_time(build, tmp_path, ids, kind, step):
    for day in range(3):
        table = day_of(day).take(np.random.default_rng(day).permutation(72))
        times = (table["time"].to_numpy() - 30) * step
        times = pa.array(times.astype(np.int32) if kind == pa.date32() else times).cast(kind)
        columns = {"id": ids.take(table["id"].combine_chunks()), "time": times, "value": table["value"]}
        write_day(tmp_path / "typed", day, pa.table(columns))
    options = {"resample": step, "max_gap": step} if kind == pa.float64() else {}
    index = build(tmp_path / "typed", window=10, shard_size=30, values="value", time="time", **options)
    query = np.sin(np.arange(30))
    expected = naive.excluding(true_matches(SIGNALS, query), 7, 9)
    found = index.knn(query, 9)
    np.testing.assert_allclose(found.distances, [distance for distance, *_ in expected])
    names = [str(name) if ids.type == pa.uuid() else name for name in ids.to_pylist()]
    assert found.ids == [names[number] for _, number, *_ in expected]
    assert index.verify().ok


def test_none_keeps_each_partition_to_itself(build, lake):
    index = build(lake, window=10, across=[])
    assert (len(index), index.info()["series"]) == (9 * 15, 9)
    assert not len(index.knn(np.arange(25.0)))


def test_partitions_whose_times_overlap(build, lake, caplog):
    write_day(lake, 3, pa.concat_tables([day_of(3), pa.table({"id": [7], "time": [70], "value": [0.0]})]))
    assert build(lake, window=10).info()["across"] == []
    assert "the times of day=2 and day=3 overlap" in caplog.text
    index = build(lake, window=10, across=["day"])  # no one id's do
    assert len(index) == 3 * (96 - 9)
    write(lake / "day=3" / "late.parquet", pa.table({"id": [1], "time": [60], "value": [0.0]}))
    with pytest.raises(
        InputError, match=r"id 1 go on until 71 in day=2/part.parquet, and begin at 60 in day=3"
    ):
        index.refresh()


@pytest.mark.parametrize("duplicates", ["first", "last", "mean"])
def test_a_reading_at_midnight_may_be_in_both_days(build, tmp_path, duplicates):
    days = [pa.concat_tables([day_of(day), day_of(day + 1, seed=1)[:3]]) for day in range(3)]
    for day, table in enumerate(days):
        write_day(tmp_path / "both", day, table)
    with pytest.raises(InputError, match=r"24 is repeated for id 0, in row 72 of day=0.* row 0 of day=1"):
        build(tmp_path / "both", window=10, across="day", shard_size=72)
    index = build(tmp_path / "both", window=10, across="day", duplicates=duplicates, shard_size=72)
    query = np.sin(np.arange(30))
    signals = signals_of(pa.concat_tables(days), duplicates)
    assert_matches(index.within(query, 1e9), true_matches(signals, query))


def test_with_no_ids_a_signal_runs_from_file_to_file(build, tmp_path):
    days = [day_of(day, sensors=[0]) for day in range(3)]
    for day, table in enumerate(days):
        write_day(tmp_path / "one", day, table.drop_columns("id"))
    values = pa.concat_tables(days)["value"].to_numpy()
    index = build(tmp_path / "one", window=30, values="value", time="time")
    (hit,) = index.knn(values[40:70], 1).to_arrow().to_pylist()
    assert (len(index), hit["id"], hit["start"]) == (43, "day=1/part.parquet", 16)
    np.testing.assert_array_equal(index.get(hit["id"], start=16), values[40:70])


def test_each_column_may_be_a_signal(build, tmp_path):
    for day in range(3):
        rows = slice(24 * day, 24 * day + 24)
        columns = {f"s{name}": values[rows] for name, (_, values) in SIGNALS.items()}
        write_day(tmp_path / "columns", day, pa.table({"time": np.arange(72)[rows], **columns}))
    index = build(tmp_path / "columns", layout="columns", window=30, shard_size=40)
    query = np.sin(np.arange(30))
    assert_matches(index.within(query, 1e9), true_matches({f"s{n}": s for n, s in SIGNALS.items()}, query))


def test_a_kept_column_must_be_constant_through_a_partition_but_not_beyond(build, tmp_path):
    for hive in (True, False):
        for day in range(2):
            write_day(tmp_path / str(hive), day, day_of(day).append_column("unit", [[f"u{day}"] * 72]), hive)
    index = build(tmp_path / "True", window=30, values="value", columns=["unit"])
    assert set(index.within(np.arange(30.0), 1e9).to_arrow()["unit"].to_pylist()) == {"u0"}
    with pytest.raises(InputError, match=r"'u0' in row 0 of 0.parquet and 'u1' in row 0 of 1.parquet"):
        build(tmp_path / "False", window=30, values="value", columns=["unit"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 5, "across": ["week"]}, "'week', which is not a partition column; those are 'day'"),
        ({"window": 5, "across": 3}, "across must be 'auto' or a list"),
        ({"across": ["day"]}, "across applies only to the windows"),
        ({"window": "1d"}, "holds plain numbers; give a number of points"),
        ({"window": "1d", "time": ""}, "a span of time needs a table with a time column"),
        ({"window": "0"}, "window must be a whole number of at least 1"),
    ],
)
def test_options_that_do_not_fit(build, lake, options, message):
    with pytest.raises(InputError, match=message):
        build(lake, **{"values": "value", "time": "time"} | options)


def test_a_query_beyond_the_limit_is_refused(build, lake):
    with pytest.raises(LimitError, match="65,536"):
        build(lake, window=10).knn(np.arange(65_537.0))


def test_get_and_plot_go_across_partitions(build, lake):
    index, values = build(lake, window=30, shard_size=72), SIGNALS[1][1]
    np.testing.assert_array_equal(index.get(1, where="day = 1"), values[24:48])
    np.testing.assert_array_equal(index.get(1, where="day >= 1"), values[24:])
    np.testing.assert_array_equal(index.get([1, 2], where="day = 0", start=20)[0], values[20:50])
    with pytest.raises(AmbiguousIdError, match=r"3 partitions, and start counts from one.*'day', '=', 0"):
        index.get(1, start=20)
    with pytest.raises(AmbiguousIdError):
        index.get(1, where="day != 1")
    with pytest.raises(InputError, match="48 points, so no window starts at 19"):
        index.get(1, where="day = 1", start=19)
    lines = index.knn(values[5:70], 1).plot().axes[0].lines
    assert len(lines) == 2
    for line in lines:
        np.testing.assert_allclose(line.get_ydata(), naive.znormalise(values[5:70])[0])


def test_a_filter_on_time_skips_the_other_days(build, lake):
    index = build(lake, window=10, shard_size=72)
    found = index.knn(np.arange(10.0), where="start_time >= 24 and start_time < 48")
    assert (found.stats.shards_searched, set(found.to_arrow()["day"].to_pylist())) == (1, {1})


def timed(minutes, unit="us", name="a"):
    times = (np.datetime64("2026-01-01", "s") + np.array(minutes) * 60).astype(f"M8[{unit}]")
    return pa.table({"id": [name] * len(times), "time": times, "value": naive.walks(1, len(times))[0]})


@pytest.mark.parametrize(
    ("window", "unit"),
    [("1d", "us"), ("24h", "ns"), (timedelta(days=1), "s"), (np.timedelta64(1, "D"), "ms")],
)
def test_a_window_may_be_a_span(build, window, unit):
    minutes = np.random.default_rng(0).permutation(np.delete(np.arange(0, 3000, 30), [1, 50]))
    assert build(timed(minutes, unit), window=window).length == 48


def test_a_span_counts_the_steps_of_a_grid(build):
    assert build(timed([0, 7, 31, 64, 100, 130]), window="1h", resample="30min").length == 2


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (timed(range(0, 700, 7)), "'1h' is not a whole number of the times' step, 420 s"),
        (timed([*range(0, 200, 5), 203]), "in row 40 comes 480 s after the one before"),
        (
            pa.concat_tables([timed(range(0, 200, 5)), timed(range(0, 200, 10), name="b")]),
            "row 41 comes 600 s",
        ),
        (timed([5]), "no step"),
    ],
)
def test_a_span_needs_one_step(build, table, message):
    with pytest.raises(InputError, match=message):
        build(table, window="1h", values="value")


def test_later_readings_are_held_to_the_step_also_after_a_rebuild(build, tmp_path):
    write_day(tmp_path / "timed", 0, timed(range(0, 200, 5)))
    index = build(tmp_path / "timed", window="1h")
    index.rebuild(stride=2)
    write_day(tmp_path / "timed", 1, timed(range(200, 300)))
    with pytest.raises(InputError, match=r"row 1 of day=1/part.parquet comes 60 s after"):
        index.refresh()


def test_any_stores_little_more_than_the_signals(build, tmp_path):
    for day in range(4):
        write_day(tmp_path / "wide", day, day_of(day, range(50), points=288))
    index = build(tmp_path / "wide", window="any", shard_size=50 * 288)
    assert (len(index), index.info()["length"], index.info()["shards"]) == (4 * 50 * 288, "any", 4)
    assert sum(info.size for info in Store(index.uri).list()) <= 1.2 * 16 * len(index)
    assert "57,600 points of signals" in repr(index)


def test_any_takes_a_bare_signal_and_can_be_given_trees_later(build, tmp_path):
    signal = naive.walks(1, 5000)[0].astype(np.float32)
    np.save(tmp_path / "signal.npy", signal)
    index = build(tmp_path / "signal.npy", window="any", shard_size=2000)
    assert index.verify().bytes <= signal.nbytes + 2.5 * len(signal)
    for length in (1, 50):
        query = naive.walks(1, length, seed=1)[0]
        expected = naive.excluding(naive.window_matches([signal], query), length // 4, 5)
        assert index.knn(query, 5).to_arrow()["start"].to_pylist() == [start for *_, start in expected]
    (name,) = index.knn(query, 1).ids
    np.testing.assert_array_equal(index.get(name, start=4000), signal[4000:])
    np.testing.assert_array_equal(index.get(name, start=4000, length=7), signal[4000:4007])
    index.rebuild(window=50)
    assert (len(index), index.info()["shards"]) == (4951, 1)


def test_the_command_line(cli, lake, tmp_path):
    for name, options, windows in (
        ("a", ["--window", "30"], 129),
        ("b", ["--window", 10, "--across", ""], 135),
    ):
        built = cli("build", lake, tmp_path / name, *options, "--format", "json")
        assert json.loads(built.stdout)["windows"] == windows
    assert cli("build", lake, tmp_path / "any", "--window", "any").exit_code == 0
    np.save(tmp_path / "query.npy", SIGNALS[2][1][20:60])
    (hit,) = json.loads(
        cli("knn", tmp_path / "any", tmp_path / "query.npy", "-k", 1, "--format", "json").stdout
    )
    assert (hit["id"], hit["day"], hit["start"]) == (2, 0, 20)
    with distindex.open(tmp_path / "any", engine="local") as index:
        assert index.info()["points"] == 216
