"""A driver says that kernels are compiling when only its workers know."""

import logging
import os
import time

import pytest

from distindex import jit
from distindex.engine import Call, get_engine
from distindex.jit import kernel

SAID = "compiling kernels on a Ray worker"


class Compiler:
    def __init__(self, cores=1):
        pass

    def work(self, compiles):
        """Take long enough for the driver to wonder, with a kernel that has no file and so no cache."""
        os.environ["DISTINDEX_COMPILE_NOTICE"] = ""
        jit._announced.clear()
        try:
            if compiles:
                kernel(eval("lambda: 1", {"__name__": "__main__"}))()
            time.sleep(1.5)
        finally:
            os.environ["DISTINDEX_COMPILE_NOTICE"] = "0"


def in_a_task(compiles):
    list(get_engine("ray").map(Compiler.work, [(Compiler(), compiles)]))


def in_an_actor(compiles):
    pool = get_engine("ray").pool(Compiler)
    pool.group(1).run([Call(0, "work", (compiles,))])
    pool.close()


@pytest.mark.parametrize("run", [in_a_task, in_an_actor])
def test_the_driver_says_that_a_worker_compiles(run, ray_cluster, monkeypatch, caplog):
    monkeypatch.delenv("DISTINDEX_COMPILE_NOTICE")
    monkeypatch.setattr(jit, "_announced", set())
    with caplog.at_level(logging.WARNING):
        run(compiles=False)
        assert SAID not in caplog.text
        run(compiles=True)
    assert caplog.text.count(SAID) == 1
