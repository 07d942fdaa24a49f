"""Searches that go by the block summaries of signals, against a brute force; and what is stored for them."""

import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from distindex.errors import CorruptError, InputError
from distindex.index.format.summaries import signal_objects
from distindex.index.ingest import bundles
from distindex.index.scanners import pyramid, scanner
from distindex.store.objects import Store
from tests import naive
from tests.maintenance.faults import forge_object
from tests.signals import lakes


@pytest.fixture
def bounded(monkeypatch):
    """Have even the smallest signals and the roughest queries bounded, a few shards at a time, on threads."""
    for name, value in {
        "LEAST_POINTS": 1,
        "MOST_ROUGHNESS": 2,
        "THREAD_POINTS": 1,
        "JOINT_POINTS": 5000,
    }.items():
        monkeypatch.setattr(pyramid, name, value)


def readings(signals, **more):
    sizes = [len(one) for one in signals]
    times = np.concatenate([np.arange(size) for size in sizes])
    return pa.table(
        {"id": np.repeat(np.arange(len(sizes)), sizes), "time": times, "value": np.concatenate(signals)}
        | more
    )


def found_in(hits):
    rows = hits.to_arrow()
    start = "start_time" if "start_time" in rows.column_names else "start"
    return list(zip(rows["id"].to_pylist(), rows[start].to_pylist(), strict=True))


def assert_found(hits, expected):
    assert found_in(hits) == [match[1:] for match in expected]
    np.testing.assert_allclose(hits.distances, [match[0] for match in expected], rtol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_days_gaps_holes_appends_and_deletions(seed, tmp_path, build, bounded, monkeypatch):
    rng = np.random.default_rng(seed)
    table = lakes.ragged_readings(rng, sensors=3, span=2400)
    values = table["value"].to_numpy() + rng.standard_normal(len(table)) * 1e-3
    values = np.where(np.isnan(values) & (rng.random(len(table)) < 0.9), 0.5, values)
    table = table.set_column(2, "value", pa.array(values * 10.0 ** table["id"].to_numpy() + seed % 2 * 1e6))
    times = table["time"].to_numpy()
    for day in range(5):
        lakes.write_day(tmp_path / "lake", day, table.filter(times // 400 == day))
        if day == 1:
            options = {"stride": [1, 1, 3][seed % 3], "max_gap": [None, 20][seed % 2]}
            with monkeypatch.context() as patch:
                if seed % 4 == 3:  # the first days have no summaries, as in the earlier formats
                    patch.setattr(bundles, "signal_objects", lambda *given: [next(signal_objects(*given))])
                index = build(tmp_path / "lake", window=["any", 100][seed // 4], shard_size=700, **options)
    index.refresh()
    index.append(table.filter(times >= 2000).append_column("day", pa.repeat(5, (times >= 2000).sum())))
    signals = lakes.signals_of(table, **options)
    for length, normalize in [(64, True), (90, False), (150, False), (450, True)]:
        query = np.nan_to_num(signals[1][1][500 : 500 + length], nan=1.0) + rng.standard_normal(length)
        true = lakes.true_matches(signals, query, normalize, **options)
        for k, exclusion in [(4, None), (7, 0), (3, 2)]:
            expected = naive.excluding(true, length // 4 if exclusion is None else exclusion, k)
            lakes.assert_matches(index.knn(query, k, normalize=normalize, exclusion=exclusion), expected)
        if len(true) > 30:
            radius = (true[29][0] + true[30][0]) / 2
            lakes.assert_matches(index.within(query, radius, normalize=normalize), true[:30])
            assert index.count(query, radius, normalize=normalize, exact=True).lower == 30
        late = naive.excluding([match for match in true if match[3] >= 1234], length // 4, 3)
        lakes.assert_matches(index.knn(query, 3, normalize=normalize, where="start_time >= 1234"), late)
    index.delete("id = 1")
    query = query[:70]
    true = [match for match in lakes.true_matches(signals, query, **options) if match[1] != 1]
    lakes.assert_matches(index.knn(query, 5), naive.excluding(true, 17, 5))
    assert index.verify().ok


@pytest.mark.parametrize("seed", range(16))
def test_hard_signals(seed, build, bounded):
    rng = np.random.default_rng(seed)
    signals = (naive.extreme_collection if seed % 2 else naive.random_collection)(rng, 5, 1500).astype(float)
    index = build(signals, window="any", shard_size=2500)
    queries = naive.random_queries(rng, signals[:, 300 : 300 + rng.integers(64, 300)], 3)
    for normalize in (True, "mean", False):
        found = index.knn(queries, 6, normalize=normalize).to_arrow()
        with pytest.MonkeyPatch.context() as patch:  # the sweep has twins of its own, and breaks ties alike
            patch.setattr(pyramid, "LEAST_POINTS", 2**40)
            assert found == index.knn(queries, 6, normalize=normalize).to_arrow()


@pytest.mark.parametrize(
    "alike",
    [
        {},
        {"normalize": False},
        {"scale": (0.8, 1.3)},
        {"normalize": "mean", "shift": 15.0},
        {"channels": {"y": 3.0, "x": 0.5}},
        {"channels": ["y"], "scale": (0.5, 2)},
        {"missing": "ignore"},
    ],
    ids=str,
)
@pytest.mark.parametrize("names", [["x", "y"], ["y"]], ids=["two", "one"])
def test_every_measure(alike, names, build, bounded):
    chosen = alike.get("channels", names)
    names = ["x", "y"] if "channels" in alike else names
    walks = naive.walks(3 * len(names), 3000).reshape(3, len(names), -1)
    index = build(walks, channels=names, window="any") if names[1:] else build(walks[:, 0], window="any")
    compared = walks[:, [names.index(name) for name in chosen]]
    query = compared[1, :, 500:700] + naive.walks(len(chosen), 200, seed=1) / 2
    if "missing" in alike:
        query[:, 10:30] = query[-1, 170] = np.nan
    weights = list(chosen.values()) if isinstance(chosen, dict) else None
    options = {name: alike[name] for name in alike.keys() & {"normalize", "scale", "shift"}}
    true = sorted(
        (distance, number, start)
        for number, signal in enumerate(compared)
        for start, distance in enumerate(
            naive.alike_distances(
                sliding_window_view(signal.T, 200, axis=0), query, weights=weights, **options
            )
        )
        if distance < np.inf
    )
    query = query if index.channels else query[0]
    assert_found(index.knn(query, 4, **alike), naive.excluding(true, 50, 4))
    assert_found(index.knn(query, 9, exclusion=0, **alike), true[:9])
    assert_found(index.within(query, (true[99][0] + true[100][0]) / 2, **alike), true[:100])


def test_a_batch_takes_some_shards_for_all_its_queries_before_the_next(build, bounded, monkeypatch):
    monkeypatch.setattr(pyramid, "_JOINT_SECONDS", np.inf)
    index, queries = build(naive.walks(4, 6000), window="any", shard_size=6000), naive.walks(3, 100, seed=1)
    alone = [match for query in queries for match in found_in(index.knn(query, 4))]
    taken, summarised = [], pyramid.summarised

    def recording(shards, *rest):
        taken.append([shard.place.number for shard in shards])
        return summarised(shards, *rest)

    monkeypatch.setattr(pyramid, "summarised", recording)
    assert found_in(index.knn(queries, 4)) == alone
    assert taken[:12] == [[shard] for shard in range(4) for _ in queries]  # one may then need more matches


def test_a_stored_window_finds_the_others(build, bounded):
    walks = naive.walks(3, 4000)
    index = build(walks, window=128, tree=False)
    true = naive.window_matches(walks, walks[1, 900:1028])
    others = [match for match in true if match[1] != 1 or abs(match[2] - 900) > 32]
    assert_found(index.similar(1, k=6, start=900), naive.excluding(others, 32, 6))


def test_more_ties_than_a_worker_holds(build, bounded, monkeypatch):
    monkeypatch.setattr(scanner, "MAX_CANDIDATES", 500)
    index = build(np.tile(np.sin(np.arange(16) * np.pi / 8), (2, 1000)), window="any", shard_size=9000)
    assert found_in(index.knn(index.get(0, start=0, length=64), 3)) == [(0, 0), (0, 32), (0, 64)]


@pytest.mark.parametrize(("root", "engine"), [("disk", "ray"), ("s3", "local")], indirect=True)
def test_rough_and_smooth_signals_together_at_the_default_sizes(root, engine):
    rng = np.random.default_rng(0)
    signals = [*naive.walks(2, 40_000), rng.standard_normal(30_000), np.zeros(20_000)]
    with distindex.build(readings(signals), f"{root}/index", window="any", engine=engine) as index:
        for query in (naive.walks(1, 80, seed=1)[0], rng.standard_normal(80)):
            assert_found(index.knn(query, 5), naive.excluding(naive.window_matches(signals, query), 20, 5))


def test_a_first_query_of_ecg_in_s3_reads_a_fraction_of_it(shared_data, s3, tmp_path):
    records = (
        pq.read_table(shared_data / "signals" / "ecg_mitbih.parquet")["value"].to_numpy().reshape(12, -1)
    )
    query = records[3, -300:-44]
    distindex.build(records[:, :-1000], f"{s3}/index", window="any", engine="local").close()
    with distindex.open(f"{s3}/index", engine="local", cache_dir=tmp_path) as index:
        first = index.knn(query)
        assert first.stats.bytes_read < records.nbytes / 5
        assert index.count(query, first.distances[0] * 0.999, exact=True).upper == 0
        np.testing.assert_array_equal(index.get(5, start=77, length=999), records[5, 77:1076])
        assert sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*.pages")) < records.nbytes / 3
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pyramid, "LEAST_POINTS", 2**40)
            swept = index.knn(query).to_arrow()  # which fetches the rest
        assert first.to_arrow() == swept == index.knn(query).to_arrow()


TIMES = {
    "regular": (np.arange(20_000) * 60, 1.1),
    "with dropouts": (np.flatnonzero(np.random.default_rng(0).random(20_200) > 0.002), 1.2),
    "rounded": (np.rint(np.arange(20_000) * 1e6 / 360).astype("datetime64[us]"), 2.2),
    "floats": (np.arange(-5000, 15_000) / 360, 2.3),
    "the widest": (np.append(np.arange(20_000) - 2**62, 2**62 - 20_000), 1.1),
    "irregular": (np.random.default_rng(0).integers(1, 1000, 20_000).cumsum(), 9.1),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_are_kept_exactly_and_regular_ones_take_little_room(kind, build):
    times, most = TIMES[kind]
    signal = naive.walks(1, len(times))[0]
    index = build(pa.table({"id": np.zeros(len(times), int), "time": times, "value": signal}), window="any")
    assert index.info()["bytes"] < (8 + most) * len(times) + 10_000
    for start in (0, 777, len(times) - 70):
        hits = index.knn(signal[start : start + 70], 1)
        assert hits.to_arrow()["start_time"].to_numpy() == times[start]
    np.testing.assert_array_equal(hits.context(before=len(times))["time"].to_numpy(), times)
    assert index.verify().ok


def edited(name, change):
    def rewrite(data):
        arrays = dict(np.load(io.BytesIO(data)))
        arrays[name] = change(arrays[name])
        np.savez(sink := io.BytesIO(), **arrays)
        return sink.getvalue()

    return rewrite


@pytest.mark.parametrize(
    ("name", "change", "is_refused"),
    [
        ("summary.npz", edited("stretches", lambda stretches: stretches + 9), True),
        ("summary.npz", edited("scales", lambda scales: scales[1:]), True),
        ("summary.npz", edited("scales", lambda scales: scales * 2), False),
        ("summary.npz", edited("pages", lambda pages: pages + np.uint64(1)), False),
        ("pyramid.npy", lambda data: data[:256] + bytes(len(data) - 256), True),
        ("times.npz", edited("edges", lambda edges: edges + 1), True),
        ("times.npz", edited("steps", lambda steps: -steps), False),
    ],
)
def test_forged_summaries_and_times_are_found(name, change, is_refused, build, bounded):
    walks = naive.walks(2, 3000)
    uri = build(readings(walks), window="any").uri
    forge_object(uri, name, change)
    with distindex.open(uri, engine="local") as index:
        with pytest.raises(CorruptError, match=name.partition(".")[0]):
            index.verify()
        if is_refused:
            with pytest.raises(CorruptError, match=name):
                index.knn(walks[0, :200])


@pytest.mark.parametrize("name", ["summary.npz", "pyramid.npy", "signal.npy"])
def test_damage_to_what_a_search_reads_is_named(name, root, bounded):
    walks = naive.walks(1, 3000)
    distindex.build(walks, root, window="any", engine="local").close()
    store = Store(root)
    [key] = [info.key for info in store.list() if info.key.endswith(name)]
    data = np.frombuffer(store.read(key), np.uint8).copy()
    data[300::50] ^= 1
    store.write(key, data.tobytes())
    with distindex.open(root, engine="local", cache_size=0) as index, pytest.raises(CorruptError, match=key):
        index.knn(walks[0, :200])


def test_without_a_tree_the_window_is_the_default_length(tmp_path, build, cli):
    walks = naive.walks(2, 400)
    times = np.tile(np.arange(400), 2).astype("datetime64[m]").astype("datetime64[s]")
    pq.write_table(readings(walks, time=times), source := tmp_path / "readings.parquet")
    assert "of 60 points, with no tree" in repr(distindex.preview(source, window="1h", tree=False))
    index, grown = (build(source, window="1h", tree=tree) for tree in (False, True))
    assert not list(Path(index.uri).rglob("codes-*"))
    info = distindex.open(index.uri, engine="local").info()
    assert (index.length, len(index), info["length"], info["window"], info["tree"]) == (
        60,
        800,
        60,
        "1h",
        False,
    )
    np.testing.assert_array_equal(index.get(1, start=5), walks[1, 5:65])
    assert index.similar(0, start=9).to_arrow() == grown.similar(0, start=9).to_arrow()
    assert index.motifs(2).to_arrow() == grown.motifs(2).to_arrow()
    index.rebuild(tree=True)
    grown.rebuild(tree=False)
    assert (len(index), len(grown), grown.length) == (2 * 341, 800, 60)
    assert cli("build", source, tmp_path / "made", "--window", 50, "--no-tree").exit_code == 0
    with distindex.open(tmp_path / "made", engine="local") as made:
        assert (made.length, len(made)) == (50, 800)


def test_a_tree_comes_and_goes_without_a_source(build):
    index = build(naive.walks(2, 100), window=20, tree=False)
    index.rebuild(tree=True)
    assert (len(index), index.length) == (2 * 81, 20)
    index.rebuild(tree=False, window=30)
    assert (len(index), index.length) == (200, 30)


@pytest.mark.parametrize(
    ("options", "message"), [({"tree": False}, "give window"), ({"tree": "no", "window": 8}, "tree")]
)
def test_a_bad_tree_is_refused(options, message, build):
    with pytest.raises(InputError, match=message):
        build(naive.walks(2, 100), **options)
