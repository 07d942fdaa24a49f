"""kNN equals a float64 brute force: on seeded collections, and on the cases known to break indexes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import distindex
from distindex.index.scanners import scanner
from tests import naive
from tests.index.conftest import list_column, write_parquet

WALKS = naive.walks(900, 32)


def random_index(build, seed):
    rng = np.random.default_rng(seed)
    count, normalize = int(rng.choice([2, 150, 1500])), bool(rng.integers(2))
    series = naive.random_collection(rng, count, int(rng.choice([2, 9, 33, 130])))
    index = build(
        series, normalize=normalize, shard_size=-(-count // int(rng.integers(1, 6))),
        leaf_size=int(rng.choice([3, 40, 1024])), transform=str(rng.choice(["auto", "pca", "dft", "haar"])),
    )  # fmt: skip
    return rng, index, series, normalize


@pytest.mark.parametrize("seed", range(60))
def test_random_collections(build, seed):
    rng, index, series, normalize = random_index(build, seed)
    queries, k = naive.random_queries(rng, series, 20), int(rng.choice([1, 10, 200]))
    for query in queries[:4]:
        naive.assert_knn(index.knn(query, k), series, query, k, normalize)
    naive.assert_knn(index.knn(queries, k), series, queries, k, normalize)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


HARD = {
    "constant": np.vstack([np.arange(300)[:, None] * np.full(32, 0.1), WALKS[:100]]),
    "identical": np.vstack([WALKS[:50], np.tile(WALKS[0], (5000, 1))]),
    "ties across shards": np.tile(WALKS[:100], (9, 1)),
    "near 1e-9": WALKS * 1e-9,
    "offset 1e3": (WALKS + 1e3).astype(np.float32),
    "offset 1e9": WALKS + 1e9,
    "scales": WALKS * np.logspace(-12, 12, 900)[:, None],
    "huge": WALKS * 1e140,
    "int16": (WALKS * 1500).clip(-32768, 32767).astype(np.int16),
    "uint8": (WALKS * 10 + 128).clip(0, 255).astype(np.uint8),
    "float16": WALKS.astype(np.float16),
    "column order": np.asfortranarray(WALKS),
    "read-only": read_only(WALKS),
    "length 3": naive.walks(900, 3),
    "length 97": naive.walks(900, 97),
    "length 4096": naive.walks(150, 4096),
    "one series": WALKS[:1],
}


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("name", HARD)
def test_hard_cases(build, name, normalize):
    series = HARD[name]
    index = build(series, normalize=normalize, shard_size=len(series) // 3 + 1, leaf_size=50)
    queries = read_only(
        np.asfortranarray(np.vstack([series[:1], naive.random_queries(np.random.default_rng(0), series)]))
    )
    naive.assert_knn(index.knn(queries, 12), series, queries, 12, normalize)
    naive.assert_knn(index.knn(series[-1], 12), series, series[-1], 12, normalize)


@pytest.mark.parametrize("name", ["identical", "offset 1e9", "int16"])
def test_hard_cases_on_ray(build, ray_cluster, name):
    series = HARD[name]
    index = build(series, normalize=False, shard_size=len(series) // 3 + 1, engine="ray")
    naive.assert_knn(index.knn(series[:30], 12), series, series[:30], 12, False)


@pytest.mark.parametrize("normalize", [True, False])
def test_an_offset_costs_no_pruning(build, normalize):
    series = naive.walks(5000, 64) + 1e9
    assert build(series, normalize=normalize).knn(series[:20] + 0.1).stats.series_read <= 20 * 25


def test_k_above_the_count_gives_everything_unpadded(build):
    naive.assert_knn(build(WALKS[:7], shard_size=3).knn(WALKS[8:10], 1000), WALKS[:7], WALKS[8:10], 7)


@pytest.mark.parametrize("empty", [np.empty((0, 32)), []])
def test_an_empty_batch_gives_an_empty_table(build, empty):
    index = build(WALKS)
    assert index.knn(empty).to_arrow() == index.knn(WALKS[0]).to_arrow().slice(0, 0)
    assert len(index.within(empty, 1.0)) == 0


def test_ties_go_by_id_then_partition_then_position(build, tmp_path):
    for day, ids in ((2, ["b", "a", "a"]), (1, ["b", "a"])):
        table = pa.table({"id": ids, "values": list_column([WALKS[0]] * len(ids)), "row": range(len(ids))})
        write_parquet(tmp_path / "data" / f"day={day}" / "part.parquet", table)
    for size in (1, 100):
        found = build(tmp_path / "data", shard_size=size).knn(WALKS[1], 4).to_arrow()
        assert [(r["id"], r["day"], r["row"]) for r in found.to_pylist()] == [
            ("a", 1, 1),
            ("a", 2, 1),
            ("a", 2, 2),
            ("b", 1, 0),
        ]


def test_a_flood_of_ties_is_refined_in_parts(build, monkeypatch):
    monkeypatch.setattr(scanner, "MAX_CANDIDATES", 1000)
    series, queries = HARD["identical"], np.vstack([WALKS[:5], WALKS[:1]] * 3)
    index = build(series, shard_size=1800)
    naive.assert_knn(index.knn(queries, 3), series, queries, 3)
    assert len(index.within(queries, 0)) == 6 * 5001 + 12


def test_shards_that_cannot_matter_are_never_opened(build, tmp_path):
    series = WALKS + np.repeat(np.arange(9) * 1000.0, 100)[:, None]
    index = build(series, normalize=False, shard_size=100)
    for bundle in index._manifest.bundles[1:]:
        for name in bundle.objects:
            (tmp_path / "index-0" / bundle.key(name)).unlink()
    found = index.knn(series[:3])
    naive.assert_knn(found, series, series[:3], 10, False)
    assert found.stats.shards_searched == 1


def test_a_cold_query_fetches_few_pages_and_a_warm_one_none(build):
    series, queries = naive.walks(60_000, 128).astype(np.float32), naive.walks(12, 128, seed=1)
    index = distindex.open(build(series).uri, engine="local")
    stats = [index.knn(query).stats for query in (queries[0], *queries)]
    assert stats[0].bytes_read < 0.2 * series.nbytes
    assert [one.bytes_read == one.series_read * 520 for one in (stats[0], stats[1], stats[-1])] == [
        False,
        True,
        True,
    ]


def test_threads_share_an_index(build):
    index, queries = build(WALKS, shard_size=200), naive.walks(64, 32, seed=3)
    with ThreadPoolExecutor(8) as threads:
        for query, found in zip(queries, threads.map(index.knn, queries), strict=True):
            naive.assert_knn(found, WALKS, query, 10)


@pytest.mark.parametrize(
    "file",
    [
        "ACSF1_{}.parquet",
        "ArrowHead_{}.ts",
        "ECG200_{}.tsv",
        "GunPoint_{}.ts",
        "ItalyPowerDemand_{}.ts",
        "OSULeaf_{}.parquet",
    ],
)
def test_one_nearest_neighbour_reproduces_the_published_ucr_error(build, shared_data, file):
    from distindex.tables import read_table

    train, test = (shared_data / "ucr" / file.format(part) for part in ("TRAIN", "TEST"))
    predicted = build(train, normalize=False).knn(test, 1).to_arrow()["label"].to_numpy()
    summary = {
        row["Name"]: row for row in pyarrow.csv.read_csv(shared_data / "ucr" / "DataSummary.csv").to_pylist()
    }
    published = next(
        value for name, value in summary[file.partition("_")[0]].items() if name.startswith("ED")
    )
    assert np.mean(predicted != read_table(test)["label"].to_numpy()) == pytest.approx(
        float(published), abs=5e-5
    )
