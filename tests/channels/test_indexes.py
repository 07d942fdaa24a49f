"""Indexes with channels, from their sources to their answers."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distindex
from distindex import InputError, LimitError
from distindex.index.ingest import shuffling
from distindex.tables import read_table
from tests import naive
from tests.channels.samples import CUBE, IDS, NAMES, lists, readings, ts_text
from tests.signals.lakes import assert_matches, ragged_readings, signals_of, write
from tests.signals.test_across import SPAN, cut_at_random, random_options
from tests.tables.writing import put


def walks(count, length=24, seed=0):
    return naive.walks(3 * count, length, seed).reshape(count, 3, length)


@pytest.mark.parametrize("normalize", [True, False])
def test_answers_stay_exact_through_a_refresh(build, tmp_path, normalize):
    series, queries = walks(600), walks(3, seed=1)
    series[::7, 1] = 4.0
    queries[0, 1] = -1.0
    put(tmp_path / "lake", "day=0/a.parquet", lists(series[:400], id=range(400)))
    index = build(tmp_path / "lake", channels=NAMES, normalize=normalize, shard_size=250, leaf_size=32)
    naive.assert_knn(index.knn(queries, 5), series[:400], queries, 5, normalize)
    later = lists(series[400:], id=range(400, 600))
    put(tmp_path / "lake", "day=1/a.parquet", later.select(["z", "y", "id", "x"]))
    assert index.refresh().built == 1
    for warp in (0, 3):
        naive.assert_knn(index.knn(queries, 5, warp=warp), series, queries, 5, normalize, warp=warp)
    true = naive.distances(series, queries[1], normalize)
    radius = np.sort(true)[40] + 1e-9
    assert sorted(index.within(queries[1], radius).ids) == np.flatnonzero(true <= radius).tolist()
    assert index.count(queries[1], radius, exact=True).estimate == 41
    assert index.similar(5, 3).ids == np.argsort(naive.distances(series, series[5], normalize))[1:4].tolist()
    np.testing.assert_array_equal(index.get([5, 500]), series[[5, 500]])
    assert index.get([]).shape == (0, 3, 24)
    assert index.verify().ok
    with distindex.open(index.uri, engine="local") as again:
        assert (again.channels, again.length, again.info()["channels"]) == (tuple(NAMES), 24, NAMES)


def test_a_shuffled_long_table_is_dealt_out_whole(build, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffling, "INLINE_READINGS", 0)
    series = walks(90)
    frame = readings(series, range(90))
    frame.loc[(frame.id == 89) & (frame.step == 3), "y"] = None
    put(tmp_path / "lake", "a.parquet", frame)
    index = build(tmp_path / "lake", channels=NAMES, shard_size=20, on_bad="skip")
    assert (index.skipped, index.info()["shards"]) == (1, 5)
    naive.assert_knn(index.knn(series[87:], 4), series[:89], series[87:], 4)


def with_a_second_channel(rng, table):
    """It has holes and a long silence of its own, and one sensor may lack it."""
    null = rng.random(len(table)) < 0.01
    dead = rng.integers(len(table))
    null[dead : dead + rng.integers(200)] = True
    return table.append_column("other", pa.array(rng.standard_normal(len(table)).cumsum(), mask=null))


def check_signals(index, table, options, rng):
    first = signals_of(table, **options)
    second = signals_of(table.drop_columns("value").rename_columns(["id", "time", "value"]), **options)
    signals = {name: np.column_stack([first[name][1], second[name][1]]) for name in first}
    for name, values in signals.items():
        np.testing.assert_allclose(index.get(name), values.T, atol=1e-12)
    for length in (9 if options["window"] == "any" else options["window"], 31):
        query = rng.standard_normal((2, length)).cumsum(axis=1)
        true = []
        for name, values in signals.items():
            times = first[name][0]
            for distance, _, start in naive.window_matches(
                [values], query, options["normalize"], options["stride"]
            ):
                if np.diff(times[start : start + length]).max() <= (options["max_gap"] or SPAN):
                    true.append((distance, name, start, times[start].item()))
        true.sort()
        assert_matches(index.within(query, 1e9), true)
        found = index.knn(query, 6)
        assert_matches(found, best := naive.excluding(true, length // 4, 6))
        windows = [signals[name][start : start + length].T for _, name, start, _ in best]
        np.testing.assert_allclose(found.series(), np.reshape(windows, (-1, 2, length)), atol=1e-12)
    assert index.verify().ok


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 16))]
)
def test_signals_in_any_cutting_and_after_a_refresh(build, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(shuffling, "INLINE_READINGS", seed % 2 << 20)
    rng = np.random.default_rng(seed)
    options = random_options(rng) | ({"fill": "linear", "shard_size": 30} if seed % 3 == 0 else {})
    table = with_a_second_channel(
        rng, ragged_readings(rng, span=SPAN, repeats=options["duplicates"] != "error")
    )
    _, paths = cut_at_random(rng, table, tmp_path / "lake", hive=True)

    def whole():
        return pa.concat_tables(rows for day in sorted(paths) for rows in paths[day].values())

    index = build(tmp_path / "lake", channels=["value", "other"], **options)
    check_signals(index, whole(), options, rng)
    files = paths[rng.choice(list(paths))]
    for path, rows in files.items():
        files[path] = rows.filter(rng.random(len(rows)) < 0.9)
        write(path, files[path])
    index.refresh()
    check_signals(index, whole(), options, rng)


def test_a_matrix_is_one_signal(build):
    signal = walks(1, 300)[0]
    signal[2, 100] = np.nan
    for index in (
        build(signal, channels=True, window=20),
        build(signal.T, channels=True, layout="long", window=20),
    ):
        assert (len(index), index.channels) == (281 - 20, ("0", "1", "2"))
        assert index.knn(signal[:, 40:60], 1).to_arrow()["start"].to_pylist() == [40]
        np.testing.assert_array_equal(index.get(0, start=7), signal[:, 7:27])
    with pytest.raises(InputError, match="300 channels of 3 points"):
        build(signal.T, channels=True, window=20)
    with pytest.raises(LimitError, match="3 channels of 30,000 points"):
        build(signal, channels=True, window=30_000)


def test_a_rebuild_keeps_or_changes_the_channels(build, tmp_path):
    index = build(put(tmp_path, "a.parquet", readings()), channels=NAMES)
    for changes, expected in [
        ({"fill": 0.0}, CUBE[0]),
        ({"channels": ["z", "x"]}, CUBE[0, [2, 0]]),
        ({"values": "y"}, CUBE[0, 1]),
        ({"channels": True}, CUBE[0]),
    ]:
        index.rebuild(**changes)
        np.testing.assert_array_equal(index.get("a"), expected)
    index = build(put(tmp_path, "a.npy", CUBE), channels=True)
    index.rebuild(channels=NAMES)
    index.rebuild(fill=0.0)
    assert index.channels == tuple(NAMES)


def test_a_ts_file_needs_no_option(build, tmp_path):
    path = put(tmp_path, "a.ts", ts_text())
    assert build(path).channels == ("values_0", "values_1", "values_2")
    assert build(path, values="values_1").channels == ()


def test_a_batch_reads_channels_by_name(build, tmp_path):
    index = build(lists(id=IDS), channels=NAMES)
    for name, queries in {"lists": lists(id=IDS).select(["y", "z", "x", "id"]), "long": readings()}.items():
        path = put(tmp_path, f"{name}.parquet", queries)
        done = distindex.batch_knn(index.uri, path, tmp_path / name, k=1, part_size=2, engine="local")
        hits = pq.read_table(tmp_path / name).to_pydict()
        assert (done.written, sorted(hits["id"]), max(hits["distance"])) == (3, IDS, 0)
        assert hits["query_id"] == hits["id"]


def test_the_command_line(cli, tmp_path):
    readings().to_csv(tmp_path / "a.csv", index=False)
    for number, given in enumerate(("x,y,z", "true")):
        built = cli(
            "build", tmp_path / "a.csv", tmp_path / str(number), "--channels", given, "--format", "json"
        )
        assert json.loads(built.stdout)["channels"] == NAMES
    for asking in ([tmp_path / "a.csv"], ["--id", "c"]):
        found = cli("knn", tmp_path / "0", *asking, "-k", 1, "--format", "json", "--plot", tmp_path / "a.png")
        assert {row["distance"] for row in json.loads(found.stdout)} == {0}


@pytest.mark.parametrize(
    ("normalize", "warp", "accuracy"),
    [(True, 0, 0.725), (False, 0, 0.6), (True, 1.0, 0.975), (False, 1.0, 0.975)],
)
def test_basic_motions(build, shared_data, normalize, warp, accuracy):
    train, test = (shared_data / "ucr" / f"BasicMotions_{part}.ts" for part in ("TRAIN", "TEST"))
    found = build(train, normalize=normalize).knn(test, 1, warp=warp).to_arrow()["label"]
    assert np.mean(found.to_numpy() == read_table(test)["label"].to_numpy()) == accuracy
