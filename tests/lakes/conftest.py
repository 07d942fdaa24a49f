from contextlib import ExitStack

import pytest

import distindex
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


@pytest.fixture
def build(tmp_path):
    with ExitStack() as stack:

        def build(source, name="index", **options):
            options = {"engine": "local", "shard_size": 10} | options
            return stack.enter_context(distindex.build(source, tmp_path / name, **options))

        yield build
