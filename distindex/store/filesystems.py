"""MERGED: rewrite as one docstring.

From what a user calls a place to a protocol and a path.

This process's fsspec filesystems.

Single files on a web server, which cannot list folders and need not serve ranges.
"""

import io
import logging
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from distindex.errors import InputError
from distindex.locks import Lock, at_fork
from distindex.store.failures import http_status, scrub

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


CONNECTIONS = 64
_RANGES_AT_ONCE = 4 * CONNECTIONS

#: A parent's filesystems stay here in a forked child, unused: closing one would close the parent's sessions.
_filesystems: dict[str, "Mount"] = {}
_opening = Lock()


def _forget_event_loop() -> None:
    """The loop's thread does not survive a fork, and fsspec leaves the loop's lock as it was."""
    if reset := getattr(sys.modules.get("fsspec.asyn"), "reset_lock", None):
        reset()


at_fork(after_in_child=_forget_event_loop)


class Mount(NamedTuple):
    """A filesystem, and what it calls a URI. That is not always the text after ``://``."""

    filesystem: Any
    path: str
    #: Given paths, starts and stops, the bytes of each range or an exception in their place.
    read_ranges: Callable[[list[str], list[int], list[int]], list[Any]]


def _range_reader(filesystem: Any) -> Callable[..., list[Any]]:
    if type(filesystem).__module__ == "s3fs.core":  # and no class of the user's own, which may read otherwise
        from distindex.store.s3_ranges import S3Ranges

        return S3Ranges(filesystem, _RANGES_AT_ONCE)
    concurrency = {"batch_size": _RANGES_AT_ONCE} if filesystem.async_impl else {}
    return partial(filesystem.cat_ranges, on_error="return", **concurrency)


def _open(protocol: str, uri: str, options: Mapping[str, Any]) -> Mount:
    import fsspec

    kind = fsspec.get_filesystem_class(protocol)
    # These are the two steps of url_to_fs, which would also open a filesystem for each URI.
    path = kind._strip_protocol(uri)
    given = {**kind._get_kwargs_from_urls(uri), **options}
    settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    key = repr((os.getpid(), protocol, sorted(given.items()), settings))
    if key not in _filesystems:
        given |= {"use_listings_cache": False, "skip_instance_cache": True}
        if protocol == "s3":
            given["config_kwargs"] = {"max_pool_connections": CONNECTIONS, **given.get("config_kwargs", {})}
        filesystem = fsspec.filesystem(protocol, **given)
        _filesystems[key] = Mount(filesystem, path, _range_reader(filesystem))
    return _filesystems[key]._replace(path=path)


def locate(protocol: str, uri: str, options: Mapping[str, Any]) -> Mount:
    """The filesystem for a URI. It never caches listings, which would hide commits."""
    with _opening:
        try:
            return _open(protocol, uri, options)
        except (ValueError, ImportError, TypeError) as error:
            raise InputError(f"cannot use {protocol}:// storage: {scrub(str(error), options)}") from None


WEB_PROTOCOLS = ("http", "https")


def not_a_file_error(url: str) -> InputError:
    """The error for treating a URL as anything but one file."""
    return InputError(
        f"{url} is not a data file, and a web server cannot be listed or written to; "
        "give the URL of each file of a source, and keep an index on a disk or in an object store"
    )


def details(http: Any, url: str) -> dict[str, Any]:
    """A file's details. fsspec calls every failure a missing file, and every page a file."""
    try:
        found: dict[str, Any] = http.info(url)
    except FileNotFoundError as error:
        if error.__cause__ is None or http_status(error) in (404, 410):
            raise
        raise error.__cause__ from None
    if found.get("url", "").endswith("/") and found.get("mimetype") == "text/html":
        raise not_a_file_error(url)
    if found["size"] is None:
        raise InputError(f"the server does not say how large {url} is; download the file")
    return found


def web_reader(http: Any, url: str, size: int | None) -> IO[bytes]:
    """A seekable reader. If the server answers a range with the whole file, that is kept in memory."""
    start = http.cat_file(url, start=0, end=1) if size != 0 else b""
    if len(start) != 1:
        return io.BytesIO(start)
    opened: IO[bytes] = http.open(url, "rb", cache_type="none", size=size)
    return opened
