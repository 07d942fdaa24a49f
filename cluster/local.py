"""A several-node Ray and an S3 server on loopback, for trying jobs and Ray Client on one machine.

    python cluster/local.py -- bash        # or: -- jupyter lab

It runs the command in the environment that reaches them. With no command, it prints that environment as
one JSON line and waits for Ctrl-C or SIGTERM. At the end it stops only the processes that it started.
"""

import argparse
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack

from distindex.engine.connect import LOOPBACK_SWITCHES, private_environment

HOST = "127.0.0.1"
BUCKET = "lake"
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def wait_for(port: int, what: str, process: subprocess.Popen[bytes] | None = None) -> None:
    deadline = time.monotonic() + 120
    while (process is None or process.poll() is None) and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((HOST, port)) == 0:
                return
        time.sleep(0.05)
    raise SystemExit(f"{what} did not start")


def serve(stack: ExitStack, command: list[str], port: int) -> None:
    """Start a server that ends with `stack`, and not with a Ctrl-C in its terminal; wait until it listens."""
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )
    stack.callback(process.wait)
    stack.callback(process.kill)
    wait_for(port, " ".join(command), process)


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
    jobs, agent, client = free_port(), free_port(), free_port()
    # With a folder of its own, it cannot displace another Ray as the one that address="auto" finds.
    folder = tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True)
    os.environ["RAY_TMPDIR"] = stack.enter_context(folder)  # short, because it holds sockets
    with private_environment():
        from ray.cluster_utils import Cluster

        cluster = Cluster(shutdown_at_exit=False)
        stack.callback(cluster.shutdown)
        node = {"num_cpus": cpus, "object_store_memory": 256 << 20}
        dashboard = {"include_dashboard": True, "dashboard_host": HOST, "dashboard_port": jobs}
        cluster.add_node(**node, **dashboard, dashboard_agent_listen_port=agent)
        for _ in range(nodes - 1):
            cluster.add_node(**node, dashboard_agent_listen_port=free_port())
        server = [sys.executable, "-m", "ray.util.client.server", "--mode=legacy", f"--host={HOST}"]
        serve(stack, [*server, f"--address={cluster.address}", f"--port={client}"], client)
    wait_for(agent, "Ray's job agent")
    return {
        "RAY_API_SERVER_ADDRESS": f"http://{HOST}:{jobs}",
        "DISTINDEX_RAY_CLIENT": f"ray://{HOST}:{client}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ["RAY_AUTH_TOKEN"],
    }


def start(stack: ExitStack, nodes: int, cpus: int, s3_port: int | None) -> dict[str, str]:
    """Start everything, and give the environment that reaches it."""
    port = s3_port or free_port()
    environment = LOOPBACK_SWITCHES | s3_environment(port) | {"DISTINDEX_LAKE": f"s3://{BUCKET}"}
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "RAY_ADDRESS"):
        os.environ.pop(name, None)  # they would lead to a real account or cluster
    os.environ.update(environment, RAY_AUTH_MODE="token")
    if not s3_port:
        serve_s3(stack, port)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"http://{HOST}:{port}/{BUCKET}", method="PUT")).close()
    return environment | start_ray(stack, nodes, cpus)


def run(stack: ExitStack, command: list[str], environment: dict[str, str]) -> int:
    try:
        process = subprocess.Popen(command, env=os.environ | environment)
    except OSError as error:
        raise SystemExit(f"cannot run {command[0]}: {error.strerror}") from None
    stack.callback(process.terminate)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is now the command's to handle
    return process.wait()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--cpus", type=int, default=1, help="per node")
    parser.add_argument("--s3-port", type=int, help="use the S3 server on this port instead of starting one")
    parser.add_argument("command", nargs="*", help="run this, and then stop")
    options = parser.parse_args()
    if min(options.nodes, options.cpus) < 1:
        parser.error("--nodes and --cpus must be at least 1")
    for stop in STOPS:
        signal.signal(stop, signal.default_int_handler)
    with ExitStack() as stack:
        try:
            environment = start(stack, options.nodes, options.cpus, options.s3_port)
            if options.command:
                return run(stack, options.command, environment)
            print(json.dumps(environment), flush=True)
            while True:
                time.sleep(3600)
        except KeyboardInterrupt:
            return 130 if options.command else 0
        finally:
            for stop in STOPS:  # a second signal must not cut the stopping short
                signal.signal(stop, signal.SIG_IGN)


if __name__ == "__main__":
    sys.exit(main())
