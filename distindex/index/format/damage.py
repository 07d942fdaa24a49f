"""Telling a stored object that contradicts itself from a fault of our own."""

from collections.abc import Iterator
from contextlib import contextmanager

from distindex.store.checksums import damaged


def expect(condition: object, what: str) -> None:
    """Raise ValueError, for the caller to restate as damage to the object that it is reading."""
    if not condition:
        raise ValueError(what)


@contextmanager
def decoding(url: str) -> Iterator[None]:
    """Restate a failure to make records of a JSON document as damage to it."""
    try:
        yield
    except ValueError as error:
        raise damaged(url, f"{error!s:.300}") from None
    except (LookupError, TypeError, AttributeError, OverflowError, OSError, NotImplementedError) as error:
        raise damaged(url, f"{error!r:.200}") from None
