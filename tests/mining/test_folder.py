"""A self-join that is written as parts: stopped, killed, resumed and refused."""

import signal
import subprocess
import sys
import time

import numpy as np
import pyarrow.parquet as pq
import pytest

import distindex
from tests.naive import walks

JOIN = """
import signal, sys, distindex
signal.signal(signal.SIGINT, signal.default_int_handler)
distindex.open(sys.argv[1], engine="local").self_join(length=64, output=sys.argv[2])
"""


def written(folder):
    return pq.read_table(folder).sort_by([("id", "ascending"), ("rank", "ascending")])


def test_the_parts_hold_the_join_and_only_missing_ones_are_written_again(build, small_steps, tmp_path):
    index = build(walks(300, 16), shard_size=100)
    folder = tmp_path / "join"
    first = index.self_join(3, output=folder)
    parts = sorted(folder.glob("part-*"))
    assert first == distindex.SelfJoined(1, 300, len(parts), 0) and len(parts) > 3
    for path in [*parts[1:3], folder / "_SUCCESS"]:
        path.unlink()
    assert index.self_join(3, output=folder) == distindex.SelfJoined(1, 300, 2, len(parts) - 2)
    assert (folder / "_SUCCESS").exists()
    assert written(folder) == index.self_join(3).to_arrow()


def test_another_join_s_folder_is_refused_unless_it_is_to_be_replaced(build, tmp_path):
    index = build(walks(50, 16))
    folder = tmp_path / "join"
    index.self_join(output=folder)
    for options, reason in [({"k": 2}, "k = 1"), ({"among": "id > 3"}, "another filter of neighbours")]:
        with pytest.raises(distindex.AlreadyExistsError, match=reason):
            index.self_join(**options, output=folder)
    np.save(tmp_path / "queries.npy", walks(3, 16))
    with pytest.raises(distindex.AlreadyExistsError, match="results of a self-join"):
        distindex.batch_knn(index.uri, tmp_path / "queries.npy", folder, engine="local")
    index.delete("id = 7")
    with pytest.raises(distindex.AlreadyExistsError, match="version 1"):
        index.self_join(output=folder)
    index.self_join(output=folder, mode="overwrite")
    assert written(folder) == index.self_join().to_arrow()


def test_an_empty_join_still_has_its_columns(build, tmp_path):
    index = build(walks(50, 16))
    assert index.self_join(where="id > 99", output=tmp_path / "join").subjects == 0
    assert written(tmp_path / "join") == index.self_join().to_arrow().slice(0, 0)


@pytest.mark.slow
def test_a_run_stops_on_ctrl_c_and_resumes_after_a_kill(build, tmp_path):
    index = build(walks(1, 330_000), window="any")
    folder = tmp_path / "join"
    for ending in (signal.SIGINT, signal.SIGKILL):
        before = len(list(folder.glob("part-*")))
        with subprocess.Popen([sys.executable, "-c", JOIN, index.uri, folder], stderr=subprocess.PIPE) as run:
            while len(list(folder.glob("part-*"))) == before and run.poll() is None:
                time.sleep(0.01)
            run.send_signal(ending)
            assert (b"KeyboardInterrupt" in run.communicate()[1]) == (ending == signal.SIGINT)
        assert not (folder / "_SUCCESS").exists()
    done = index.self_join(length=64, output=folder)
    assert done.written > 0 and done.reused >= 2
    table = pq.read_table(folder)
    assert table["start"].to_pylist() == list(range(done.subjects))
    some = index.self_join(length=64, where="start < 40000").to_arrow()
    assert table.slice(0, len(some)) == some
