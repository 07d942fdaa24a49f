"""Other processes compile into the cache, never run the user's script, and never outlive it."""

import os
import subprocess
import sys

import psutil
import pytest

from tests.cluster.processes import REPO, eventually

SAMPLE = """
import os, pathlib, time
from distindex.jit import kernel
from distindex.search.simd import first_lane

@kernel
def plain(x):
    return x + 1

@kernel
def vectorised(x):
    return first_lane(x)

def both():
    vectorised(plain(7))

def stay():
    pathlib.Path("draft").write_text(str(os.getpid()))
    os.rename("draft", "pid")
    time.sleep(600)

def fail():
    raise RuntimeError("no such thing")
"""
#: Like every script here, it has no guard for ``__main__``.
PRECOMPILING = """
import os, sys, time, sample
from distindex.jit.processes import precompiling
print("begun", flush=True)
with precompiling("sample:{}"):
    sample.plain(1.5)
"""
#: The other processes import `sitecustomize` too, and so get the same workloads.
WORKLOADS = """
import distindex.warming, sample
distindex.warming.WORKLOADS = [getattr(sample, name) for name in {!r}]
"""
WARMING = """
import psutil, distindex.warming, sample
distindex.warming.cores = lambda: 2
print("begun")
distindex.warm_up()
print(len(sample.plain.signatures), psutil.Process().children())
sample.both()
print(len(sample.plain.stats.cache_hits), len(sample.vectorised.stats.cache_hits))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "sample.py").write_text(SAMPLE)
    (tmp_path / "scratch").mkdir()
    started = []

    def start_script(text, **settings):
        (tmp_path / "script.py").write_text(text)
        environment = os.environ | {
            "PYTHONPATH": f"{tmp_path}{os.pathsep}{REPO}",
            "NUMBA_CACHE_DIR": str(tmp_path / "kernels"),
            "TMPDIR": str(tmp_path / "scratch"),
            "DISTINDEX_COMPILE_AHEAD": "",
        }
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "script.py"]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=environment | settings, text=True, **pipes)
        )
        return started[-1]

    yield start_script
    for process in started:
        with process:
            process.kill()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_background_process_compiles_only_what_python_cannot_run(start):
    afterwards = """
import psutil
while psutil.Process().children():
    time.sleep(0.05)
sample.both()
print(list(map(str, sample.plain.stats.cache_hits)), len(sample.vectorised.stats.cache_hits))
"""
    assert start(PRECOMPILING.format("both") + afterwards).communicate() == ("begun\n[] 1\n", "")


@pytest.mark.parametrize("ending", ["exit", "kill"])
def test_the_background_process_ends_with_its_parent_and_leaves_no_files(start, tmp_path, ending):
    parent = start(PRECOMPILING.format("stay") + "sys.stdin.read()")
    eventually((tmp_path / "pid").exists)
    pid = int((tmp_path / "pid").read_text())
    assert list((tmp_path / "scratch").iterdir())
    if ending == "kill":
        parent.kill()
        eventually(lambda: has_ended(pid))
    else:
        assert parent.communicate() == ("begun\n", "")
        assert has_ended(pid)
    assert not list((tmp_path / "scratch").iterdir())


def test_warm_up_compiles_in_other_processes(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WORKLOADS.format(["both"]))
    assert start(WARMING).communicate() == ("begun\n0 []\n1 1\n", "")


def test_warm_up_names_the_cause_of_a_failure(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WORKLOADS.format(["fail"]))
    _, said = start(WARMING).communicate()
    assert "EngineError: a process that was compiling kernels ended with status 1: RuntimeError: no" in said
