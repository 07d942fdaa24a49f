import tracemalloc
from datetime import timedelta
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import distindex
from distindex.engine.ray_workers import RayWorkerGroup
from distindex.index.routines.batch_knn import BatchQueries
from distindex.store.objects import Store
from tests import naive
from tests.jobs.lake import is_finished, parts, put_series, results
from tests.maintenance.faults import intercepted, stalled

SERIES, QUERIES = naive.walks(600, 32), naive.walks(70, 32, seed=1)


def put_queries(folder, queries=QUERIES, cuts=(3, 3, 45)):
    edges = [0, *cuts, len(queries)]
    for number in range(len(edges) - 1):
        start, stop = edges[number : number + 2]
        put_series(f"{folder}/{number:02}.parquet", queries[start:stop], 1000 + start)


def prepare(root):
    put_series(f"{root}/source/0.parquet", SERIES, odd=np.arange(600) % 2)
    distindex.build(f"{root}/source", f"{root}/index", shard_size=300, engine="local")
    put_queries(f"{root}/queries")
    places = (f"{root}/{name}" for name in ("index", "queries", "hits"))
    return partial(distindex.batch_knn, *places, k=3, part_size=20, engine="local")


@pytest.fixture
def batch(tmp_path):
    return prepare(tmp_path)


def test_results_are_exact_and_name_their_queries(root):
    assert prepare(root)() == distindex.Batched(version=1, queries=70, written=4, reused=0)
    naive.assert_knn(found := results(f"{root}/hits"), SERIES, QUERIES, 3)
    assert found.to_arrow().column_names == ["query", "query_id", "rank", "id", "distance", "odd"]
    assert found.to_arrow()["query_id"].to_pylist() == np.repeat(1000 + np.arange(70), 3).tolist()
    assert is_finished(f"{root}/hits")


def test_on_ray_tasks_read_search_and_write_and_go_on_from_finished_parts(root, ray_cluster, monkeypatch):
    batch = prepare(root)
    batch()
    Store(f"{root}/hits").delete(sorted(parts(f"{root}/hits"))[1:])
    written = []

    def record(moment, operation, key):
        if (moment, operation) == ("before", "write"):
            written.append(key)

    monkeypatch.setattr(BatchQueries, "parts", None)  # in this process alone, as is the next
    monkeypatch.setattr(RayWorkerGroup, "run", None)
    with intercepted(None, record):
        assert batch(engine="ray") == distindex.Batched(version=1, queries=70, written=3, reused=1)
    assert written == ["_batch.json", "_SUCCESS"]
    naive.assert_knn(results(f"{root}/hits"), SERIES, QUERIES, 3)


@pytest.mark.parametrize("seed", range(6))
def test_any_missing_parts_of_any_files_are_made_up(batch, tmp_path, seed):
    random, hits = np.random.default_rng(seed), tmp_path / "hits"
    put_queries(tmp_path / "queries", cuts=sorted(random.integers(0, 71, 6)))
    total = batch(part_size=(size := int(random.integers(1, 30)))).written
    lost = random.permutation(list(parts(hits)))[: random.integers(1, total + 1)].tolist()
    Store(hits).delete(lost)
    kept, again = parts(hits), batch(part_size=size)
    assert (again.written, again.reused) == (len(lost), total - len(lost))
    assert parts(hits).items() >= kept.items()
    naive.assert_knn(results(hits), SERIES, QUERIES, 3)
    assert pq.read_table(hits).num_rows == 210


def test_a_bad_query_is_named_and_mending_it_keeps_the_earlier_files_parts(batch, tmp_path):
    broken = QUERIES[45:].copy()
    broken[20, 5] = np.nan
    put_series(tmp_path / "queries/03.parquet", broken, 1045)
    with pytest.raises(distindex.InputError, match=r"row 20 of 03\.parquet \(id 1065\)"):
        batch()
    assert not is_finished(tmp_path / "hits")
    put_series(tmp_path / "queries/03.parquet", QUERIES[45:], 1045)
    with pytest.raises(distindex.AlreadyExistsError, match="other files of queries"):
        batch()
    assert batch(mode="overwrite").reused == 2
    naive.assert_knn(results(tmp_path / "hits"), SERIES, QUERIES, 3)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"k": 4}, "k = 3"),
        ({"where": "odd = 1"}, "another filter"),
        ({"epsilon": 0.5}, "epsilon = 0.0"),
        ({"part_size": 30}, "part_size = 20"),
    ],
)
def test_another_search_is_refused_or_replaces_everything(batch, tmp_path, change, reason):
    batch()
    before = parts(tmp_path / "hits")
    with pytest.raises(distindex.AlreadyExistsError, match=reason):
        batch(**change)
    assert parts(tmp_path / "hits") == before
    assert batch(**change, mode="overwrite").reused == 0
    assert not parts(tmp_path / "hits").keys() & before.keys()


def test_filters_that_print_alike_are_told_apart(batch):
    ids = list(range(100))
    batch(where=pc.field("id").isin(ids))
    assert batch(where=pc.field("id").isin(ids)).written == 0
    ids[50] = 500
    with pytest.raises(distindex.AlreadyExistsError, match="another filter"):
        batch(where=pc.field("id").isin(ids))


def test_versions_are_never_mixed(batch, tmp_path):
    batch()
    Store(hits := tmp_path / "hits").delete([*parts(hits)][1:])
    put_series(tmp_path / "source/1.parquet", QUERIES, 600, odd=np.zeros(70, int))
    index = distindex.open(tmp_path / "index", engine="local")
    index.refresh()
    with pytest.raises(distindex.AlreadyExistsError, match="version 1 of"):
        batch()
    assert batch(version=1).reused == 1
    naive.assert_knn(results(hits), SERIES, QUERIES, 3)
    assert batch(mode="overwrite") == distindex.Batched(version=2, queries=70, written=4, reused=0)
    naive.assert_knn(results(hits), np.concatenate([SERIES, QUERIES]), QUERIES, 3)
    index.vacuum(retain=timedelta(0), dry_run=False)
    assert batch() == distindex.Batched(version=3, queries=70, written=0, reused=4)


def test_a_rival_batch_in_the_same_folder_is_noticed(batch, tmp_path):
    with (
        stalled(str(tmp_path / "hits"), "before write part-00000002", lambda: batch(k=1, mode="overwrite")),
        pytest.raises(distindex.StoreError, match="another batch wrote"),
    ):
        batch()
    assert not is_finished(tmp_path / "hits")


def test_a_mistake_touches_nothing(batch, tmp_path):
    batch()
    before = Store(tmp_path).list()
    put_series(tmp_path / "short.parquet", QUERIES[:, :9])
    index, queries, hits = batch.args
    for arguments, options, message in [
        ((queries, hits), {"k": 0}, "k must be"),
        ((queries, hits), {"where": "even = 1"}, "no column 'even'"),
        ((tmp_path / "short.parquet", hits), {}, "length 9"),
        ((QUERIES, hits), {}, "from files"),
        ((queries, tmp_path / "source"), {}, "0.parquet is no part of a batch"),
    ]:
        with pytest.raises(distindex.DistindexError, match=message):
            distindex.batch_knn(index, *arguments, **options, mode="overwrite", engine="local")
    assert [info for info in Store(tmp_path).list() if info.key != "short.parquet"] == before


def test_a_filter_that_nothing_passes_gives_an_empty_table(batch, tmp_path):
    batch(where="odd = 7")
    assert pq.read_table(tmp_path / "hits").shape == (0, 6)


def test_windows_and_a_kept_column_called_query_id(tmp_path):
    put_series(tmp_path / "source.parquet", SERIES[:20], query_id=np.arange(20) * 7)
    index = distindex.build(tmp_path / "source.parquet", tmp_path / "index", window=16, engine="local")
    np.save(tmp_path / "queries.npy", QUERIES[:5, :16])
    distindex.batch_knn(
        index.uri, tmp_path / "queries.npy", tmp_path / "hits", k=4, part_size=2, engine="local"
    )
    found = pq.read_table(tmp_path / "hits").drop_columns("query_id")
    assert found.rename_columns({"query_id_data": "query_id"}) == index.knn(QUERIES[:5, :16], 4).to_arrow()


@pytest.mark.slow
def test_the_driver_holds_a_small_share_of_the_queries(tmp_path):
    queries = np.tile(naive.walks(100, 1024), (80, 1))
    index = distindex.build(queries[:50], tmp_path / "index", engine="local")
    index.knn(queries[:100], 1)
    for number in range(3):  # each is one row group
        put_series(tmp_path / f"queries/{number}.parquet", queries)
    held, before = [], pa.total_allocated_bytes()

    def measure(moment, operation, key):
        if operation == "write":
            held.append(pa.total_allocated_bytes() - before + tracemalloc.get_traced_memory()[1])

    tracemalloc.start()
    try:
        with intercepted(None, measure):
            distindex.batch_knn(
                index.uri, tmp_path / "queries", tmp_path / "hits", k=1, part_size=250, engine="local"
            )
    finally:
        tracemalloc.stop()
    assert pq.read_table(tmp_path / "hits").num_rows == 24_000
    assert max(held) < 3 * queries.nbytes / 4
