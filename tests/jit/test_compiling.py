"""Compiling in two steps gives what Numba gives, and leaves Numba as it was."""

import gc
import os
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest
from numba.core import errors, types
from numba.core.compiler import Flags
from numba.core.typeinfer import TypeInferer
from numba.extending import intrinsic

from distindex.jit import kernel
from distindex.jit.processes import file_lock
from tests.conftest import REPO


@intrinsic(prefer_literal=True)
def doubled_constant(typing, constant):
    doubled = 2 * constant.literal_value
    return types.int64(constant), lambda context, *_: context.get_constant(types.int64, doubled)


def test_a_callee_is_compiled_once_for_all_constants_unless_it_needs_them():
    plain = kernel(lambda x: x + 1)
    needy = kernel(lambda x: doubled_constant(x))
    caller = kernel(lambda: (plain(1), plain(2), needy(3), needy(4)))
    assert unstored(plain, needy, caller)() == (2, 3, 6, 8)
    assert (len(plain._bodies), len(needy._bodies)) == (1, 2)
    assert plain(5) == 6


def unstored(*kernels):
    """The last of some kernels, none of which will meet the cache."""
    for one in kernels:
        one._disk._prefix = None
    return kernels[-1]


def test_numbas_own_functions_can_call_a_kernel_and_share_what_it_used():
    ones = unstored(kernel(lambda count: np.zeros(count, np.int8) + 1))
    assert ones(2).tolist() == [1, 1]
    assert numba.njit(lambda: len(ones(3)) + len(np.zeros(4, np.int8)))() == 7


def test_an_error_in_a_callee_reaches_python_with_its_values():
    @kernel
    def inner(x):
        if x < 0:
            raise ValueError(x)
        return x

    outer = unstored(inner, kernel(lambda x: inner(x) + 1))
    assert outer(1) == 2
    with pytest.raises(ValueError, match="-7"):
        outer(-7)


def test_a_failure_leaves_numba_as_it_was():
    wrong = unstored(kernel(lambda x: x.nothing))
    before = (Flags.values, TypeInferer.resolve_call, set(vars(wrong.targetctx.codegen())))
    with pytest.raises(errors.TypingError, match="nothing"):
        wrong(1)
    assert (Flags.values, TypeInferer.resolve_call, set(vars(wrong.targetctx.codegen()))) == before
    assert gc.isenabled()


CLOSURES = """
import numpy as np
from numba.extending import register_jitable
from distindex.jit import kernel

def adding(step):
    return register_jitable(lambda x: x + step)

one, two = adding(1), adding(2)

@kernel
def first(x):
    return np.full(1, one(x))

@kernel
def second(x):
    return np.full(1, two(x))

@kernel
def both(x):
    return first(x), second(x)
"""


def test_bodies_from_several_processes_link_into_one_kernel(tmp_path):
    (tmp_path / "closures.py").write_text(CLOSURES)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{REPO}"}

    def printed(calls):
        command = [sys.executable, "-c", f"from closures import *; print({calls})"]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout

    assert printed("first(0)") == "[1]\n"
    assert printed("second(0)") == "[2]\n"
    # The entry of `first` is loaded after its body.
    assert printed("*both(0), first(0)") == "[1] [2] [1]\n"


def test_a_file_lock_is_waited_for_but_not_for_ever(tmp_path):
    path = tmp_path / "lock"
    granted = []

    def wait():
        with file_lock(path, timeout=60) as lock:
            granted.append(lock)

    waiting = threading.Thread(target=wait)
    with file_lock(path, timeout=0) as first:
        waiting.start()
        with file_lock(path, timeout=0.2) as second:
            assert (first, second, granted) == (True, False, [])
    waiting.join()
    assert granted == [True]


FORKING = """
import os, threading
from distindex.jit import kernel

@kernel
def increment(x):
    return x + 1

increment(1)  # which imports filelock, whose handlers of forks then run before ours
compiling = threading.Thread(target=lambda: [increment(x) for x in (1.5, 1j, True)])
compiling.start()
while compiling.is_alive():
    if not os.fork():
        os._exit(0)
    os.wait()
print(len(increment.signatures))
"""


def test_a_fork_does_not_deadlock_with_a_thread_that_compiles(tmp_path):
    (tmp_path / "forking.py").write_text(FORKING)
    environment = os.environ | {"PYTHONPATH": str(REPO), "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "forking.py"]
    assert subprocess.check_output(command, env=environment, timeout=300) == b"4\n"
