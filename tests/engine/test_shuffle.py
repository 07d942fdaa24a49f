import numpy as np
import pytest

from distindex import CorruptError, EngineError, StoreError
from distindex.engine.shuffle import ObjectSpillStore, batched, gather, partition_rows
from distindex.engine.spill import (
    ATTEMPTS,
    FileRef,
    SpillLostError,
    append_to,
    retry_if_lost,
    shared_spill_file,
)
from distindex.store.objects import Store


@pytest.mark.parametrize("count", [1, 7, 256, 70_000])
def test_each_partition_gets_its_rows_in_order(count):
    partitions = np.random.default_rng(count).integers(0, count, 1000)
    expected = {part: np.flatnonzero(partitions == part) for part in set(partitions.tolist())}
    np.testing.assert_equal(partition_rows(partitions, count), expected)


def test_references_are_gathered_by_partition_in_the_order_of_the_tasks():
    assert gather([[(0, "a"), (2, "b")], [], [(2, "c")]]) == {0: ["a"], 2: ["b", "c"]}


def test_a_batch_exceeds_its_bound_only_if_it_has_one_item():
    sizes = [2, 3, 1, 9, 0, 4]
    expected = [[2, 3], [1], [9], [0, 4]]
    assert list(batched(sizes, sizes, 5)) == list(batched(iter(sizes), int, 5)) == expected


@pytest.mark.parametrize("inline", [True, False])
def test_spilled_objects_come_back_and_are_cleared(tmp_path, inline):
    store = Store(tmp_path)
    spill = ObjectSpillStore(store, "scratch", inline)
    refs = spill.put_all([b"one", b"two"]) + spill.put_all([]) + spill.put_all([b"three"])
    assert len(store.list()) == (0 if inline else 2)
    assert list(spill.get_all(refs[::-1])) == [b"three", b"two", b"one"]
    spill.clear()
    assert not store.list()


def test_a_damaged_or_missing_object_is_an_error(tmp_path):
    spill = ObjectSpillStore(Store(tmp_path), "scratch", inline=False)
    [ref] = spill.put_all([b"one"])
    (tmp_path / ref.key).write_bytes(b"two")
    with pytest.raises(CorruptError):
        list(spill.get_all([ref]))
    spill.clear()
    with pytest.raises(StoreError, match="are gone"):
        list(spill.get_all([ref]))


def test_a_shared_file_outlives_its_name_and_notices_damage():
    with shared_spill_file("it is damaged") as (file, path):
        first, second = (FileRef(file, append_to(path, np.arange(size))) for size in (3, 100))
        with open(path, "r+b") as damaged:
            damaged.seek(-1, 2)
            damaged.write(b"x")
    assert append_to(path, "too late") is None
    assert first.get().tolist() == [0, 1, 2]
    with pytest.raises(EngineError, match="it is damaged"):
        second.get()


def test_work_that_keeps_losing_its_values_ends_in_the_error():
    def work():
        raise SpillLostError("gone")

    losses = []
    with pytest.raises(SpillLostError):
        retry_if_lost(work, losses.append)
    assert len(losses) == ATTEMPTS - 1
