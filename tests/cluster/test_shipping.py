"""A cluster whose Python has every dependency, but not distindex."""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

import psutil
import pytest

import distindex
from distindex.engine.connect import private_environment
from tests import naive
from tests.cluster.processes import end, separate_process

pytestmark = pytest.mark.slow

SERIES = naive.walks(1000, 32)
SERVE = """
import sys
from ray.cluster_utils import Cluster
cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 2, "include_dashboard": False})
print("address", cluster.address, flush=True)
sys.stdin.read()
"""


def python_without_distindex(folder):
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "distindex" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    return folder / "bin" / "python"


@pytest.fixture
def bare_cluster(tmp_path):
    python = python_without_distindex(tmp_path / "venv")
    with private_environment():
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own,
        subprocess.Popen(
            [python, "-c", SERVE], cwd=own, env=environment | {"RAY_TMPDIR": own}, **pipes
        ) as server,
    ):
        try:
            yield next(line for line in server.stdout if line.startswith("address")).split()[1]
        finally:
            end(psutil.Process(server.pid))


def build_and_search(address, folder, ship):
    import ray

    os.chdir(folder)  # Ray puts the driver's folder, and its script's, on the workers' path
    sys.argv[0] = str(folder / "notebook.py")
    with ray.init(address, runtime_env={"py_modules": [distindex]} if ship else None):
        return distindex.build(SERIES, folder / "index", shard_size=500).knn(SERIES[:4], 3)


def test_the_message_says_how_to_ship_the_package_and_that_works(bare_cluster, tmp_path):
    with separate_process({"RAY_AUTH_MODE": "token"}) as call:
        with pytest.raises(distindex.EngineError) as caught:
            call(build_and_search, bare_cluster, tmp_path, False)
        assert "cannot import distindex." in str(caught.value)
        assert "ray.init(address, runtime_env={'py_modules': [distindex]})" in str(caught.value)
        naive.assert_knn(call(build_and_search, bare_cluster, tmp_path, True), SERIES, SERIES[:4], 3)
