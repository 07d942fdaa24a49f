"""Real parts for the tests: Ray and an S3 server, both kept on loopback."""

import json
import os
import subprocess
import sys
import time
import urllib.request
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from cluster.local import free_port, s3_environment, serve_s3
from distindex.engine.connect import LOOPBACK_SWITCHES, start_private

REPO = Path(__file__).parent.parent
S3_PORT = free_port()

# Set on import, before Ray or botocore can read them, and inherited by every process that a test starts.
os.environ.update(LOOPBACK_SWITCHES | s3_environment(S3_PORT))
os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull, MPLBACKEND="agg")
# Or the first test to need a kernel would see a warning and a process that the others do not.
os.environ.update(DISTINDEX_COMPILE_NOTICE="0", DISTINDEX_COMPILE_AHEAD="0")
for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "RAY_ADDRESS"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["DISTINDEX_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shared_data():
    folder = REPO.parent / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "the real data sets (../shared/data) are absent"
        )
    return folder


@pytest.fixture(scope="session")
def s3_server():
    with ExitStack() as stack:
        serve_s3(stack, S3_PORT)
        yield os.environ["AWS_ENDPOINT_URL"]


def new_bucket(endpoint):
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    urllib.request.urlopen(urllib.request.Request(f"{endpoint}/{bucket}", method="PUT")).close()
    return f"s3://{bucket}"


@pytest.fixture
def s3(s3_server):
    """The URI of a new, empty bucket. The environment holds the endpoint and the keys."""
    return new_bucket(s3_server)


@pytest.fixture(params=["disk", "s3"])
def root(request, tmp_path):
    """An empty place to store things, as a string: a folder, then a bucket."""
    return str(tmp_path) if request.param == "disk" else request.getfixturevalue("s3")


@pytest.fixture(scope="session")
def ray_cluster():
    """A real two-CPU Ray. Once it is up, engine="auto" means Ray, so tests name their engine."""
    import ray

    start_private(num_cpus=2, object_store_memory=512 << 20)
    yield ray
    ray.shutdown()


@pytest.fixture(params=["local", "ray"])
def engine(request):
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
    return request.param


class JobsCluster:
    """The cluster of cluster/local.py. `environment` reaches its Jobs, Client and S3 servers."""

    def __init__(self, environment, pid):
        self.environment, self.pid = os.environ | environment, pid

    def submit(self, script, *arguments):
        """Run ``python jobs/SCRIPT ARGUMENTS`` through ``ray job submit``; give the finished process."""
        ray = str(Path(sys.executable).with_name("ray"))
        command = [
            ray,
            "job",
            "submit",
            "--",
            sys.executable,
            str(REPO / "jobs" / script),
            *map(str, arguments),
        ]
        for _ in range(30):
            done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
            if "No available agent" not in done.stdout + done.stderr:
                break
            time.sleep(1)
        return done


@pytest.fixture(scope="session")
def jobs_cluster(s3_server):
    command = [sys.executable, str(REPO / "cluster" / "local.py"), "--s3-port", str(S3_PORT)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if line.startswith("{"))
            yield JobsCluster(json.loads(line), process.pid)
        finally:
            process.terminate()


@pytest.fixture
def cli():
    """Run the command line in this process; the result has exit_code, stdout and stderr."""
    from distindex.cli.app import app

    def run(*arguments, input=None):
        return CliRunner().invoke(app, list(map(str, arguments)), input=input, catch_exceptions=False)

    return run
