"""Parse URIs, open one fsspec filesystem for each set of options, and work around what backends lack.

S3 needs its own create-if-absent. A web server cannot list folders, and need not serve ranges.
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

_CONNECTIONS = 64
_RANGES_AT_ONCE = 4 * _CONNECTIONS
WEB_PROTOCOLS = ("http", "https")
#: A password may hold a slash, as AWS secret keys do; a port and a path are not one.
_PASSWORD = re.compile(r"[^/@]*:(?!\d*/).*@", re.DOTALL)
_SIGNED = re.compile(r"\?(?:.*&)?[\w-]*(?:sig|signature|token|secret|password|credential|key)=", re.I)


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _missing_levels(path: str) -> int:
    """Count the names at the end of an absolute path that do not exist."""
    return 0 if os.path.lexists(path) or path == "/" else 1 + _missing_levels(os.path.dirname(path))


def _file_uri_path(text: str) -> str:
    """Return the decoded path of a ``file://`` URI.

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
    """Return a URI's protocol and path. A local path becomes absolute, to mean the same to every worker."""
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


class Mount(NamedTuple):
    """A filesystem and a URI's path in it, which is not always the text after ``://``."""

    filesystem: Any
    path: str
    #: Takes paths, starts and stops, and returns the bytes of each range or the exception that it raised.
    read_ranges: Callable[[list[str], list[int], list[int]], list[Any]]


#: A parent's filesystems stay here in a forked child, unused: closing one would close the parent's sessions.
_mounts: dict[str, Mount] = {}
_opening = Lock()


def _forget_event_loop() -> None:
    """Reset fsspec's lock in a forked child, where the thread of its event loop does not exist."""
    if reset := getattr(sys.modules.get("fsspec.asyn"), "reset_lock", None):
        reset()


at_fork(after_in_child=_forget_event_loop)


def _new_mount(kind: Any, protocol: str, options: dict[str, Any]) -> Mount:
    import fsspec

    options = options | {"use_listings_cache": False, "skip_instance_cache": True}
    if protocol == "s3":
        options["config_kwargs"] = {"max_pool_connections": _CONNECTIONS, **options.get("config_kwargs", {})}
        if options.get("requester_pays"):  # s3fs 2025.3 would say so only when it reads
            extra = options.get("s3_additional_kwargs") or {}
            options["s3_additional_kwargs"] = {"RequestPayer": "requester", **extra}
    if kind.__module__ == "s3fs.core":  # and not a class of the user's own, which may read otherwise
        from distindex.store.s3_ranges import RecordingSession, S3RangeReader

        options["config_kwargs"] = {"http_session_cls": RecordingSession, **options.get("config_kwargs", {})}
        s3 = fsspec.filesystem(protocol, **options)
        return Mount(s3, "", S3RangeReader(s3, _RANGES_AT_ONCE))
    filesystem = fsspec.filesystem(protocol, **options)
    concurrency = {"batch_size": _RANGES_AT_ONCE} if filesystem.async_impl else {}
    return Mount(filesystem, "", partial(filesystem.cat_ranges, on_error="return", **concurrency))


def mount(protocol: str, uri: str, options: Mapping[str, Any]) -> Mount:
    """Return this process's filesystem for a URI. It never caches listings, which would hide commits."""
    with _opening:
        try:
            import fsspec

            kind = fsspec.get_filesystem_class(protocol)
            # These are the two steps of url_to_fs, which would also open a filesystem for each URI.
            path = kind._strip_protocol(uri)
            given = {**kind._get_kwargs_from_urls(uri), **options}
            settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
            key = repr((os.getpid(), protocol, sorted(given.items()), settings))
            if key not in _mounts:
                _mounts[key] = _new_mount(kind, protocol, given)
        except (ValueError, ImportError, TypeError) as error:
            raise InputError(f"cannot use {protocol}:// storage: {scrub(str(error), options)}") from None
        return _mounts[key]._replace(path=path)


def create_on_s3(s3: Any, path: str, data: bytes, **headers: str) -> None:
    """Put an object unless it exists. An old botocore fails here, where s3fs would drop the condition."""
    bucket, key, _ = s3.split_path(path)
    s3.call_s3("put_object", Bucket=bucket, Key=key, Body=data, IfNoneMatch="*", **headers, **s3.req_kw)


def not_a_file_error(url: str) -> InputError:
    """Return the error for treating a web URL as anything but one file."""
    return InputError(
        f"{url} is not a data file, and a web server cannot be listed or written to; "
        "give the URL of each file of a source, and keep an index on a disk or in an object store"
    )


def web_details(http: Any, url: str) -> dict[str, Any]:
    """Return a web file's details. fsspec calls every failure a missing file, and every page a file."""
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
    """Open a web file for seeking. If the server answers a range with all of it, keep that in memory."""
    start = http.cat_file(url, start=0, end=1) if size != 0 else b""
    if len(start) != 1:
        return io.BytesIO(start)
    opened: IO[bytes] = http.open(url, "rb", cache_type="none", size=size)
    return opened
