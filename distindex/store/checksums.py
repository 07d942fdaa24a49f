"""Detect damage to stored objects: XXH3-64 checksums, JSON that carries its own, and checks of content."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import xxhash

from distindex.errors import CorruptError

checksum: Callable[..., int] = xxhash.xxh3_64_intdigest

_PREFIX = b'{"checksum":"'
_BODY = len(_PREFIX) + 16


def hex_checksum(data: Any) -> str:
    """Return the checksum of a buffer as 16 hexadecimal digits."""
    return xxhash.xxh3_64_hexdigest(data)


def damaged(url: str, how: str = "its checksum does not match") -> CorruptError:
    """Return the error for a damaged object."""
    return CorruptError(f"{url} is damaged: {how}")


def check(data: Any, expected: str, url: str) -> None:
    """Raise unless `data` has the checksum `expected`."""
    if hex_checksum(data) != expected:
        raise damaged(url)


def compact_json(value: Any) -> str:
    """Encode a value as it is stored: JSON with no spaces, and no NaN or infinity."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def seal(document: dict[str, Any]) -> bytes:
    """Encode a non-empty document as JSON whose first member is the checksum of the bytes after it."""
    members = {name: value for name, value in document.items() if name != "checksum"}
    body = b'",' + compact_json(members).encode()[1:]
    return _PREFIX + hex_checksum(body).encode() + body


def is_sealed(data: bytes) -> bool:
    """Whether `data` is whole as `seal` wrote it."""
    return data[:_BODY] == _PREFIX + hex_checksum(data[_BODY:]).encode()


def unseal(data: bytes, url: str) -> dict[str, Any]:
    """Decode what `seal` wrote, or raise if it is damaged."""
    if not is_sealed(data):
        raise damaged(url)
    try:
        document: dict[str, Any] = json.loads(data)
    except (ValueError, RecursionError):
        raise damaged(url, "it is not JSON") from None
    del document["checksum"]
    return document


def expect(condition: object, what: str) -> None:
    """Raise ValueError unless `condition` holds. Inside `decoding`, that is reported as damage."""
    if not condition:
        raise ValueError(what)


@contextmanager
def decoding(url: str) -> Iterator[None]:
    """Report any failure to decode the object at `url` as damage to it."""
    try:
        yield
    except ValueError as error:
        raise damaged(url, f"{error!s:.300}") from None
    except (LookupError, TypeError, AttributeError, OverflowError, OSError, NotImplementedError) as error:
        raise damaged(url, f"{error!r:.200}") from None
