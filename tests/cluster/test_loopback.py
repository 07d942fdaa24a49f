"""`--ray local` and cluster/local.py stay on this machine, and leave nothing running."""

import json
import os
import signal
import site
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from distindex.engine.connect import LOOPBACK_SWITCHES
from tests import naive
from tests.cluster.processes import REPO, addresses, end, eventually, separate_process, title
from tests.jobs.lake import put_series

LOOPBACK = {"127.0.0.1", "::1"}


def settings_given_to_ray(home):
    """What a stand-in for Ray is started with, where the user has set nothing."""
    from unittest.mock import MagicMock

    from distindex.engine.connect import connected

    for name in [*LOOPBACK_SWITCHES, "RAY_AUTH_TOKEN", "RAY_AUTH_MODE", "PYTHONUSERBASE"]:
        os.environ.pop(name, None)
    os.environ["HOME"], seen = home, {}

    def init(address, **options):
        bootstrap = (Path.home() / "ray_bootstrap_config.yaml").read_text()
        where = subprocess.run(
            [sys.executable, "-c", "import site; print(site.getuserbase())"], stdout=subprocess.PIPE
        )
        seen.update(childs_packages=where.stdout.decode().strip(), own_packages=site.getuserbase())
        seen.update(os.environ, address=address, bootstrap=bootstrap, **options)

    sys.modules["ray"] = MagicMock(init=init, is_initialized=bool)
    with connected("local"):
        return seen, os.environ["HOME"]


def test_a_private_ray_gets_every_switch_and_its_workers_the_real_home(tmp_path):
    with separate_process() as call:
        seen, home_afterwards = call(settings_given_to_ray, str(tmp_path))
    assert (seen["address"], seen["include_dashboard"], seen["bootstrap"]) == ("local", False, "{}")
    assert seen["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == seen["RAY_USAGE_STATS_ENABLED"] == "0"
    assert seen["RAY_USAGE_STATS_REPORT_URL"].startswith("http://127.0.0.1:")
    assert len(seen["RAY_AUTH_TOKEN"]) >= 32
    assert seen["RAY_AUTH_MODE"] == "token"
    assert seen["childs_packages"] == seen["own_packages"]  # those of pip install --user
    assert seen["runtime_env"]["env_vars"]["HOME"] == home_afterwards == str(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_ray_local_uses_only_loopback_and_ends_with_the_command(tmp_path):
    put_series(tmp_path / "source.parquet", naive.walks(20_000, 64))
    command = [sys.executable, "-m", "distindex", "build", "source.parquet", "index", "--shard-size=2000"]
    seen, started, dashboards = set(), set(), {}
    with psutil.Popen([*command, "--ray", "local"], cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            started.update(below := process.children(recursive=True))
            seen |= addresses([process, *below])
            for one in below:
                if "dashboard.py" in title(one) and one not in dashboards:
                    dashboards[one] = Path(one.environ()["HOME"], "ray_bootstrap_config.yaml").is_file()
            time.sleep(0.1)
    assert process.returncode == 0
    assert seen
    assert seen <= LOOPBACK
    assert set(dashboards.values()) == {True}  # without that file, it asks cloud metadata services
    eventually(lambda: not any(map(title, started)), 30)


@pytest.mark.slow
def test_the_local_cluster_uses_only_loopback_and_stops_only_itself(ray_cluster):
    command = [sys.executable, REPO / "cluster" / "local.py", "--nodes", "2"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            environment = json.loads(next(line for line in process.stdout if line.startswith("{")))
            started = process.children(recursive=True)
            assert sum("raylet/raylet" in title(one).partition(" ")[0] for one in started) == 2
            assert addresses(started) <= LOOPBACK
            assert environment["AWS_ENDPOINT_URL"] != os.environ["AWS_ENDPOINT_URL"]
            os.killpg(process.pid, signal.SIGINT)
            assert process.wait(60) == 0
            eventually(lambda: not any(map(title, started)), 30)
        finally:
            end(process)
    assert ray_cluster.get(ray_cluster.remote(lambda: 7).remote()) == 7
