"""Nodes that share neither an address nor a disk, used through Ray Client, and links that are cut.

The client's machine also holds the S3 server, and the bridge to a head with no CPUs and three other nodes.
"""

import os
import socket
import subprocess
import sys
import tempfile
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest

import distindex
from distindex.engine.connect import private_environment
from tests import naive
from tests.cluster.machines import machine, make_bridge, why_impossible
from tests.cluster.processes import eventually, freeze
from tests.jobs.lake import parts, put_series, results

pytestmark = pytest.mark.slow

CLIENT, HEAD, *NODES = (f"10.0.0.{number}" for number in range(1, 6))
SERIES, QUERIES = naive.walks(24_000, 64), naive.walks(200, 64, seed=1)
#: By default Ray takes about a minute to give up on a silent node.
HEALTH_CHECKS = {
    "health_check_period_ms": 500,
    "health_check_timeout_ms": 2000,
    "health_check_failure_threshold": 4,
}
#: The state of a machine, in its own process.
here = SimpleNamespace(stack=ExitStack())


def serve(host, port, module, *options):
    server = subprocess.Popen(
        [sys.executable, "-m", module, f"--host={host}", f"--port={port}", *options],
        stderr=subprocess.DEVNULL,
    )

    def listens():
        assert server.poll() is None, f"{module} did not start"
        with suppress(OSError), socket.create_connection((host, port)):
            return True

    eventually(listens)


def start_node(address):
    """Every address is given, so that Ray keeps its loopback switch and never looks for its own."""
    with private_environment():
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        options = {"node_ip_address": address, "object_store_memory": 100 << 20, "include_dashboard": False}
        if address == HEAD:
            options |= {"num_cpus": 0, "gcs_server_port": 6379, "_system_config": HEALTH_CHECKS}
        else:
            options |= {"num_cpus": 1, "gcs_address": f"{HEAD}:6379"}
        here.node = Node(RayParams(**options, no_monitor=True), head=address == HEAD, spawn_reaper=False)
    if address == HEAD:
        serve(HEAD, 10001, "ray.util.client.server", "--mode=legacy", f"--address={HEAD}:6379")


def start_cluster(folder):
    make_bridge(CLIENT)
    os.environ["AWS_ENDPOINT_URL"] = endpoint = f"http://{CLIENT}:5000"
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    with private_environment():  # the machines inherit its token
        here.machines = {address: here.stack.enter_context(machine(folder)) for address in (HEAD, *NODES)}
        import ray
    for address, one in here.machines.items():
        one.plug_in(address)
    with ThreadPoolExecutor() as threads:
        store = threads.submit(serve, CLIENT, 5000, "moto.server")
        here.machines[HEAD](start_node, HEAD)
        list(threads.map(lambda address: here.machines[address](start_node, address), NODES))
        store.result()
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/lake", method="PUT")).close()
    for day in range(4):
        put_series(f"s3://lake/source/day={day}/0.parquet", SERIES[6000 * day :][:6000], 6000 * day)
    put_series("s3://lake/queries/0.parquet", QUERIES)
    ray.init(f"ray://{HEAD}:10001", log_to_driver=False, _node_ip_address=HEAD)
    eventually(lambda: living() == NODES)


def living():
    import ray

    return sorted(
        node["NodeManagerAddress"] for node in ray.nodes() if "CPU" in node["Resources"] and node["Alive"]
    )


@pytest.fixture(scope="module")
def client():
    if reason := why_impossible():
        pytest.skip(reason)
    # A short path, because it holds sockets.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, machine(folder) as call:
        call(start_cluster, folder)
        yield call
        assert not os.listdir(folder)


def cut_during(task, work):
    """Cut the link of a node while it runs a task of this name for `work`, a future."""
    address = living()[0]
    node = here.machines[address]
    process = freeze(f"ray::{task}", node.process)
    node.cut_link()
    process.resume()
    assert not work.done()
    return address


def build_and_cut():
    with ThreadPoolExecutor(1) as thread:
        building = thread.submit(distindex.build, "s3://lake/source", "s3://lake/index", shard_size=2000)
        cut = cut_during("_build_bundle", building)
        here.index = index = building.result()
    assert cut not in living()
    return index.version, index.verify().shards, index.knn(QUERIES, 5).to_arrow()


def test_a_build_outlives_a_cut_link(client):
    version, shards, found = client(build_and_cut)
    assert (version, shards) == (1, 12)
    naive.assert_knn(SimpleNamespace(to_arrow=lambda: found), SERIES, QUERIES, 5)


def cached():
    return {path.name for path in Path(os.environ["DISTINDEX_CACHE_DIR"]).rglob("*") if path.is_file()}


def batch_and_cut():
    from distindex.engine import ray_workers as engine

    distindex.build("s3://lake/source", "s3://lake/other", shard_size=2000, engine="local").close()
    with (
        distindex.open("s3://lake/other") as index,
        ThreadPoolExecutor(1) as thread,
        patch.object(engine, "FAN_OUT", 1),  # so that one of these few nodes relays to the others
    ):
        alone = [index.knn(QUERIES[0], 5).ids]
        caches = {address: bool(here.machines[address](cached)) for address in (HEAD, *living())}
        batch = thread.submit(
            distindex.batch_knn, index.uri, "s3://lake/queries", "s3://lake/hits", k=5, part_size=10
        )
        eventually(lambda: parts("s3://lake/hits") or batch.done())
        cut = cut_during("_parts_task", batch)
        alone += [index.knn(query, 5).ids for query in QUERIES[1:4]]
        assert batch.result().written == 20
    assert cut not in living()
    assert [address for address, has_files in caches.items() if not has_files] == [HEAD]
    assert not cached()
    return results("s3://lake/hits").to_arrow(), alone


def test_a_batch_and_lone_queries_outlive_a_cut_link(client):
    found, alone = client(batch_and_cut)
    naive.assert_knn(SimpleNamespace(to_arrow=lambda: found), SERIES, QUERIES, 5)
    assert alone == found["id"].to_numpy().reshape(-1, 5)[:4].tolist()


def use_own_disk():
    """Give the cluster paths that only the client has, and return what each call raised."""
    own = os.environ["TMPDIR"]
    put_series(f"{own}/source/0.parquet", SERIES[:500])
    for uri in (f"{own}/index", "s3://lake/small"):
        distindex.build(f"{own}/source", uri, engine="local").close()
    calls = {
        "knn": lambda: distindex.open(f"{own}/index").knn(QUERIES[0]),
        "verify": lambda: distindex.open(f"{own}/index").verify(),
        "batch": lambda: distindex.batch_knn("s3://lake/small", "s3://lake/queries", f"{own}/hits"),
        "join": lambda: distindex.open("s3://lake/small").self_join(1, output=f"{own}/pairs"),
        "source": lambda: distindex.build(f"{own}/source", "s3://lake/never"),
        "build": lambda: distindex.build(SERIES[:500], f"{own}/never"),
    }
    said = {}
    for name, call in calls.items():
        with pytest.raises(distindex.DistindexError) as caught:
            call()
        said[name] = str(caught.value)
    return said


def test_a_path_that_only_the_client_has_is_named_as_the_cause(client):
    said = client(use_own_disk)
    assert {
        name: text for name, text in said.items() if "storage that every machine shares" not in text
    } == {}
