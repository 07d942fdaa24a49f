"""A several-node Ray and an S3 server on loopback, for trying jobs and Ray Client on one machine.

It prints one JSON line with the environment that reaches them, then runs until Ctrl-C or SIGTERM, and
stops only the processes that it started.
"""

import argparse
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

from distindex.engine.connect import LOOPBACK_SWITCHES, private_environment

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def serve(stack: ExitStack, command: list[str], port: int) -> None:
    """Start a server that ends with `stack`, and wait until it listens."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.kill)
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((HOST, port)) == 0:
                return
        time.sleep(0.05)
    raise SystemExit(f"{' '.join(command)} did not start")


def serve_s3(stack: ExitStack, port: int) -> None:
    serve(stack, [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(port)], port)


def s3_environment(port: int) -> dict[str, str]:
    return {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def start_ray(stack: ExitStack, nodes: int, cpus: int) -> dict[str, str]:
    jobs, client = free_port(), free_port()
    with private_environment():
        from ray.cluster_utils import Cluster

        cluster = Cluster(shutdown_at_exit=False)
        stack.callback(cluster.shutdown)
        node = {"num_cpus": cpus, "object_store_memory": 256 << 20}
        dashboard = {"include_dashboard": True, "dashboard_host": HOST, "dashboard_port": jobs}
        cluster.add_node(**node, **dashboard, dashboard_agent_listen_port=free_port())
        for _ in range(nodes - 1):
            cluster.add_node(**node, dashboard_agent_listen_port=free_port())
        server = [sys.executable, "-m", "ray.util.client.server", "--mode=legacy", f"--host={HOST}"]
        serve(stack, [*server, f"--address={cluster.address}", f"--port={client}"], client)
    return {
        "RAY_API_SERVER_ADDRESS": f"http://{HOST}:{jobs}",
        "DISTINDEX_RAY_CLIENT": f"ray://{HOST}:{client}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ["RAY_AUTH_TOKEN"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--cpus", type=int, default=1, help="per node")
    parser.add_argument("--s3-port", type=int, help="use the S3 server on this port instead of starting one")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    port = options.s3_port or free_port()
    environment = LOOPBACK_SWITCHES | s3_environment(port)
    os.environ.update(environment, RAY_AUTH_MODE="token")
    with ExitStack() as stack:
        try:
            if not options.s3_port:
                serve_s3(stack, port)
            print(json.dumps(environment | start_ray(stack, options.nodes, options.cpus)), flush=True)
            while True:
                time.sleep(3600)
        except KeyboardInterrupt:
            pass


if __name__ == "__main__":
    main()
