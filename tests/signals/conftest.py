import itertools
from contextlib import ExitStack

import pytest

import distindex


@pytest.fixture
def build(tmp_path):
    """Build on threads in a new folder, and close the index after the test."""
    numbers = itertools.count()
    with ExitStack() as stack:

        def run(data, **options):
            uri = tmp_path / f"index-{next(numbers)}"
            return stack.enter_context(distindex.build(data, uri, engine="local", **options))

        yield run
