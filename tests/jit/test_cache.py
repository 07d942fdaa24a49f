"""Cached machine code is never older than the source that it came from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distindex
from distindex.jit import dependencies

REPO = Path(distindex.__file__).parent.parent
KERNEL = "from distindex.jit import kernel\n{}\n\n@kernel(forceinline=True)\ndef {}(x):\n    return {}\n"
#: Each module reaches the next in another way, and from another depth.
CHAIN = {
    "top.py": KERNEL.format("from sample.a.b.middle import (  # (one)\n    middle,\n)", "top", "middle(x)"),
    "a/b/middle.py": KERNEL.format("from sample.c import lower as other", "middle", "other.lower(x)"),
    "c/lower.py": KERNEL.format("from ..a.b.d import inner", "lower", "inner(x)"),
    "a/b/d/__init__.py": "from .leaf import inner\n",
    "a/b/d/leaf.py": KERNEL.format("import sample.c.steps", "inner", "x + sample.c.steps.STEP"),
    "c/steps.py": "STEP = 1\n",
    "unrelated.py": "",
    **{f"{folder}__init__.py": "" for folder in ("", "a/", "a/b/", "c/")},
}


class Sample:
    def __init__(self, folder):
        self.folder = folder
        for name, text in CHAIN.items():
            self.write(name, text)

    def write(self, name, text):
        path = self.folder / "sample" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def cached(self):
        return list(self.folder.rglob("*.kernel"))

    def run(self, before=(), meanwhile="pass", **environment):
        """What ``top(10)`` gives in a new process, and whether it came from the cache."""
        script = f"from sample.top import top; {meanwhile}; print(top(10), len(top.stats.cache_hits))"
        inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        done = subprocess.run(
            [*before, sys.executable, "-B", "-c", script],
            env=inherited | {"PYTHONPATH": f"{self.folder}{os.pathsep}{REPO}"} | environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        self.said = done.stderr
        value, hits = done.stdout.split()
        return int(value), "cached" if int(hits) else "compiled"


@pytest.fixture
def sample(tmp_path):
    return Sample(tmp_path)


def test_editing_an_inlined_kernel_or_constant_recompiles_its_callers(sample):
    assert sample.run() == (11, "compiled")
    sample.write("unrelated.py", "EDITED = True\n")
    assert sample.run() == (11, "cached")
    sample.write("a/b/d/leaf.py", CHAIN["a/b/d/leaf.py"].replace("x +", "x -"))
    assert sample.run() == (9, "compiled")
    sample.write("c/steps.py", "STEP = 4\n")
    assert sample.run() == (6, "compiled")
    assert len(sample.cached()) == 5  # a body for each kernel, and one entry: the outdated ones are gone


def test_a_damaged_cache_is_compiled_again(sample):
    sample.run()
    for number, path in enumerate(sample.cached()):
        path.write_bytes(path.read_bytes()[:-100] + bytes(100) if number % 2 else b"")
    assert sample.run() == (11, "compiled")
    assert sample.run() == (11, "cached")


def test_an_unwritable_cache_costs_one_warning(sample):
    assert sample.run(NUMBA_CACHE_DIR=str(sample.folder / "sample" / "top.py")) == (11, "compiled")
    assert sample.said.count("cannot write compiled kernels") == 1


@pytest.fixture
def unprivileged():
    command = [] if os.geteuid() else ["unshare", "--user"]  # where permissions bind root too
    if command and (not shutil.which("unshare") or subprocess.run([*command, "true"]).returncode):
        pytest.skip("root cannot give up its privileges here")
    return command


def test_compiling_is_announced_once_and_only_when_it_happens(sample):
    sample.run(meanwhile="top(1.5)", DISTINDEX_COMPILE_NOTICE="")
    assert len(sample.said.splitlines()) == 1
    assert sample.said.startswith("compiling kernels, ")
    sample.run(meanwhile="top(1.5)", DISTINDEX_COMPILE_NOTICE="")
    assert not sample.said


def test_a_read_only_cache_that_is_named_serves_its_kernels(sample, unprivileged):
    named = sample.folder / "named"
    sample.run(NUMBA_CACHE_DIR=str(named))
    (named / "distindex").chmod(0o555)
    assert sample.run(unprivileged, NUMBA_CACHE_DIR=str(named)) == (11, "cached")
    assert not sample.said
    sample.write("c/steps.py", "STEP = 4\n")
    assert sample.run(unprivileged, NUMBA_CACHE_DIR=str(named)) == (14, "compiled")
    assert "cannot write compiled kernels" in sample.said


def test_a_read_only_installation_serves_its_kernels_and_keeps_new_ones_elsewhere(sample, unprivileged):
    users = sample.folder / "users"
    sample.run()
    installed = sample.cached()
    for folder in {path.parent for path in installed}:
        folder.chmod(0o555)
    assert sample.run(unprivileged, XDG_CACHE_HOME=str(users)) == (11, "cached")
    assert sample.run(unprivileged, NUMBA_CACHE_DIR=str(users)) == (11, "cached")
    assert not users.exists()
    sample.write("c/steps.py", "STEP = 4\n")
    assert sample.run(unprivileged, XDG_CACHE_HOME=str(users)) == (14, "compiled")
    assert sample.run(unprivileged, XDG_CACHE_HOME=str(users)) == (14, "cached")
    assert set(sample.cached()) - set(users.rglob("*")) == set(installed)
    assert not sample.said


def test_a_process_that_outlives_an_upgrade_stores_no_old_code_under_the_new_name(sample):
    steps = sample.folder / "sample" / "c" / "steps.py"
    upgrade = f"import pathlib, time; time.sleep(0.05); pathlib.Path({str(steps)!r}).write_text('STEP = 4')"
    assert sample.run(meanwhile=upgrade) == (11, "compiled")
    assert sample.run() == (14, "compiled")


def test_imports_in_a_circle_are_followed_once(sample):
    sample.write("c/steps.py", "def later():\n    from sample import top\n")
    package = sample.folder / "sample"
    found = {path.relative_to(package).as_posix() for path in dependencies(package / "c/lower.py", package)}
    assert found == {name for name, text in CHAIN.items() if text}
