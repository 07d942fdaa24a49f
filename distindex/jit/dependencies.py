"""The source files that a kernel's machine code can depend on.

A kernel inlines the kernels and constants that its module imports, and Numba watches only the kernel's own
file. Imports are found by pattern, because parsing the modules would slow the start of every command.
"""

import hashlib
import re
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_FROM_IMPORT = re.compile(r"^[ \t]*from +(\.*)([\w.]*) +import +(\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^[ \t]*import +(.*)", re.MULTILINE)
_COMMENT = re.compile("#.*")
_STARTED = time.time()


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _file(stem: Path) -> Path | None:
    """The module or package at a path that has no suffix."""
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)


def _names(listed: str) -> list[str]:
    """``["a", "b.c"]`` for ``"(a as x, b.c)"``."""
    return [item.split()[0] for item in listed.strip("()").split(",") if item.strip()]


def _imported_files(path: Path, package: Path) -> Iterator[Path | None]:
    source = _COMMENT.sub("", _source(path))
    for dots, module, listed in _FROM_IMPORT.findall(source):
        if not dots and module.partition(".")[0] != package.name:
            continue
        origin = path.parents[len(dots) - 1] if dots else package.parent
        stem = origin.joinpath(*module.split("."))
        if not stem.is_dir():
            yield _file(stem)
            continue
        for name in _names(listed):  # a module of that package, or else a name in its __init__.py
            yield _file(stem / name) or _file(stem)
    for listed in _PLAIN_IMPORT.findall(source):
        for module in _names(listed):
            if module.partition(".")[0] == package.name:
                yield _file(package.parent.joinpath(*module.split(".")))


@cache
def _imports(path: Path, package: Path) -> frozenset[Path]:
    return frozenset(filter(None, _imported_files(path, package)))


def dependencies(path: Path, package: Path) -> set[Path]:
    """A module's file, and every file in the folder `package` that it imports, directly or not."""
    found = {path}
    pending = [path]
    while pending:
        new = _imports(pending.pop(), package) - found
        found |= new
        pending += new
    return found


@cache
def source_digest(module: str, path: Path) -> str | None:
    """A digest that changes with the module at `path`, and with all of its package that it imports.

    None if a file has changed under this process, as in an upgrade: it may not hold the code that runs here.
    """
    depth = module.count(".") + (path.name == "__init__.py")
    package = path.parents[depth - 1] if depth else path
    digest = hashlib.sha256()
    for file in sorted(dependencies(path, package)):
        digest.update(_source(file).encode())
        if _STARTED < file.stat().st_ctime <= time.time():  # a time in the future is another clock's
            return None
    return digest.hexdigest()[:16]
