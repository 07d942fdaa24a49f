"""The errors that distindex raises. Each takes one message, so all of them survive pickling."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey instead of showing."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class DistindexError(Exception):
    """The root of every error that distindex raises on purpose. Its text is safe to print."""

    def __str__(self) -> str:
        return printable(Exception.__str__(self))


class InputError(DistindexError, ValueError):
    """The data or an argument is wrong; the message says where."""


class LimitError(InputError):
    """The request is beyond a stated limit."""


class BadFileError(InputError):
    """One file of a source cannot be read. `path` names it as the source's listing does."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


class UnknownIdError(InputError, KeyError):
    """No series has that id."""


class AmbiguousIdError(InputError):
    """An id fits several series. Narrow it with a filter."""


class NotFoundError(DistindexError, FileNotFoundError):
    """There is no such source, bucket, index or version."""


class ExpiredError(NotFoundError):
    """The version was vacuumed. Reopen the index."""


class AlreadyExistsError(DistindexError, FileExistsError):
    """Something is already stored where it was to be created."""


class StoreError(DistindexError, OSError):
    """The storage refused or failed a request."""


class CorruptError(StoreError):
    """A stored object is damaged."""


class SourceChangedError(StoreError):
    """A source file changed while it was being read. Run again."""


class EngineError(DistindexError, RuntimeError):
    """Ray could not run the work."""


class OutOfMemoryError(DistindexError, MemoryError):
    """There was too little memory to read or to index the series."""


class MissingExtraError(DistindexError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def explaining_memory(advice: str) -> Iterator[None]:
    """Turn a failed allocation into an error with this advice, unless it has its own."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"ran out of memory; {advice}") from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module.partition('.')[0]} is not installed; install it, or distindex with its "
            f"'{extra}' extra (in a checkout: pip install '.[{extra}]')"
        ) from error
