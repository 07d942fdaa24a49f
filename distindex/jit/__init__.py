"""How hot loops are compiled: without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba
from numba.core.compiler_lock import global_compiler_lock

from distindex.jit.dispatching import Kernel
from distindex.locks import hold_across_forks

F = TypeVar("F", bound=Callable[..., Any])

# A child could neither take the lock of a thread that is compiling or loading a kernel, nor finish its work.
hold_across_forks(global_compiler_lock)


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba; `options` go to ``numba.njit``.

    ``allocates=False`` turns reference counting off, which a function that creates no array does
    not need and which would cost more than the work of a small one.

    Kernels spell out reductions such as ``max`` and ``all``, array expressions and copies of slices as loops,
    and sort with `sorting.argsort`. Numba's own take up to seconds each to compile, and loading a kernel
    that uses them imports SciPy, which takes longer than the rest of a short command.
    """
    if not options.pop("allocates", True):
        options["_nrt"] = False

    def compile_lazily(function: F) -> F:
        if numba.config.DISABLE_JIT:
            return function
        settings = {"nopython": True, "nogil": True, "error_model": "numpy", "boundscheck": None}
        return cast(F, Kernel(function, targetoptions=settings | options))

    return compile_lazily(function) if function else compile_lazily
