"""Search among whole series under time warping equals a plain dynamic programme."""

import logging
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.engine import progress
from distindex.index import worker
from distindex.index.query.alike import checked_radius
from distindex.index.scanners import scanner
from distindex.search.dtw import cascade
from distindex.tables import read_table
from tests import naive
from tests.index import test_format_1 as released
from tests.index.conftest import list_column, write_parquet, write_sites
from tests.index.test_exactness import HARD, WALKS
from tests.warping import cases


@pytest.mark.parametrize("seed", range(24))
def test_random_collections(build, seed):
    rng = np.random.default_rng(seed)
    count, length, normalize = int(rng.choice([2, 150, 1000])), int(rng.choice([2, 9, 33])), bool(seed % 2)
    series = naive.random_collection(rng, count, length)
    size = -(-count // int(rng.integers(1, 5)))
    index = build(series, normalize=normalize, shard_size=size, leaf_size=40, warp=seed % 4 < 2)
    queries, k, warp = (
        naive.random_queries(rng, series),
        int(rng.choice([1, 10, 200])),
        cases.radius_for(rng, length),
    )
    naive.assert_knn(index.knn(queries, k, warp=warp), series, queries, k, normalize, warp=warp)
    true = naive.distances(series, queries[1], normalize, warp)
    radius = np.sort(true)[count // 3]
    found = index.within(queries[1], radius, warp=warp)
    assert sorted(found.ids) == np.flatnonzero(true <= radius * (1 + 1e-13)).tolist()
    assert index.verify().shards


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("name", HARD)
def test_hard_cases(build, name, normalize):
    series = HARD[name]
    index = build(series, normalize=normalize, shard_size=len(series) // 3 + 1, leaf_size=50, warp=normalize)
    count = 1 if series.shape[1] > 1000 else 4
    queries = np.vstack([naive.random_queries(np.random.default_rng(0), series, count), series[:1]])
    naive.assert_knn(index.knn(queries, 12, warp=2), series, queries, 12, normalize, warp=2)


@pytest.mark.parametrize("seed", range(12))
def test_extreme_magnitudes(build, seed):
    rng = np.random.default_rng(seed)
    series = naive.extreme_collection(rng, 300, 20)
    queries = naive.random_queries(rng, series)
    index = build(series, normalize=False, shard_size=170, leaf_size=20, warp=True)
    naive.assert_knn(index.knn(queries, 5, warp=3), series, queries, 5, False, warp=3)
    assert index.verify().shards == 2


@pytest.mark.parametrize("warp", [True, False])
def test_with_a_filter_on_either_engine_and_s3(engine, s3, warp):
    series, columns = write_sites(f"{s3}/data", count=900, length=32)
    queries = naive.walks(40, 32, seed=1)
    kept = (columns["load"] < 50) & (columns["site"] != "lund")
    with distindex.build(f"{s3}/data", f"{s3}/index", shard_size=200, warp=warp, engine=engine) as index:
        found = index.knn(queries, 3, where="load < 50 and site != lund", warp=0.1)
    naive.assert_knn(found, series[kept], queries, 3, ids=columns["id"][kept], warp=4)


def test_an_index_of_the_release_is_searched_as_it_is(tmp_path):
    folder = shutil.copytree(released.FIXTURES / "index-list", tmp_path / "index")
    queries = naive.walks(3, 40)
    with distindex.open(folder, engine="local") as index:
        naive.assert_knn(index.knn(queries, warp=4), released.SERIES, queries, 10, ids=released.IDS, warp=4)
        assert index.info()["format"] == 1


@pytest.mark.parametrize(
    ("warp", "length", "points"),
    [(None, 9, 0), (0, 9, 0), (0.0, 9, 0), (1, 9, 1), (1.0, 9, 8), (50, 9, 8), (np.int8(3), 9, 3),
     (1e-9, 9, 1), (0.07, 100, 7), (np.float32(0.07), 100, 7), (0.07, 427, 30), (5 / 6, 12, 10), (0.5, 1, 0)],
)  # fmt: skip
def test_a_radius_is_points_or_a_share_rounded_up(warp, length, points):
    assert checked_radius(warp, length) == points


@pytest.mark.parametrize("warp", [True, -1, 1.5, 12.0, float("nan"), "5%", [3]])
def test_any_other_radius_is_refused(build, warp):
    with pytest.raises(distindex.InputError, match="warp must be a whole number of points, or a float"):
        build(WALKS[:5]).knn(WALKS[0], warp=warp)


def test_no_warping_is_euclidean(build):
    index = build(WALKS)
    assert index.knn(WALKS[:3], warp=0).to_arrow() == index.knn(WALKS[:3]).to_arrow()


def test_stored_codes_are_small_and_spare_raw_reads_and_their_lack_is_told_once(build, caplog, tmp_path):
    series, queries = naive.walks(12_000, 128).astype(np.float32), naive.walks(4, 128, seed=1)
    np.save(tmp_path / "series.npy", series)
    index = build(tmp_path / "series.npy", shard_size=6000)
    before = sum(one.size for bundle in index._manifest.bundles for one in bundle.objects.values())
    with caplog.at_level(logging.WARNING):
        first, *later = [index.knn(query, warp=0.05) for query in queries]
    assert first.stats.series_read > len(series)
    assert max(one.stats.series_read for one in later) <= 100
    assert ["rebuild(warp=True)" in record.message for record in caplog.records] == [True]

    caplog.clear()
    index.rebuild(warp=True)
    after = sum(one.size for bundle in index._manifest.bundles for one in bundle.objects.values())
    assert 0.25 < (after - before) / series.nbytes <= 0.3
    found = distindex.open(index.uri, engine="local").knn(queries[0], warp=0.05)
    assert found.to_arrow() == first.to_arrow()
    assert found.stats.series_read <= 100
    assert not caplog.records


def test_damaged_codes_are_noticed(build, tmp_path):
    index = build(WALKS, warp=True)
    (path,) = tmp_path.glob("index-0/shards/*/points-0.npy")
    assert np.load(path)["lows"].shape == (len(WALKS), 1)
    data = bytearray(path.read_bytes())
    data[1000] ^= 1
    path.write_bytes(data)
    for read in (index.verify, lambda: index.knn(WALKS[0], warp=2)):
        with pytest.raises(distindex.CorruptError, match=r"points-0\.npy"):
            read()


def test_verify_holds_codes_against_their_series(build, monkeypatch):
    from distindex.index.ingest import bundles

    encode = bundles.encode_points
    monkeypatch.setattr(bundles, "encode_points", lambda raw, *others: encode(raw[::-1], *others))
    with pytest.raises(distindex.CorruptError, match="bounds of the points"):
        build(WALKS, warp=True).verify()


def test_approximate_searches_keep_their_promises(build):
    index, queries = build(WALKS, shard_size=300, leaf_size=20), naive.walks(6, 32, seed=2)
    true = np.array([naive.distances(WALKS, query, warp=3) for query in queries])
    rough = index.knn(queries, 5, warp=3, epsilon=0.5).distances.reshape(6, 5)
    assert (rough <= 1.5 * np.sort(true)[:, :5]).all()
    few = index.knn(queries, 900, warp=3, max_leaves=2).to_arrow()
    assert 6 <= len(few) <= 6 * 40
    np.testing.assert_allclose(few["distance"], true[few["query"].to_numpy(), few["id"].to_numpy()])


def test_floods_and_short_kernel_calls_change_nothing(build, monkeypatch):
    monkeypatch.setattr(scanner, "MAX_CANDIDATES", 1000)
    series, queries = HARD["identical"], np.vstack([WALKS[:2], WALKS[:1]])
    index = build(series, warp=True)
    assert len(series) > cascade._BATCH
    naive.assert_knn(index.knn(queries, 3, warp=2), series, queries, 3, warp=2)
    assert sum(map(len, index.within_batches(queries, 0, warp=2))) == 2 * 5001 + 1


def test_a_long_search_shows_its_progress(build, monkeypatch, capsys):
    index = distindex.open(build(WALKS, shard_size=100).uri, engine="local", progress=True)
    monkeypatch.setattr(worker, "REPORT_SECONDS", -1)
    monkeypatch.setattr(progress, "QUICK_SECONDS", 0)
    naive.assert_knn(index.knn(WALKS[0], warp=5), WALKS, WALKS[0], 10, warp=5)
    assert "searching" in capsys.readouterr().err


def test_a_batch_takes_a_radius_and_resumes_only_under_the_same(build, tmp_path):
    index, queries = build(WALKS), naive.walks(5, 32, seed=1)
    write_parquet(tmp_path / "queries.parquet", pa.table({"values": list_column(queries)}))

    def run(warp):
        files = (tmp_path / "queries.parquet", tmp_path / "out")
        return distindex.batch_knn(index.uri, *files, k=2, warp=warp, part_size=3, engine="local")

    assert run(3).written == 2
    assert pq.read_table(tmp_path / "out")["id"].to_pylist() == index.knn(queries, 2, warp=3).ids
    assert run(0.09).reused == 2
    for other in (None, 4):
        with pytest.raises(distindex.AlreadyExistsError, match="warp = 3"):
            run(other)


UCR = ["ArrowHead_{}.ts", "ECG200_{}.tsv", "GunPoint_{}.ts", "ItalyPowerDemand_{}.ts"]
LONG_UCR = [pytest.param(name, marks=pytest.mark.slow) for name in ("OSULeaf_{}.parquet", "ACSF1_{}.parquet")]


@pytest.mark.parametrize("file", [*UCR, *LONG_UCR])
def test_one_nearest_neighbour_reproduces_the_published_ucr_errors(build, shared_data, file):
    train, test = (shared_data / "ucr" / file.format(part) for part in ("TRAIN", "TEST"))
    summary = pyarrow.csv.read_csv(shared_data / "ucr" / "DataSummary.csv").to_pylist()
    (row,) = (row for row in summary if row["Name"] == file.partition("_")[0])
    learned, percent = row["DTW (learned_w) "].split()
    index = build(train, normalize=False, warp=True)
    for warp, published in ((int(percent.strip("()")) / 100, learned), (1.0, row["DTW (w=100)"])):
        predicted = index.knn(test, 1, warp=warp).to_arrow()["label"].to_numpy()
        error = np.mean(predicted != read_table(test)["label"].to_numpy())
        assert error == pytest.approx(float(published), abs=5e-5)
