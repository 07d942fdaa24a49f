import uuid

import pytest

from distindex.store.objects import Store
from tests.store.emulators import ACCOUNT, azurite, fake_gcs
from tests.store.proxy import serve_proxy
from tests.store.seaweed import seaweedfs

#: Each server's bucket, as its users would write it, and its fixture.
BUCKETS = {
    "seaweedfs": ("s3://data", "seaweed_server"),
    "azurite": (f"abfss://data@{ACCOUNT}.dfs.core.windows.net", "azurite_server"),
    "fake_gcs": ("gs://data", "fake_gcs_server"),
}
SERVERS = ["moto", *(pytest.param(name, marks=getattr(pytest.mark, name)) for name in BUCKETS)]


@pytest.fixture(scope="session")
def seaweed_server():
    with seaweedfs("data") as options:
        yield options


@pytest.fixture(scope="session")
def azurite_server():
    with azurite("data") as options:
        yield options


@pytest.fixture(scope="session")
def fake_gcs_server():
    with fake_gcs("data") as options:
        yield options


def _empty_store(request):
    if request.param == "disk":
        return Store(request.getfixturevalue("tmp_path") / "store")
    if request.param == "moto":
        return Store(f"{request.getfixturevalue('s3')}/store", request.getfixturevalue("proxy").options())
    bucket, server = BUCKETS[request.param]
    return Store(f"{bucket}/{uuid.uuid4().hex}", request.getfixturevalue(server))


@pytest.fixture(params=["disk", *SERVERS])
def store(request):
    return _empty_store(request)


@pytest.fixture(params=SERVERS)
def remote(request):
    return _empty_store(request)


@pytest.fixture(scope="session")
def proxy_server(s3_server):
    with serve_proxy(s3_server) as server:
        yield server


@pytest.fixture
def proxy(proxy_server):
    """The faulty proxy before moto. A fault that never struck fails the test, which then proved nothing."""
    proxy_server.faults, proxy_server.requests = [], []
    yield proxy_server
    vars(proxy_server).pop("gate", None)
    assert all(fault.struck for fault in proxy_server.faults), proxy_server.faults
