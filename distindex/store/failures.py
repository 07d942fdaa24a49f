"""Translate the exceptions of filesystems into distindex's errors, with secrets removed from their text."""

import errno
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, unquote

from distindex.errors import DistindexError, NotFoundError, StoreError

_SECRET_NAME = re.compile("key|secret|token|password|credential|auth|signature|connection_string", re.I)
#: A secret within a URL, a connection string or a header. The group is its value.
_NAMED_SECRET = re.compile(
    r"(?:\b(?:sig|[\w-]*(?:signature|token|password|credential)|AccountKey)=|\bBearer )([^\s&;,'\"<)]+)", re.I
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_FULL_CODES = ("XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "QuotaExceeded")


class RefusedError(StoreError):
    """The store turned a request down, so the request changed nothing. Sending it again will not help."""


class DiskFullError(RefusedError):
    """The disk, or the user's quota on it, is full."""


class ReadOnlyError(RefusedError):
    """The disk is mounted read-only."""


class DeniedError(RefusedError):
    """The user or role lacks a permission."""


class UnsupportedError(RefusedError):
    """The store cannot do what was asked of it."""


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str):
            yield from _NAMED_SECRET.findall(value)
            yield from re.findall(r"://[^/:]*:(.+)@", value)
            if _SECRET_NAME.search(str(name)):
                yield value


def scrub(text: str, options: Mapping[str, Any]) -> str:
    """Return a library's message as one plain line, with stars for secrets.

    Those are the secrets of the options and of the environment, and whatever is written like one.
    """
    text = _COLOUR.sub("", text)
    environment = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "AZURE_"))}
    secrets = {one for one in _secrets({"": environment, **options}) if len(one) > 3}
    spellings = {spelled for one in secrets for spelled in (one, unquote(one), quote(one, safe=""))}
    for secret in sorted(spellings, key=len, reverse=True):
        text = text.replace(secret, "***")
    text = _NAMED_SECRET.sub(lambda found: found[0].removesuffix(found[1]) + "***", text)
    return " ".join(re.sub(r"://[^/\s@]+@", "://***@", text).split())


def error_code(error: BaseException) -> str:
    """Return the code that an S3 or Azure server gave for a failure, or an empty string."""
    for candidate in (error, error.__cause__):
        if isinstance(response := getattr(candidate, "response", None), dict):
            return str(response.get("Error", {}).get("Code", ""))
        if code := getattr(candidate, "error_code", None):
            return str(getattr(code, "value", code))
    return ""


def http_status(error: BaseException) -> int | None:
    """Return the HTTP status behind a failure, wherever botocore, Azure, aiohttp or gcsfs put it."""
    for candidate in (error, error.__cause__):
        if isinstance(response := getattr(candidate, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status_code", "status", "code"):
            if isinstance(status := getattr(candidate, name, None), int):
                return status
    return 403 if str(error).startswith("Forbidden: ") else None


def translate(error: Exception, action: str, url: str, options: Mapping[str, Any]) -> DistindexError:
    """Return our error for a filesystem's. Raise it ``from None``: the original may quote a secret."""
    if isinstance(error, DistindexError):
        return error
    code = error_code(error)
    status = http_status(error)
    number = getattr(error, "errno", None)
    if code in ("NoSuchBucket", "ContainerNotFound"):
        return NotFoundError(f"the bucket of {url} does not exist")
    if isinstance(error, FileNotFoundError | NotADirectoryError) and action != "write":
        return NotFoundError(f"{url} does not exist")
    reason = scrub(getattr(error, "strerror", None) or str(error) or type(error).__name__, options)
    failed = f"cannot {action} {url}: {reason}"
    if number in (errno.ENOSPC, errno.EDQUOT) or code in _FULL_CODES or status == 507:
        return DiskFullError(f"{failed}; the disk or its quota is full, so free some space and run again")
    if number == errno.EROFS:
        return ReadOnlyError(f"{failed}; the disk is read-only")
    if isinstance(error, PermissionError) or status in (401, 403):
        return DeniedError(failed)
    if isinstance(error, NotImplementedError) or status == 501:
        return UnsupportedError(failed)
    return StoreError(failed)
