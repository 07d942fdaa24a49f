"""An open index under Ray's own autoscaler, whose fake provider starts nodes as processes of this machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import distindex
from cluster.local import HOST, free_port, serve
from distindex.engine import get_engine
from distindex.engine.connect import private_environment
from tests import naive
from tests.cluster.processes import eventually, separate_process, title, titled

pytestmark = pytest.mark.slow

SERIES, QUERIES = naive.walks(4000, 64), naive.walks(3, 64, seed=1)
#: How long the autoscaler keeps a node on which nothing runs.
NODE_IDLE_SECONDS = 2
#: The driver's state, in its own process.
here = SimpleNamespace(stack=ExitStack())


def start(folder):
    """Start a head with no CPUs, and connect through Ray Client. Ray's own fixture would stop every Ray."""
    port, client, room = free_port(), free_port(), 100 << 20
    with private_environment():
        import ray
        from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID as HEAD

        worker = {"resources": {"CPU": 1, "object_store_memory": room}, "node_config": {}, "max_workers": 2}
        # By its class, since under its own name it needs a file of defaults that Ray's wheel lacks.
        module = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
        provider = {"type": "external", "module": module, "gcs_address": f"{HOST}:{port}"}
        switches = ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check")
        config = {
            "cluster_name": "test",
            "max_workers": 2,
            "idle_timeout_minutes": NODE_IDLE_SECONDS / 60,
            "provider": provider | dict.fromkeys(switches, True),
            "head_node_type": "ray.head.default",
            "available_node_types": {
                "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
                "worker": worker,
            },
            "auth": {},
            "file_mounts": {},
            "cluster_synced_files": [],
            **{
                f"{step}_commands": [] for step in ("setup", "head_setup", "worker_setup", "worker_start_ray")
            },
        }
        Path(folder, "cluster.json").write_text(json.dumps(config))
        environment = dict.fromkeys(("RAY_FAKE_CLUSTER", "RAY_enable_autoscaler_v2"), "1")
        environment |= dict.fromkeys(("RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"), HEAD)
        head = (
            "import time; from ray._private.node import Node; from ray._private.parameter import RayParams\n"
            f"node = Node(RayParams(num_cpus=0, object_store_memory={room}, gcs_server_port={port}, "
            f"include_dashboard=False, autoscaling_config='{folder}/cluster.json'), head=True)\n"
            "print(flush=True); time.sleep(3600)"
        )
        here.head = subprocess.Popen(
            [sys.executable, "-c", head],
            env=os.environ | environment | {"AUTOSCALER_UPDATE_INTERVAL_S": "1"},
            stdout=subprocess.PIPE,
        )
        assert here.head.stdout.readline()
        server = [sys.executable, "-m", "ray.util.client.server", "--mode=legacy", f"--host={HOST}"]
        serve(here.stack, [*server, f"--address={HOST}:{port}", f"--port={client}"], client)
    ray.init(f"ray://{HOST}:{client}", log_to_driver=False)
    is_running = any("monitor.py" in title(one) and "cluster.json" in title(one) for one in descendants())
    assert is_running, next(Path(folder).rglob("monitor.err")).read_text()


def descendants():
    return psutil.Process().children(recursive=True)


def nodes():
    """How many nodes have processes, beside the head."""
    return sum(title(one).partition(" ")[0].endswith("raylet/raylet") for one in descendants()) - 1


def grow():
    """Keep tasks waiting, as a build does, until both nodes are there."""
    engine = get_engine("ray")
    list(engine.map(time.sleep, iter(lambda: None if engine.width == 2 else (0.3,), None)))


def live_through_a_quiet_time(uri):
    distindex.build(SERIES, uri, shard_size=500, engine="local")
    seen, answers = {"at first": nodes()}, []

    def ask(index):
        answers.append(index.knn(QUERIES, 5).to_arrow())
        return len(index._session.coordinator().workers.nodes)

    with distindex.open(uri, idle_timeout="3s") as index:
        with distindex.open(uri, idle_timeout="never") as pinning:
            ask(pinning)
            grow()
            eventually(lambda: ask(pinning) == 2)
            seen["searching"] = ask(index)
            eventually(lambda: len(titled("ray::ShardWorker")) == 2)
            time.sleep(3 * NODE_IDLE_SECONDS)
            seen["pinned"] = nodes()
            ask(index)
        eventually(lambda: nodes() == 0)
        seen["back"] = ask(index), nodes()
    return seen, answers


def test_nodes_go_once_the_workers_are_idle_and_a_query_brings_one_back(tmp_path):
    with tempfile.TemporaryDirectory() as folder, separate_process({"RAY_TMPDIR": folder}) as call:
        call(start, folder)
        seen, answers = call(live_through_a_quiet_time, str(tmp_path / "index"))
    assert seen == {"at first": 0, "searching": 2, "pinned": 2, "back": (1, 1)}
    for found in answers:
        naive.assert_knn(SimpleNamespace(to_arrow=lambda found=found: found), SERIES, QUERIES, 5)
