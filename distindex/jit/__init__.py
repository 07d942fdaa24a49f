"""The `kernel` decorator: compile a function with Numba at its first call, and cache the result on disk.

The cache has one file for each compiled body and entry point (see `compiler`), named by a digest of all that
decides its content. Numba's own cache would not do. It watches only a kernel's own source file, and after a
failed write, or when two processes compile at once, its index can point at other code.
"""

import hashlib
import logging
import os
import pickle
import re
import secrets
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import sigutils, typing
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral

from distindex.jit.compiler import Body, BodyLibrary, compile_body, compile_entry
from distindex.jit.processes import file_lock, runs_as_python, start_precompiling
from distindex.locks import hold_across_forks

F = TypeVar("F", bound=Callable[..., Any])
Types = tuple[Any, ...]

log = logging.getLogger(__name__)

# A forked child could neither take the lock of a thread that is compiling, nor finish that thread's work.
hold_across_forks(global_compiler_lock)


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with Numba, to run without the GIL; `options` go to ``numba.njit``.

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


class Kernel(CPUDispatcher):
    """A Numba dispatcher that finds each signature in memory or on disk, or else compiles it.

    Its `signatures` are only those with which Python has called it. It cannot call itself.
    """

    def __init__(self, function: Callable[..., Any], locals: Any = None, targetoptions: Any = None):
        super().__init__(function, locals, targetoptions)
        self._disk = KernelCache(function, self.targetctx)
        self._bodies: dict[Types, Body] = {}
        self._need_literals: set[Types] = set()

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        """Return the function to run when Python calls with new types."""
        if runs_as_python(self):
            return self.py_func
        return super()._compile_for_args(*arguments, **named)

    def compile(self, signature: Any) -> Any:
        """Return the entry point for a call from Python."""
        types = _argument_types(signature)
        with global_compiler_lock:
            if self._load_entry(types):
                return self.overloads[types].entry_point
            announce_compiling()
        # File locks are taken and released outside Numba's lock: a fork blocks them, then waits for that one.
        start_precompiling(writable_folder())
        with self._disk.locked(types), global_compiler_lock:
            if not self._load_entry(types):  # another thread or process may have compiled it meanwhile
                self._cache_misses[types] += 1
                entry = compile_entry(self, self._body(types))
                self._disk.save_entry(types, entry)
                self.add_overload(entry)
            return self.overloads[types].entry_point

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Tell Numba the type of a call from compiled code."""
        parameters, types = self.fold_argument_types(arguments, named)
        with global_compiler_lock:
            signature = self._body_for_call(tuple(types)).signature
        return typing.make_concrete_template(self.__name__, self.__name__, [signature]), parameters, types, {}

    def get_overload(self, signature: Any) -> Any:
        """Return the key under which Numba then finds the code to call."""
        return self._bodies[_argument_types(signature)].descriptor

    def _load_entry(self, types: Types) -> bool:
        """Load the entry point from disk unless it is in memory, and return whether there is one."""
        if types not in self.overloads and (entry := self._disk.load_entry(types)):
            self._cache_hits[types] += 1
            self.add_overload(entry)
        return types in self.overloads

    def _body(self, types: Types) -> Body:
        if types not in self._bodies:
            body = self._disk.load_body(types)
            if body is None:
                with self._compiling_counter:
                    body = compile_body(self, types)
                self._disk.save_body(types, body)
            library = BodyLibrary(self.targetctx.codegen(), self.__name__, body.code)
            self.targetctx.insert_user_function(body.descriptor, body.descriptor, [library])
            self._bodies[types] = body
        return self._bodies[types]

    def _body_for_call(self, types: Types) -> Body:
        """Share one body among all constant arguments, which LLVM folds in. Numba would compile one each."""
        plain = tuple(unliteral(one) for one in types)
        if plain != types and plain not in self._need_literals:
            try:
                return self._body(plain)
            except Exception:  # an intrinsic that needs a constant can fail in any way
                self._need_literals.add(plain)
        return self._body(types)


def _argument_types(signature: Any) -> Types:
    return tuple(sigutils.normalize_signature(signature)[0])


_announced: set[str] = set()


def announce_compiling(where: str = "") -> None:
    """Log, once in a process, that the wait is for the compiler.

    It is a warning because Python shows those even if the program has set up no logging. It has a logger of
    its own, which a Ray worker redirects to the driver.
    """
    if _announced or os.environ.get("DISTINDEX_COMPILE_NOTICE") == "0":
        return
    _announced.add(where)
    log.getChild("notice").warning(
        "compiling kernels%s, which takes some seconds; they are kept for later runs, "
        "and `distindex warm-up` compiles them all",
        where and f" {where}",
    )


# The cache on disk

_CHECKSUM_BYTES = 4
#: How long to wait for another process, which may have been suspended, before compiling the same kernel.
_LOCK_SECONDS = 60.0
_unwritable: set[Path] = set()


class KernelCache:
    """The compiled bodies and entry points of one kernel, by argument types. It reads nothing until asked."""

    def __init__(self, function: Callable[..., Any], context: Any):
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__name__}"
        self._file = Path(function.__code__.co_filename)
        self._pycache = self._file.parent / "__pycache__"
        self._context = context

    def load_body(self, types: Types) -> Body | None:
        return cast(Body | None, self._load(types, "body"))

    def save_body(self, types: Types, body: Body) -> None:
        if not body.code.holds_addresses:
            self._save(types, "body", body)

    def load_entry(self, types: Types) -> Any:
        # Machine code needs only Numba's runtime. Its own loader would first import the whole compiler and
        # SciPy, which triples the start-up time of a query.
        rtsys.initialize(self._context)
        reduced = self._load(types, "entry")
        return reduced and CompileResult._rebuild(self._context, *reduced)

    def save_entry(self, types: Types, entry: Any) -> None:
        if not entry.library.has_dynamic_globals:
            self._save(types, "entry", entry._reduce())

    @contextmanager
    def locked(self, types: Types) -> Iterator[None]:
        """Wait for any process that is compiling this entry point, and make others wait in turn."""
        folder = self._prefix and writable_folder(self._pycache)
        if not folder:
            yield
            return
        path = folder / f"{self._file_name(types, 'entry')}.lock"
        try:
            with file_lock(path, _LOCK_SECONDS):
                yield
        finally:
            with suppress(OSError):
                path.unlink()

    @cached_property
    def _prefix(self) -> str | None:
        """The start of the file names for the current source, or None if the kernel cannot be cached."""
        try:
            digest = _source_digest(self._module, self._file)
        except OSError:
            return None
        return digest and f"{self._name}-{digest}"

    def _file_name(self, types: Types, step: str) -> str:
        cpu = self._context.codegen().magic_tuple()
        target = (types, step, cpu, numba.__version__, sys.implementation.cache_tag)
        return f"{self._prefix}-{hashlib.sha256(repr(target).encode()).hexdigest()[:24]}.kernel"

    def _load(self, types: Types, step: str) -> Any:
        if self._prefix is None:
            return None
        name = self._file_name(types, step)
        for folder in _cache_folders(self._pycache):
            if payload := _read_checked(folder / name):
                return pickle.loads(payload)
        return None

    def _save(self, types: Types, step: str, value: Any) -> None:
        if self._prefix is None:
            return
        name = self._file_name(types, step)
        payload = dumps(value)
        folders = _cache_folders(self._pycache)
        if any(_write_atomically(folder / name, payload) for folder in folders):
            self._remove_outdated()
        elif folders[-1] not in _unwritable:
            _unwritable.add(folders[-1])
            log.getChild("cache").warning(
                "cannot write compiled kernels to %s, so every process compiles its own; "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                folders[-1],
            )

    def _remove_outdated(self) -> None:
        """Delete the files of older source from ``__pycache__``. Other folders may serve other installs."""
        with suppress(OSError):
            for path in self._pycache.glob(f"{self._name}-*.kernel"):
                if not path.name.startswith(f"{self._prefix}-"):
                    path.unlink()


def _cache_folders(pycache: Path) -> list[Path]:
    """Return the folders that are read, in order. New kernels go to the first that can be written."""
    if numba.config.CACHE_DIR:
        is_read_only = pycache.is_dir() and not os.access(pycache, os.W_OK)
        chosen = Path(numba.config.CACHE_DIR, "distindex")
        return [pycache, chosen] if is_read_only else [chosen]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [pycache, Path(user_cache, "distindex-kernels")]


def writable_folder(pycache: Path = Path(__file__).parent / "__pycache__") -> Path | None:
    """Return the folder that new kernels go to, if there is one."""
    for folder in _cache_folders(pycache):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES, "little")


def _write_atomically(path: Path, payload: bytes) -> bool:
    """Write a checksum and the payload, and return whether that worked."""
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(_checksum(payload) + payload)
        temporary.replace(path)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        return False
    return True


def _read_checked(path: Path) -> bytes | None:
    """Return a file's payload, or None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    payload = data[_CHECKSUM_BYTES:]
    return payload if payload and data[:_CHECKSUM_BYTES] == _checksum(payload) else None


# The source that a kernel depends on. A kernel inlines the kernels and constants that its module imports.
# Imports are found by regular expressions, because parsing the modules would slow the start of every command.

_FROM_IMPORT = re.compile(r"^[ \t]*from +(\.*)([\w.]*) +import +(\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^[ \t]*import +(.*)", re.MULTILINE)
_COMMENT = re.compile("#.*")
_STARTED = time.time()


@cache
def _source_digest(module: str, path: Path) -> str | None:
    """Return a digest of the module at `path` and of its `dependencies`.

    Return None if a file has changed since this process started, as in an upgrade, because the file may not
    hold the code that runs here.
    """
    depth = module.count(".") + (path.name == "__init__.py")
    package = path.parents[depth - 1] if depth else path
    digest = hashlib.sha256()
    for file in sorted(dependencies(path, package)):
        digest.update(_source(file).encode())
        if _STARTED < file.stat().st_ctime <= time.time():  # a time in the future is another clock's
            return None
    return digest.hexdigest()[:16]


def dependencies(path: Path, package: Path) -> set[Path]:
    """Return a module's file, and every file in the folder `package` that it imports, directly or not."""
    found = {path}
    pending = [path]
    while pending:
        new = _direct_imports(pending.pop(), package) - found
        found |= new
        pending += new
    return found


@cache
def _direct_imports(path: Path, package: Path) -> frozenset[Path]:
    source = _COMMENT.sub("", _source(path))
    files = []
    for dots, module, names in _FROM_IMPORT.findall(source):
        if dots or module.partition(".")[0] == package.name:
            origin = path.parents[len(dots) - 1] if dots else package.parent
            stem = origin.joinpath(*module.split("."))
            if stem.is_dir():  # each name is a module of that package, or else is in its __init__.py
                files += [_module_file(stem / name) or _module_file(stem) for name in _imported_names(names)]
            else:
                files.append(_module_file(stem))
    for names in _PLAIN_IMPORT.findall(source):
        for module in _imported_names(names):
            if module.partition(".")[0] == package.name:
                files.append(_module_file(package.parent.joinpath(*module.split("."))))
    return frozenset(filter(None, files))


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _module_file(stem: Path) -> Path | None:
    """Return the file of the module or package at a path that has no suffix."""
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)


def _imported_names(names: str) -> list[str]:
    """Return ``["a", "b.c"]`` for ``"(a as x, b.c)"``."""
    return [item.split()[0] for item in names.strip("()").split(",") if item.strip()]
