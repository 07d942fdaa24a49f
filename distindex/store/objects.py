"""The objects under one local folder or URI."""

from __future__ import annotations

import builtins
import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import IO, Any, NamedTuple

import numpy as np

from distindex.errors import CorruptError, NotFoundError
from distindex.store import disk
from distindex.store.checksums import damaged
from distindex.store.filesystems import (
    CONNECTIONS,
    bucket_is_missing,
    filesystem,
    s3_code,
    split_uri,
    translate,
)

ATTEMPTS = 5


@dataclass(frozen=True)
class ObjectInfo:
    """An object as listed. `tag` changes when it is rewritten; `modified` is in epoch seconds."""

    key: str
    size: int
    tag: str
    modified: float


class Ranges(NamedTuple):
    """Non-empty byte ranges of one object."""

    key: str
    starts: Sequence[int]
    stops: Sequence[int]


class Store:
    """The objects under a root, named by keys relative to it. The empty key is the root itself.

    A store pickles with its options, so that a task can use it; its ``repr`` shows none of them.
    """

    def __init__(self, uri: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None):
        self.protocol, self.root = split_uri(uri)
        self.is_local = self.protocol == "file"
        self.uri = self.root if self.is_local else f"{self.protocol}://{self.root}"
        self.options = dict(storage_options or {})
        self._opened: tuple[int, Any] = 0, None

    def __repr__(self) -> str:
        return f"Store({self.uri!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.uri, self.options)

    @property
    def _fs(self) -> Any:
        if self._opened[0] != os.getpid():  # a filesystem does not survive a fork
            self._opened = os.getpid(), filesystem(self.protocol, {} if self.is_local else self.options)
        return self._opened[1]

    def path(self, key: str = "") -> str:
        """An object's name within its filesystem."""
        return f"{self.root.rstrip('/')}/{key}" if key else self.root

    def url(self, key: str = "") -> str:
        """An object's full name, for messages."""
        return f"{self.uri.rstrip('/')}/{key}" if key else self.uri

    @contextmanager
    def translating(self, action: str, key: str = "") -> Iterator[None]:
        """Turn what the filesystem raises into an error that names the object."""
        try:
            yield
        except Exception as error:
            raise translate(error, action, self.url(key), self.options) from None

    def read(self, key: str = "") -> bytes:
        """A whole object."""
        with self.translating("read", key):
            if self.is_local:
                with open(self.path(key), "rb") as file:
                    return file.read()
            return bytes(self._fs.cat_file(self.path(key)))

    def read_ranges(self, wanted: Sequence[Ranges]) -> builtins.list[bytes]:
        """Every range, in order, in one round of concurrent requests. A short one is an error."""
        if not self.is_local:
            return self._request_ranges([(r.key, *span) for r in wanted for span in zip(*r[1:], strict=True)])
        found: builtins.list[bytes] = []
        for key, starts, stops in wanted:
            try:
                parts = disk.read_ranges(self.path(key), starts, stops)
            except OSError as error:
                raise translate(error, "read", self.url(key), self.options) from None
            if sum(map(len, parts)) != sum(stops) - sum(starts):
                raise self._truncated(key)
            found += parts
        return found

    def _truncated(self, key: str) -> CorruptError:
        return damaged(self.url(key), "it is shorter than it should be")

    def _request_ranges(self, spans: Sequence[tuple[str, int, int]]) -> builtins.list[bytes]:
        found: dict[int, bytes] = {}
        pending = list(range(len(spans)))
        concurrency = {"batch_size": 4 * CONNECTIONS} if self._fs.async_impl else {}
        for _ in range(ATTEMPTS):
            if not pending:
                break
            keys, starts, stops = zip(*(spans[i] for i in pending), strict=True)
            with self.translating("read", keys[0]):
                paths = [self.path(key) for key in keys]
                replies = self._fs.cat_ranges(paths, [*starts], [*stops], on_error="return", **concurrency)
            for i, key, start, stop, reply in zip(pending, keys, starts, stops, replies, strict=True):
                if not isinstance(reply, Exception):
                    if len(reply) == stop - start:
                        found[i] = reply
                elif s3_code(reply) == "InvalidRange":
                    raise self._truncated(key)
                else:
                    raise translate(reply, "read", self.url(key), self.options) from None
            pending = [i for i in pending if i not in found]
        if pending:
            raise self._truncated(spans[pending[0]][0])
        return [found[i] for i in range(len(spans))]

    def open(self, key: str = "", size: int | None = None) -> IO[bytes]:
        """A seekable reader with no read-ahead. Giving the `size` saves a request."""
        with self.translating("read", key):
            if self.is_local:
                return open(self.path(key), "rb")
            known = {"size": size} if size and self.protocol == "s3" else {}
            reader: IO[bytes] = self._fs.open(self.path(key), "rb", cache_type="none", **known)
            return reader

    def write(self, key: str, data: Any) -> None:
        """Store a buffer durably. It appears whole or not at all, and replaces what was there."""
        with self.translating("write", key):
            if self.is_local:
                disk.publish(self.path(key), data, replace=True)
            else:
                self._fs.pipe_file(self.path(key), bytes(data))

    def upload(self, key: str, filename: str) -> None:
        """Like `write`, from a local file of any size."""
        with self.translating("write", key):
            if self.is_local:
                self.write(key, np.memmap(filename, mode="r") if os.path.getsize(filename) else b"")
            else:
                self._fs.put_file(filename, self.path(key))

    def create(self, key: str, data: bytes) -> bool:
        """Store an object unless it exists, atomically.

        False does not prove that another writer won: a retried request can lose to itself.
        """
        with self.translating("write", key):
            attempt = 0
            while True:
                try:
                    if self.is_local:
                        disk.publish(self.path(key), data, replace=False)
                    else:
                        self._fs.pipe_file(self.path(key), data, mode="create")
                    return True
                except OSError as error:
                    code = s3_code(error)
                    if isinstance(error, FileExistsError) or code == "PreconditionFailed":
                        return False
                    attempt += 1
                    if code not in ("ConditionalRequestConflict", "OperationAborted") or attempt > ATTEMPTS:
                        raise
                    time.sleep(0.05 * 2**attempt)

    def _described(self, path: str, details: Mapping[str, Any]) -> ObjectInfo:
        moment = next((details[n] for n in ("LastModified", "mtime", "created") if details.get(n)), 0.0)
        modified = moment.timestamp() if isinstance(moment, datetime) else float(moment)
        tag = str(details.get("ETag") or details.get("etag") or repr(modified)).strip('"')
        key = path.lstrip("/").removeprefix(self.root.lstrip("/")).lstrip("/")
        return ObjectInfo(key, int(details["size"]), tag, modified)

    def info(self, key: str = "") -> ObjectInfo | None:
        """An object's details; None if there is none, or only a folder."""
        try:
            with self.translating("read", key):
                if self.is_local:
                    return _local_info(self.path(key), key)
                details = self._fs.info(self.path(key))
        except NotFoundError:
            return None
        return self._described(self.path(key), details) if details["type"] == "file" else None

    def list(self, prefix: str = "") -> builtins.list[ObjectInfo]:
        """Every object in a folder and below, in order of key. A missing bucket is an error."""
        with self.translating("list", prefix):
            if self.is_local:
                found = list(_walk(self.path(prefix), prefix.rstrip("/")))
            else:
                listing = self._fs.find(self.path(prefix), detail=True)
                found = [self._described(path, d) for path, d in listing.items() if not path.endswith("/")]
                if (
                    not found
                    and self.protocol == "s3"
                    and bucket_is_missing(self._fs, self.root.split("/")[0])
                ):
                    raise NotFoundError(f"the bucket of {self.uri} does not exist")
        return sorted(found, key=lambda info: info.key)

    def glob(self, pattern: str) -> builtins.list[ObjectInfo]:
        """The objects whose keys match a pattern, in order of key."""
        with self.translating("list", pattern):
            listing = self._fs.glob(self.path(pattern), detail=True)
            found = [self._described(path, d) for path, d in listing.items() if d["type"] != "directory"]
        if self.is_local:
            found = [fresh for info in found if (fresh := self.info(info.key))]
        return sorted(found, key=lambda info: info.key)

    def delete(self, keys: Sequence[str]) -> None:
        """Delete objects. One that is already gone is no error."""
        for key in keys:
            with suppress(NotFoundError), self.translating("delete", key):
                if self.is_local:
                    disk.remove(self.path(key), self.root)
                else:
                    self._fs.rm_file(self.path(key))


def _local_info(path: str, key: str) -> ObjectInfo | None:
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        return None
    return ObjectInfo(key, status.st_size, str(status.st_mtime_ns), status.st_mtime)


def _walk(path: str, key: str) -> Iterator[ObjectInfo]:
    """Like ``os.walk``, but it follows links and an unreadable folder is an error, not an empty one."""
    try:
        if info := _local_info(path, key):
            yield info
            return
        names = os.listdir(path)
    except (FileNotFoundError, NotADirectoryError):
        return
    for name in names:
        yield from _walk(os.path.join(path, name), f"{key}/{name}" if key else name)
