"""What a worker keeps between queries is bounded."""

import gc
import tracemalloc

import numpy as np
import pytest

import distindex
from distindex.index.shards.cache import REMEMBERED_FILTERS, Memory
from tests import naive

WALKS = naive.walks(4000, 32)


def test_memory_equals_a_plain_list_of_the_most_recent():
    rng = np.random.default_rng(0)
    memory, recent = Memory(20_000), []
    for key in rng.integers(12, size=500).tolist():
        loads = []
        memory.remember(key, lambda key=key, loads=loads: loads.append(key) or np.empty(500 * key, np.uint8))
        assert bool(loads) == (key not in recent)
        recent = [other for other in recent if other != key] + [key]
        while sum(500 * other + 1024 for other in recent) > 20_000:
            recent.pop(0)
        assert memory.used == sum(500 * other + 1024 for other in recent)


def test_old_filters_are_forgotten_and_one_in_use_is_not():
    memory = Memory(1 << 30)
    for number in range(3 * REMEMBERED_FILTERS):
        for under in (b"in use", str(number).encode()):
            memory.remember("mask", lambda: np.empty(1), under)
    assert memory.holds("mask", b"in use")
    assert sum(memory.holds("mask", str(n).encode()) for n in range(999)) == REMEMBERED_FILTERS - 1


@pytest.mark.parametrize("memory", [0, "150KB"])
def test_a_small_budget_is_kept_and_costs_no_answer(root, memory):
    distindex.build(WALKS, f"{root}/index", shard_size=500, engine="local")
    with distindex.open(f"{root}/index", memory=memory, cache_size=0, engine="local") as index:
        for row in range(4):
            ids = np.arange(row, 4000)
            naive.assert_knn(index.knn(WALKS[0], where=f"id >= {row}"), WALKS[ids], WALKS[0], 10, ids=ids)
        kept = index._session.coordinator().workers._worker.cache.memory
        assert kept.evictions > 0
        assert kept.used <= 150_000


def test_a_budget_must_be_a_size(tmp_path):
    with pytest.raises(distindex.InputError, match="memory must be a number of bytes"):
        distindex.open(tmp_path, memory="plenty")


def test_changing_filters_do_not_make_memory_grow(tmp_path):
    index = distindex.build(WALKS, tmp_path, shard_size=2000, engine="local")

    def held_after(numbers):
        for number in numbers:
            for _ in range(2):  # the second takes the shortcut, which keeps things of its own
                index.knn(WALKS[0], where=[("id", ">=", number)])
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(range(3))
    tracemalloc.start()
    try:
        before, after = held_after(range(100)), held_after(range(100, 300))
    finally:
        tracemalloc.stop()
    assert after - before < 100_000  # each filter's masks alone take over 4,000 bytes
