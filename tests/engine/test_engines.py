import operator
import pickle

import numpy as np
import pytest

from distindex import errors
from distindex.engine import Call, get_engine
from distindex.engine.cpus import machine_cores
from distindex.engine.local import side_by_side
from distindex.engine.progress import track


def test_map_keeps_order_and_resolves_shared_values(engine):
    runner = get_engine(engine)
    shared = runner.share(np.arange(20) * 3)
    assert list(runner.map(operator.getitem, ((shared, i) for i in range(20)))) == list(range(0, 60, 3))


def test_an_error_arrives_as_itself(engine):
    with pytest.raises(errors.InputError, match=r"^engine must be") as caught:
        list(get_engine(engine).map(get_engine, [("steam",)]))
    assert type(caught.value) is errors.InputError


def test_workers_keep_their_state_between_calls(engine):
    pool = get_engine(engine).pool(lambda cores: [cores])
    crew = pool.crew(most=5)
    crew.run([Call(0, "append", (7,))])
    assert pool.crew(most=5).run([Call(0, "copy", ())]) == [[min(crew.nodes[0].cores, machine_cores()), 7]]
    assert len(crew.nodes) == 1
    pool.close()


def test_auto_is_ray_once_it_is_initialised(ray_cluster):
    assert get_engine("auto").name == "ray"


def test_nested_jobs_do_not_deadlock():
    assert side_by_side([lambda: sum(side_by_side([lambda: 1] * 5))] * 7) == [5] * 7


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
