"""Ctrl-C, sent to a command's whole process group as a terminal sends it."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import distindex
from tests import naive
from tests.cluster.processes import end, eventually, title
from tests.jobs.lake import is_finished, parts, put_series, results

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("ray", [[], ["--ray", "local"]], ids=["local", "ray"]),
]


def interrupt(arguments, progress):
    """Run a command until `progress()` is not zero, and give how much more it did after Ctrl-C."""
    command = [sys.executable, "-m", "distindex", *map(str, arguments)]
    with psutil.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job's is ignored
    ) as process:  # fmt: skip
        try:
            eventually(progress)
            started, before, sent = process.children(recursive=True), progress(), time.monotonic()
            os.killpg(process.pid, signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
            print(f"stopped in {time.monotonic() - sent:.2f} s")
            assert (process.returncode, "Traceback" in errors) == (130, False), errors
            eventually(lambda: not any(map(title, started)), 30)
        finally:
            end(process)
    return progress() - before


def test_a_build_stops_and_the_index_is_as_it_was(ray, tmp_path):
    series, source, uri = np.float32(naive.walks(120_000, 64)), tmp_path / "source", tmp_path / "index"
    distindex.build(series[:500], uri, engine="local")
    most = 2 * len(os.sched_getaffinity(0)) + 2
    for number, rows in enumerate(np.split(series, 120)):
        put_series(source / f"{number}.parquet", rows, 1000 * number)

    def finished():
        return len(list(uri.glob("shards/*/rows.arrow"))) - 1

    assert interrupt(["build", source, uri, "--shard-size=1000", "--mode=overwrite", *ray], finished) <= most
    index = distindex.open(uri, engine="local")
    assert (index.version, index.verify().shards) == (1, 1)
    naive.assert_knn(index.knn(series[-3:], 5), series[:500], series[-3:], 5)
    rebuilt = distindex.build(source, uri, shard_size=1000, mode="overwrite", engine="local")
    naive.assert_knn(rebuilt.knn(series[-3:], 5), series, series[-3:], 5)


def test_a_batch_stops_and_resumes(ray, tmp_path):
    series, queries = naive.walks(1000, 32), naive.walks(600, 32, seed=1)
    places = [tmp_path / name for name in ("index", "queries.parquet", "hits")]
    distindex.build(series, places[0], shard_size=500, engine="local")
    put_series(places[1], queries)
    interrupt(["batch-knn", *places, "--part-size=1", *ray], lambda: len(list(places[2].glob("part-*"))))
    done = len(parts(places[2]))
    assert done < 100
    assert not is_finished(places[2])
    assert distindex.batch_knn(*places, part_size=1, engine="local").reused == done
    naive.assert_knn(results(places[2]), series, queries, 10)
