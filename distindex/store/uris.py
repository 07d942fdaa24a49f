"""From what a user calls a place to a protocol and a path."""

import logging
import os
import re
from urllib.parse import unquote

from distindex.errors import InputError

log = logging.getLogger(__name__)

#: A password may hold a slash, as AWS secret keys do; a port and a path are not one.
_PASSWORD = re.compile(r"[^/@]*:(?!\d*/).*@", re.DOTALL)
_SIGNED = re.compile(r"\?(?:.*&)?[\w-]*(?:sig|signature|token|secret|password|credential|key)=", re.I)


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _missing_levels(path: str) -> int:
    """How many names at the end of an absolute path do not exist."""
    return 0 if os.path.lexists(path) or path == "/" else 1 + _missing_levels(os.path.dirname(path))


def _file_uri_path(text: str) -> str:
    """The path in a ``file://`` URI, decoded.

    Programs also put ``file://`` before a plain path, in which Spark may have named a folder ``t=10%3A30``.
    So the text is taken as it stands if more of it exists that way.
    """
    if text.startswith("localhost/"):
        text = text.removeprefix("localhost")
    literal = _absolute(text)
    decoded = _absolute(unquote(text, errors="surrogateescape"))
    if decoded == literal or _missing_levels(decoded) <= _missing_levels(literal):
        return decoded
    log.warning("taking file://%s as it is written, because %r does not exist", text, decoded)
    return literal


def split_uri(uri: str | os.PathLike[str]) -> tuple[str, str]:
    """The protocol and path of a URI. A local path becomes absolute, to mean the same to every worker."""
    if not isinstance(uri, str | os.PathLike) or not os.fspath(uri):
        given = "an empty string" if uri == "" else type(uri).__name__  # unquoted: it may be the options
        raise InputError(f"expected a path or a URI, not {given}")
    protocol, found, path = os.fspath(uri).partition("://")
    if not found:
        return "file", _absolute(os.fspath(uri))
    if protocol in ("file", "local"):
        return "file", _file_uri_path(path) if protocol == "file" else _absolute(path)
    if _SIGNED.search(path) or any(_PASSWORD.match(link) for link in path.split("://")):
        raise InputError(
            f"this {protocol}:// URI holds a password or a signature; give credentials as storage options"
        )
    return ("s3" if protocol == "s3a" else protocol), path.rstrip("/")
