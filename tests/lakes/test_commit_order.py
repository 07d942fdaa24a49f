"""A table's rows come in the order in which they were written, or else its files say that they may not."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distindex.tables import open_dataset
from distindex.tables.files import order_is_unknown
from tests.lakes.writers import Delta, Iceberg

SITE = "a b/%41:é"


def rows(ids, batch, site=SITE):
    return pa.table({"id": list(ids), "batch": [batch] * len(ids), "site": [site] * len(ids)})


def order(source):
    """Each row's batch, in the order of reading, and whether it is known that row i is older than row j."""
    dataset = open_dataset(source)
    batches = [piece.read(["batch"])["batch"].to_pylist() for piece in dataset.whole_files()]
    files = np.repeat(range(len(batches)), list(map(len, batches)))
    earlier, later = np.triu_indices(len(files), 1)
    known = np.zeros((len(files), len(files)), bool)
    commits = [file.commits for file in dataset.files]
    known[earlier, later] = ~order_is_unknown(commits, files[earlier], files[later])
    return np.concatenate(batches), known


def assert_known(source, expected):
    batches, known = order(source)
    assert batches.tolist() == expected
    assert known[batches[:, None] < batches].all()


def forget_history(lake):
    if isinstance(lake, Iceberg):
        table = lake.load()
        return (
            table.maintenance.expire_snapshots()
            .by_ids([one.snapshot_id for one in table.snapshots()[:-1]])
            .commit()
        )
    lake.load().create_checkpoint()
    for path in sorted(Path(lake.uri).glob("_delta_log/*.json"))[:-1]:
        path.unlink()


@pytest.fixture(params=["delta", "iceberg", "iceberg 1"])
def started(request, tmp_path):
    """A table with the ids 0 to 3 in batch 0."""
    lake = Delta(str(tmp_path)) if request.param == "delta" else Iceberg(str(tmp_path), tmp_path)
    lake.create(rows(range(4), 0), ["site"], **({"format-version": "1"} if "1" in request.param else {}))
    return lake


def test_a_file_that_a_delete_rewrites_keeps_its_place(started):
    for batch in (1, 2):
        started.append(rows([10 * batch, 10 * batch + 1], batch))
    started.append(rows([0, 30], 3, "elsewhere"))
    for condition, left in [
        ("id = 0", [0, 0, 0, 1, 1, 2, 2, 3]),
        ("id = 10", [0, 0, 0, 1, 2, 2, 3]),
        ("id = 1", [0, 0, 1, 2, 2, 3]),
    ]:
        started.delete(condition)
        assert_known(started.source, left)


def test_deletion_vectors_and_restores_move_nothing(delta):
    delta.create(rows(range(3), 0), ["site"])
    delta.append(rows([3], 1))
    delta.mark_deleted([0])
    assert_known(delta.uri, [0, 0, 1])
    delta.delete("batch = 0")
    delta.load().restore(1)
    assert_known(delta.uri, [0, 0, 0, 1])


def test_the_rows_of_an_overwrite_are_in_their_own_order(lake):
    lake.create(rows([0], 0))
    lake.append(rows([1], 1))
    lake.overwrite(pa.concat_tables([rows([0], 2), rows([0], 3)]))
    assert_known(lake.source, [2, 3])


def test_an_update_keeps_its_place_but_may_be_newer(delta):
    delta.create(rows(range(2), 0))
    delta.append(rows([2], 1))
    delta.load().update({"batch": "2"}, predicate="id = 1")
    delta.append(rows([3], 3))
    batches, known = order(delta.uri)
    assert batches.tolist() == [0, 2, 1, 3]
    assert not known[:, :3].any()
    assert known[:3, 3].all()


def test_an_iceberg_overwrite_with_new_values_is_not_taken_for_a_delete(iceberg):
    iceberg.create(rows(range(3), 0))
    iceberg.append(rows([3], 1))
    iceberg.rewrite(iceberg.load().snapshots()[0], rows([0, 1], 2))
    assert not order(iceberg.source)[1].any()


def test_files_older_than_the_log_keep_the_order_of_their_times(delta):
    delta.create(rows([0, 1], 0))
    for batch in (1, 2, 3):
        delta.append(rows([10 * batch, 10 * batch + 1], batch))
    forget_history(delta)
    delta.delete("id = 10")
    batches, known = order(delta.uri)
    assert batches.tolist() == [0, 0, 1, 2, 2, 3, 3]
    assert not known[:, :5].any()
    assert known[:5, 5:].all()


def test_a_files_time_is_not_its_commits(delta):
    delta.create(rows([0], 0))
    pq.write_table(rows([0], 1), path := Path(delta.uri, "slow.parquet"))
    add = {"path": path.name, "size": path.stat().st_size, "partitionValues": {}}
    delta.commit({"add": add | {"modificationTime": 0, "dataChange": True}})
    assert_known(delta.uri, [0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_what_the_log_vouches_for_is_true_after_any_history(started, seed):
    lake, rng = started, np.random.default_rng(seed)
    vouched = 0
    for batch in range(1, 11):
        change = rng.choice(["append", "delete", "update", "compact", "forget"], p=[0.4, 0.3, 0.1, 0.1, 0.1])
        some = rng.integers(8)
        if change == "append":
            lake.append(rows([*rng.choice(8, 2, replace=False).tolist(), 99], batch))
        elif change == "delete":
            lake.delete(f"id = {some}")
        elif change == "update":
            lake.merge(rows([int(some)], batch))
        elif change == "compact":
            lake.compact()
        else:
            forget_history(lake)
        batches, known = order(lake.source)
        assert not known[batches[:, None] > batches].any()
        vouched += known[batches[:, None] < batches].sum()
    assert vouched
