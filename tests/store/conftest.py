import uuid

import pytest

from distindex.store.objects import Store
from tests.store.proxy import serve_proxy
from tests.store.seaweed import seaweedfs

SERVERS = ["moto", pytest.param("seaweedfs", marks=pytest.mark.seaweedfs)]


@pytest.fixture(scope="session")
def seaweed_server():
    with seaweedfs("data") as options:
        yield options


def _empty_store(request):
    if request.param == "disk":
        return Store(request.getfixturevalue("tmp_path") / "store")
    if request.param == "moto":
        return Store(f"{request.getfixturevalue('s3')}/store", request.getfixturevalue("proxy").options())
    return Store(f"s3://data/{uuid.uuid4().hex}", request.getfixturevalue("seaweed_server"))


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
    assert all(fault.struck for fault in proxy_server.faults), proxy_server.faults
