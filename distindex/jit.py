"""How hot loops are compiled: without the GIL, and cached on disk."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast, overload

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


@cache
def _source_digest(path: Path) -> str:
    """A digest of a module and of the neighbours that it imports from, directly or not."""
    source = path.read_bytes()
    names = re.findall(rb"^from distindex\.\w+\.(\w+) import", source, re.MULTILINE)
    neighbours = [path.with_name(f"{name.decode()}.py") for name in names]
    digests = "".join(_source_digest(other) for other in neighbours if other != path and other.exists())
    return hashlib.sha256(source + digests.encode()).hexdigest()


class _KernelCache(FunctionCache):
    """Numba's disk cache, with two changes."""

    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        # Numba watches only the function's own file, but kernels inline their neighbours' code.
        self._cache_file._source_stamp = _source_digest(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, and SciPy, which triples the start of a query.
        # Machine code needs only the runtime, and a miss still goes on to the compiler.
        rtsys.initialize(context)
        with suppress(OSError, EOFError, UnpicklingError):
            return self._load_overload(signature, context)
        return None


class _LazyCache:
    """Looks for a cache folder only once its kernel is called; most kernels are only ever inlined."""

    def __init__(self, function: Callable[..., Any]):
        self._function = function

    @cached_property
    def _cache(self) -> Any:
        try:
            return _KernelCache(self._function)
        except RuntimeError:  # with nowhere to write, each process compiles for itself
            return NullCache()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba; `options` go to ``numba.njit``.

    ``allocates=False`` turns reference counting off, which a function that creates no array does
    not need and which would cost more than the work of a small one.

    The kernels of a query spell out reductions such as ``max`` and ``all`` as loops: loading a kernel that
    uses Numba's own imports SciPy, which takes longer than the rest of a short command.
    """
    if not options.pop("allocates", True):
        options["_nrt"] = False

    def compile_lazily(function: F) -> F:
        compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
        if numba.config.DISABLE_JIT:
            return function
        compiled._cache = _LazyCache(function)
        return cast(F, compiled)

    return compile_lazily(function) if function else compile_lazily
