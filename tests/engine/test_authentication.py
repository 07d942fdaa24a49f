import os
import subprocess
import sys

import pytest

from distindex.engine.connect import start_private
from tests.cluster.processes import REPO, separate_process

ASK = "import sys, ray; ray._raylet.GcsClient(address=sys.argv[1]).internal_kv_get(b'x', None, 5)"


def admitted(after_another):
    """Whether a private Ray answers a process that has its token, and one that has another."""
    if after_another:  # Ray has then read its settings already
        os.environ["RAY_AUTH_MODE"] = "disabled"
        start_private(num_cpus=0, object_store_memory=100 << 20)
        sys.modules["ray"].shutdown()
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        os.environ.pop(name, None)
    start_private(num_cpus=1, object_store_memory=100 << 20)
    import ray

    assert ray.get(ray.remote(lambda: 1).remote()) == 1
    command = [sys.executable, "-c", ASK, ray.get_runtime_context().gcs_address]
    quick = os.environ | {"RAY_py_gcs_connect_timeout_s": "2"}
    runs = [
        subprocess.run(command, cwd=REPO, env=quick | token, capture_output=True)
        for token in ({}, {"RAY_AUTH_TOKEN": "0" * 64})
    ]
    ray.shutdown()
    return [run.returncode == 0 for run in runs]


@pytest.mark.slow
@pytest.mark.parametrize("after_another", [False, True])
def test_a_private_ray_asks_for_its_token(after_another):
    with separate_process() as call:
        assert call(admitted, after_another) == [True, False]
