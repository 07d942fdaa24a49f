"""Subsequence search, against a brute force over every window."""

from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from tests import naive
from tests.index.conftest import list_column, write_parquet


def matches(found):
    table = found.to_arrow()
    return list(zip(*(table[name].to_pylist() for name in ("distance", "id", "start")), strict=True))


def random_signals(rng):
    signals = [naive.random_collection(rng, 1, size)[0].astype(np.float64) for size in (1500, 9, 700, 40)]
    signals[0][300:380], signals[0][900], signals[2][100:200] = signals[0][299], np.nan, signals[0][500:600]
    return signals


def check_everything(index, signals, query, rng, normalize=True, stride=1):
    true = naive.window_matches(signals, query, normalize, stride)
    for exclusion, k in ((0, 10), (None, 6), (int(rng.integers(1, 300)), 12)):
        expected = naive.excluding(true, len(query) // 4 if exclusion is None else exclusion, k)
        assert matches(index.knn(query, k, exclusion=exclusion)) == expected
    assert matches(index.knn(query, 3, where="id = 2")) == naive.excluding(
        [m for m in true if m[1] == 2], len(query) // 4, 3
    )
    radius = true[len(true) // 20][0]
    inside = [match for match in true if match[0] <= radius * (1 + 1e-13)]
    assert matches(index.within(query, radius)) == inside
    assert matches(index.within(query, radius, exclusion=5)) == naive.excluding(inside, 5)
    assert index.count(query, radius).lower <= len(inside) <= index.count(query, radius).upper
    assert index.count(query, radius, exact=True).estimate == len(inside)
    for method in ("tree", "codes", "exact"):
        found = index.histogram(query, 12, method=method, where="id != 2")
        counts = np.histogram([match[0] for match in true if match[1] != 2], found.edges)[0]
        assert ((found.lower <= counts) & (counts <= found.upper)).all()
        assert counts.sum() == found.total
        assert found.exact or method != "exact"


@pytest.mark.parametrize("seed", range(16))
def test_random_signals_at_the_windows_length_and_others(build, seed):
    rng = np.random.default_rng(seed)
    signals, window = random_signals(rng), int(rng.choice([12, 50, 100]))
    options = {"normalize": bool(seed % 2), "stride": int(rng.choice([1, 1, 3]))}
    index = build(
        pa.table({"values": list_column(signals)}),
        window=window,
        shard_size=int(rng.choice([300, 5000])),
        leaf_size=40,
        **options,
    )
    assert len(index) == len(naive.window_matches(signals, np.ones(window), stride=options["stride"]))
    for length in (window, window, 7, 2 * window):
        query = signals[0][510 : 510 + length] * (1 + rng.choice([0, 1e-3]) * rng.standard_normal(length))
        check_everything(index, signals, query, rng, **options)


def test_on_both_engines_and_stores(engine, root):
    rng, signals = np.random.default_rng(0), list(naive.walks(3, 1200))
    write_parquet(f"{root}/data/part.parquet", pa.table({"id": [0, 1, 2], "values": list_column(signals)}))
    with distindex.build(f"{root}/data", f"{root}/index", window=32, shard_size=700, engine=engine) as index:
        check_everything(index, signals, index.get(1, start=690), rng)
        check_everything(index, signals, signals[2][:80], rng)


def test_a_batch_equals_its_queries_one_by_one(build):
    index, queries = build(naive.walks(2, 4000), window=64, shard_size=1500), naive.walks(20, 64, seed=1)
    assert matches(index.knn(queries, 15)) == [m for query in queries for m in matches(index.knn(query, 15))]


def test_noise_which_the_stages_cannot_prune_is_still_exact_and_cheap(build):
    signal = np.random.default_rng(0).standard_normal(30_000)
    found = build(signal, window=256).knn(signal[:256][::-1], 5, exclusion=0)
    assert matches(found) == naive.window_matches([signal], signal[:256][::-1])[:5]
    assert found.stats.series_read < 100


def test_what_is_left_out_is_counted_and_hits_have_times(build, caplog):
    times = [datetime(2026, 1, 1) + timedelta(minutes=i + 600 * (i >= 100)) for i in range(200)]
    values = naive.walks(1, 200)[0]
    values[150] = np.nan
    rows = {"id": ["a"] * 200 + ["b"] * 5, "time": times + times[:5], "value": [*values, *values[:5]]}
    table = pa.table(rows).take(np.random.default_rng(0).permutation(205))
    index = build(table, values="value", time="time", window=10, max_gap="5min")
    counts = {
        "windows with a missing value": 10,
        "windows across a gap": 9,
        "series shorter than the window": 1,
    }
    assert (len(index), index.info()["left_out"]) == (172, counts)
    assert "9 windows across a gap" in caplog.text
    (hit,) = index.knn(values[120:130], 1).to_arrow().to_pylist()
    assert (hit["id"], hit["start"], hit["start_time"]) == ("a", 120, times[120])
    assert index.knn(values[:4], 2, exclusion=0).ids == ["a", "b"]
    assert matches(index.knn(values[95:105], 1))[0][0] > 0
    np.testing.assert_array_equal(index.get("a"), values)
    with pytest.raises(distindex.InputError, match="200 points, so no window starts at 195"):
        index.get("a", start=195)


def test_a_shorter_query_finds_signals_that_have_no_window(build, tmp_path):
    signals = [naive.walks(1, 500)[0], naive.walks(1, 20, seed=1)[0]]
    for number, signal in enumerate(signals):
        write_parquet(
            tmp_path / "data" / f"day={number}" / "part.parquet",
            pa.table({"id": [number], "values": [signal]}),
        )
    index = build(tmp_path / "data", window=50, shard_size=20)
    assert matches(index.knn(signals[1][3:], 1)) == [(0.0, 1, 3)]
    assert index.knn(signals[0][:50], 1).ids == [0]


def test_the_index_stays_under_128_bytes_a_window(build):
    table = pa.table({"time": np.arange(100_000), "value": naive.walks(1, 100_000)[0]})
    index = build(table, values="value", time="time", window=256)
    assert index.info()["bytes"] <= 128 * len(index)


@pytest.mark.slow
def test_normalising_stays_accurate_along_ten_million_points(build):
    signal = naive.walks(1, 10_000_000)[0] + 1e9
    signal[5_000_000:5_100_000], signal[9_990_000:9_995_000] = 1e9, 1e9 + 0.1
    index = build(signal, window=64)
    for length in (64, 50):
        query = signal[9_994_980 : 9_994_980 + length] + 0.01 * np.sin(np.arange(length))
        blocks = [(at, signal[at : at + 100_000 + length - 1]) for at in range(0, len(signal), 100_000)]
        true = np.concatenate(
            [naive.distances(np.lib.stride_tricks.sliding_window_view(b, length), query) for _, b in blocks]
        )
        best = np.argsort(true, kind="stable")[:20]
        assert matches(index.knn(query, 20, exclusion=0)) == [(true[at], 0, at) for at in best]
        assert index.count(np.ones(length), 0, exact=True).lower == 105_000 - 2 * (length - 1)
