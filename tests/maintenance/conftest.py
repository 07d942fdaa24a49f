import pytest

from tests.maintenance.lake import Lake
from tests.store.conftest import proxy, proxy_server, seaweed_server  # noqa: F401


@pytest.fixture
def lake(tmp_path):
    """Three days of ten series on disk, not yet indexed."""
    return Lake(tmp_path)
