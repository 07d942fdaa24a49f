"""Filesystems for URIs, and their failures as errors of ours with no secret in them."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from distindex.errors import DistindexError, InputError, NotFoundError, StoreError

CONNECTIONS = 64
_SECRET_NAME = re.compile("key|secret|token|password|credential|auth|signature|connection_string", re.I)
#: A password may hold a slash, as AWS secret keys do; a port and a path are not one.
_PASSWORD = re.compile(r"[^/@]*:(?!\d*/).*@", re.DOTALL)
_SIGNED = re.compile(r"\?(?:.*&)?[\w-]*(?:sig|signature|token|secret|password|credential|key)=", re.I)
_open_filesystems: dict[str, Any] = {}


def split_uri(uri: str | os.PathLike[str]) -> tuple[str, str]:
    """The protocol and path of a URI. A local path becomes absolute, to mean the same to every worker."""
    if not isinstance(uri, str | os.PathLike) or not os.fspath(uri):
        given = "an empty string" if uri == "" else type(uri).__name__  # unquoted: it may be the options
        raise InputError(f"expected a path or a URI, not {given}")
    protocol, found, path = os.fspath(uri).partition("://")
    if not found or protocol in ("file", "local"):
        return "file", os.path.abspath(os.path.expanduser(path if found else protocol))
    if _SIGNED.search(path) or any(_PASSWORD.match(link) for link in path.split("://")):
        raise InputError(
            f"this {protocol}:// URI holds a password or a signature; give credentials as storage options"
        )
    return ("s3" if protocol == "s3a" else protocol), path.rstrip("/")


def filesystem(protocol: str, options: Mapping[str, Any]) -> Any:
    """This process's filesystem for a protocol. It never caches listings, which would hide commits."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    key = repr((os.getpid(), protocol, sorted(options.items()), settings))
    if key not in _open_filesystems:
        import fsspec

        given = {**options, "use_listings_cache": False, "skip_instance_cache": True}
        if protocol == "s3":
            given["config_kwargs"] = {"max_pool_connections": CONNECTIONS, **given.get("config_kwargs", {})}
        try:
            _open_filesystems[key] = fsspec.filesystem(protocol, **given)
        except (ValueError, ImportError, TypeError) as error:
            raise InputError(f"cannot use {protocol}:// storage: {_scrub(str(error), options)}") from None
    return _open_filesystems[key]


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            yield value


def _scrub(text: str, options: Mapping[str, Any]) -> str:
    environment = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for secret in sorted(_secrets({**environment, **options}), key=len, reverse=True):
        text = text.replace(secret, "***")
    return re.sub(r"://[^/\s@]+@", "://***@", text)


def bucket_is_missing(s3: Any, bucket: str) -> bool:
    """True only if the server says so. A role that is confined to a prefix may not ask about its bucket."""
    try:
        s3.call_s3("head_bucket", Bucket=bucket)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def s3_code(error: BaseException) -> str:
    """The code that an S3 server gave for a failure, or an empty string."""
    for candidate in (error, error.__cause__):
        if isinstance(response := getattr(candidate, "response", None), dict):
            return str(response.get("Error", {}).get("Code", ""))
    return ""


def translate(error: Exception, action: str, url: str, options: Mapping[str, Any]) -> DistindexError:
    """Restate a filesystem's failure. Raise the result ``from None``: the original may quote a secret."""
    if isinstance(error, DistindexError):
        return error
    if s3_code(error) == "NoSuchBucket":
        return NotFoundError(f"the bucket of {url} does not exist")
    if isinstance(error, FileNotFoundError | NotADirectoryError) and action != "write":
        return NotFoundError(f"{url} does not exist")
    reason = _scrub(getattr(error, "strerror", None) or str(error) or type(error).__name__, options)
    return StoreError(f"cannot {action} {url}: {reason}")
