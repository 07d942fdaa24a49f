"""The errors that distindex raises. Each takes one message, so all of them survive pickling."""

from importlib import import_module
from types import ModuleType


class DistindexError(Exception):
    """The root of every error that distindex raises on purpose."""


class InputError(DistindexError, ValueError):
    """The data or an argument is wrong; the message says where."""


class LimitError(InputError):
    """The request is beyond a stated limit."""


class UnknownIdError(InputError, KeyError):
    """No series has that id."""

    __str__ = Exception.__str__  # KeyError's would put the message in quotes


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


class MissingExtraError(DistindexError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module.partition('.')[0]} is not installed; install it, or distindex with its "
            f"'{extra}' extra (in a checkout: pip install '.[{extra}]')"
        ) from error
