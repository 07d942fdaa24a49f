"""A SeaweedFS server on loopback: a real S3 implementation, for tests and benchmarks."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import s3fs

HOST = "127.0.0.1"
KEY = "testing"
_SERVICES = ("master", "volume", "filer", "s3")


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _make_bucket(options: dict[str, str], bucket: str) -> None:
    """Make the bucket, and wait until it takes writes.

    A new server holds its second write for about as long as s3fs waits. s3fs would send it again, and the
    first request could then land on top of a later write.
    """
    s3 = s3fs.S3FileSystem(**options, config_kwargs={"read_timeout": 120}, skip_instance_cache=True)
    with suppress(FileExistsError):
        s3.call_s3("create_bucket", Bucket=bucket)
    for _ in range(3):
        s3.pipe_file(f"{bucket}/first", os.urandom(4096))
    s3.rm_file(f"{bucket}/first")


def requests_served(metrics_port: int) -> int:
    """Ask a server that was given this port how many S3 requests it has answered."""
    with closing(http.client.HTTPConnection(HOST, metrics_port)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    return round(
        sum(float(line.split()[-1]) for line in lines if line.startswith("SeaweedFS_s3_request_total"))
    )


@contextmanager
def seaweedfs(
    bucket: str = "data", volume_megabytes: int = 64, metrics_port: int = 0
) -> Iterator[dict[str, str]]:
    """Run a server with one empty bucket, and yield the storage options that reach it.

    It holds at most 100 volumes of the given size, in a temporary folder.
    """
    program = Path(sys.prefix, "seaweedfs", "bin", "weed")
    if not program.exists():
        raise RuntimeError("SeaweedFS is not installed; run make test-seaweedfs")
    ports = free_ports(2 * len(_SERVICES))
    port = ports[_SERVICES.index("s3")]
    options = {"endpoint_url": f"http://{HOST}:{port}", "key": KEY, "secret": KEY}
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        command = [
            *(program, "server", f"-dir={folder}", f"-ip={HOST}", f"-ip.bind={HOST}"),
            *("-master.telemetry=false", f"-master.volumeSizeLimitMB={volume_megabytes}", "-volume.max=100"),
            *("-s3", "-s3.port.iceberg=0", f"-metricsIp={HOST}", f"-metricsPort={metrics_port}"),
            *(f"-{name}.port={port}" for name, port in zip(_SERVICES, ports[:4], strict=True)),
            *(f"-{name}.port.grpc={port}" for name, port in zip(_SERVICES, ports[4:], strict=True)),
        ]
        keys = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": KEY}
        with subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, env=os.environ | keys) as server:
            try:
                deadline = time.monotonic() + 60
                while not _listens(port):
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(f"SeaweedFS did not start:\n{Path(log.name).read_text()[-2000:]}")
                    time.sleep(0.1)
                _make_bucket(options, bucket)
                yield options
            finally:
                server.kill()
