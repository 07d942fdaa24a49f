import pytest

from tests.lakes.writers import Delta, Iceberg


@pytest.fixture
def delta(tmp_path):
    return Delta(str(tmp_path))


@pytest.fixture
def iceberg(tmp_path):
    return Iceberg(str(tmp_path), tmp_path)


@pytest.fixture(params=["delta", "iceberg"])
def lake(request):
    """A table to be, on disk."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["delta", "iceberg"])
def any_lake(request, root, tmp_path):
    """A table to be, on disk and then on S3."""
    return Delta(root) if request.param == "delta" else Iceberg(root, tmp_path)
