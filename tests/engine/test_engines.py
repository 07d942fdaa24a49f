import operator
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from distindex import errors
from distindex.engine import Call, get_engine
from distindex.engine.local import machine_cores, run_parallel
from distindex.engine.progress import track


def test_map_keeps_order_and_resolves_shared_values(engine):
    runner = get_engine(engine)
    shared = runner.share(np.arange(20) * 3)
    assert list(runner.map(operator.getitem, ((shared, i) for i in range(20)))) == list(range(0, 60, 3))


@pytest.mark.parametrize("budget", [0, 1000, np.inf])
def test_a_task_finds_what_another_left_in_a_spill_store(engine, budget):
    runner = get_engine(engine)
    store = runner.spill_store(budget)
    values = [
        (pa.table({"name": ["a" * size]}), np.arange(size)[1:], np.ones((2, size)).T) for size in (0, 9, 500)
    ]
    refs = list(runner.map(type(store).put, ((store, value) for value in values)))
    carried = pickle.loads(pickle.dumps([ref.localized() for ref in refs]))
    get = operator.methodcaller("get")
    for found in (runner.map(get, zip(refs)), store.get_all(refs), map(get, carried)):
        for (table, *arrays), expected in zip(found, values, strict=True):
            assert table == expected[0]
            np.testing.assert_equal(arrays, list(expected[1:]))


def test_the_local_spill_store_spills_beyond_its_budget_and_reuses_what_is_freed():
    store = get_engine("local").spill_store(1000)
    first, second = np.zeros(100), np.ones(100)
    ref = store.put(first)
    assert ref.get() is first
    assert store.put(second).get() is not second
    del ref
    assert store.put(second).get() is second


def test_an_error_arrives_as_itself(engine):
    with pytest.raises(errors.InputError, match=r"^engine must be") as caught:
        list(get_engine(engine).map(get_engine, [("steam",)]))
    assert type(caught.value) is errors.InputError


def test_workers_keep_their_state_between_calls(engine):
    pool = get_engine(engine).pool(lambda cores: [cores])
    group = pool.group(most=5)
    group.run([Call(0, "append", (7,))])
    assert pool.group(most=5).run([Call(0, "copy", ())]) == [[min(group.nodes[0].cores, machine_cores()), 7]]
    assert len(group.nodes) == 1
    pool.close()


def test_auto_is_ray_once_it_is_initialised(ray_cluster):
    assert get_engine("auto").name == "ray"


def test_nested_jobs_do_not_deadlock():
    assert run_parallel([lambda: sum(run_parallel([lambda: 1] * 5))] * 7) == [5] * 7


@pytest.mark.parametrize(
    "kind", [k for k in vars(errors).values() if isinstance(k, type) and k.__module__ == errors.__name__]
)
def test_errors_survive_pickling(kind):
    copy = pickle.loads(pickle.dumps(kind("what went wrong")))
    assert (type(copy), str(copy)) == (kind, "what went wrong")


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_progress_stays_out_of_logs_unless_asked_for(progress, shown, capsys):
    assert list(track(range(3), total=3, label="counting", progress=progress)) == [0, 1, 2]
    assert ("counting" in capsys.readouterr().err) == shown


def test_the_local_engine_does_not_import_ray():
    code = (
        "import sys; from distindex.engine import connect, get_engine\n"
        "assert list(get_engine().map(abs, [(-1,)])) == [1]\n"
        "assert 'ray' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
