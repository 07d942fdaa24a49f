"""Copies of what release 0.2 stored, and its sources back in their bucket."""

import shutil

import fsspec
import pytest

import distindex
from tests.released.cases import BUCKET, FIXTURES


@pytest.fixture
def upload(s3_server):
    """Copy a folder of the fixtures into the bucket, which starts empty: to its own place, or else `to`."""
    s3 = fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False)
    s3.mkdir(BUCKET)

    def run(folder, to=None):
        for file in (FIXTURES / folder).rglob("*"):
            if file.is_file():
                s3.pipe(f"{BUCKET}/{to or folder}/{file.relative_to(FIXTURES / folder)}", file.read_bytes())

    yield run
    s3.rm(BUCKET, recursive=True)


@pytest.fixture
def copied(tmp_path):
    return lambda folder: shutil.copytree(FIXTURES / folder, tmp_path / folder)


@pytest.fixture
def opened(copied):
    def run(name):
        index = distindex.open(copied(f"indexes/{name}"), engine="local")
        assert (index.verify().ok, index.info()["format"]) == (True, 2)
        return index

    return run
