import os
import subprocess
import sys

import pytest

from tests.cluster.processes import REPO, separate_process

ASK = "import sys, ray; ray._raylet.GcsClient(address=sys.argv[1]).internal_kv_get(b'x', None, 5)"


def admitted(import_first):
    """Whether a private Ray answers a process that has its token, and one that has another."""
    for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN"):
        os.environ.pop(name, None)
    if import_first:
        import ray
    from distindex.engine.connect import start_private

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
@pytest.mark.parametrize("import_first", [False, True])
def test_a_private_ray_asks_for_its_token(import_first):
    with separate_process() as call:
        assert call(admitted, import_first) == [True, False]
