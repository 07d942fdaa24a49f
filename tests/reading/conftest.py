import logging

import pytest

import distindex


@pytest.fixture
def build(caplog):
    """Builds a temporary index of signals. `caplog` then holds the warnings of that build alone."""

    def run(data, window="any", **options):
        caplog.clear()
        return distindex.build(data, window=window, engine="local", **options)

    caplog.set_level(logging.WARNING, "distindex")
    return run
