"""Single files on a web server, which cannot list folders and need not serve ranges."""

import io
from typing import IO, Any

from distindex.errors import InputError
from distindex.store.failures import http_status

PROTOCOLS = ("http", "https")


def only_files(url: str) -> InputError:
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
        raise only_files(url)
    if found["size"] is None:
        raise InputError(f"the server does not say how large {url} is; download the file")
    return found


def reader(http: Any, url: str, size: int | None) -> IO[bytes]:
    """A seekable reader. If the server answers a range with the whole file, that is kept in memory."""
    start = http.cat_file(url, start=0, end=1) if size != 0 else b""
    if len(start) != 1:
        return io.BytesIO(start)
    opened: IO[bytes] = http.open(url, "rb", cache_type="none", size=size)
    return opened
