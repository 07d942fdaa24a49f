"""This process's fsspec filesystems."""

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from distindex.errors import InputError
from distindex.locks import Lock, at_fork
from distindex.store.failures import scrub

CONNECTIONS = 64
_RANGES_AT_ONCE = 4 * CONNECTIONS

#: A parent's filesystems stay here in a forked child, unused: closing one would close the parent's sessions.
_filesystems: dict[str, "Located"] = {}
_opening = Lock()


def _forget_event_loop() -> None:
    """The loop's thread does not survive a fork, and fsspec leaves the loop's lock as it was."""
    if reset := getattr(sys.modules.get("fsspec.asyn"), "reset_lock", None):
        reset()


at_fork(after_in_child=_forget_event_loop)


class Located(NamedTuple):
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


def _open(protocol: str, uri: str, options: Mapping[str, Any]) -> Located:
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
        _filesystems[key] = Located(filesystem, path, _range_reader(filesystem))
    return _filesystems[key]._replace(path=path)


def locate(protocol: str, uri: str, options: Mapping[str, Any]) -> Located:
    """The filesystem for a URI. It never caches listings, which would hide commits."""
    with _opening:
        try:
            return _open(protocol, uri, options)
        except (ValueError, ImportError, TypeError) as error:
            raise InputError(f"cannot use {protocol}:// storage: {scrub(str(error), options)}") from None
