import pytest

from tests.index.conftest import build  # noqa: F401
from tests.maintenance.lake import LAYOUTS, Lake
from tests.store.conftest import proxy, proxy_server  # noqa: F401


@pytest.fixture(params=LAYOUTS)
def lake(request, tmp_path):
    return Lake(tmp_path, request.param)
