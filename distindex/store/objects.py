"""`Store`: read, write, list and delete the objects under one local folder or URI."""

from __future__ import annotations

import builtins
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import IO, Any, NamedTuple

import numpy as np

from distindex import stopping
from distindex.errors import CorruptError, NotFoundError
from distindex.store import disk, filesystems
from distindex.store.checksums import damaged
from distindex.store.failures import UnsupportedError, error_code, http_status, translate
from distindex.store.filesystems import Mount, mount, split_uri
from distindex.store.listing import (
    Glob,
    ObjectInfo,
    bucket_is_missing,
    local_info,
    object_info,
    some_names,
    walk_disk,
    walk_remote,
)

__all__ = ["ObjectInfo", "Ranges", "Store"]

ATTEMPTS = 5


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
        self.is_web = self.protocol in filesystems.WEB_PROTOCOLS
        self.uri = self.root if self.is_local else f"{self.protocol}://{self.root}"
        self.options = dict(storage_options or {})
        self._mounts: dict[int, Mount] = {}

    def __repr__(self) -> str:
        return f"Store({self.uri!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.uri, self.options)

    def _mount(self) -> Mount:
        process = os.getpid()  # a filesystem does not survive a fork
        if process not in self._mounts:
            self._mounts[process] = mount(self.protocol, self.uri, self.options)
        return self._mounts[process]

    @property
    def filesystem(self) -> Any:
        """The fsspec filesystem of a store that is not local."""
        return self._mount().filesystem

    def path(self, key: str = "") -> str:
        """Return an object's path within its filesystem."""
        root = self.root if self.is_local else self._mount().path
        return f"{root.rstrip('/')}/{key}" if key else root

    def url(self, key: str = "") -> str:
        """Return an object's full name, for messages."""
        return f"{self.uri.rstrip('/')}/{key}" if key else self.uri

    @contextmanager
    def translating(self, action: str, key: str = "") -> Iterator[None]:
        """Turn what the filesystem raises into an error that names the object."""
        stopping.checkpoint()
        try:
            yield
        except Exception as error:
            raise translate(error, action, self.url(key), self.options) from None

    @contextmanager
    def _changing(self, action: str, key: str) -> Iterator[None]:
        if self.is_web:
            raise filesystems.not_a_file_error(self.uri)
        with stopping.writing(), self.translating(action, key):
            yield

    @contextmanager
    def creating(self, key: str) -> Iterator[None]:
        """Enclose a conditional write, and explain the failure if the store does not support one."""
        try:
            with self._changing("write", key):
                yield
        except UnsupportedError as error:
            raise UnsupportedError(
                f"{error}; this store cannot create an object only if it is absent, which every commit "
                "needs, so use one with conditional writes (If-None-Match) or a disk with hard links"
            ) from None

    def read(self, key: str = "") -> bytes:
        """Return all the bytes of an object."""
        with self.translating("read", key):
            if self.is_local:
                with open(self.path(key), "rb") as file:
                    return file.read()
            return bytes(self.filesystem.cat_file(self.path(key)))

    def read_ranges(self, wanted: Sequence[Ranges]) -> builtins.list[bytes]:
        """Return every range, in order, requesting them concurrently. A short range is an error."""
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
        """Read remote ranges, asking again for those whose reply was cut short."""
        found: dict[int, bytes] = {}
        pending = list(range(len(spans)))
        for _ in range(ATTEMPTS):
            if not pending:
                break
            keys, starts, stops = zip(*(spans[i] for i in pending), strict=True)
            with self.translating("read", keys[0]):
                paths = [self.path(key) for key in keys]
                replies = self._mount().read_ranges(paths, [*starts], [*stops])
            for i, key, start, stop, reply in zip(pending, keys, starts, stops, replies, strict=True):
                if not isinstance(reply, Exception):
                    if len(reply) == stop - start:
                        found[i] = reply
                elif error_code(reply) == "InvalidRange" or http_status(reply) == 416:
                    raise self._truncated(key)
                else:
                    raise translate(reply, "read", self.url(key), self.options) from None
            pending = [i for i in pending if i not in found]
        if pending:
            raise self._truncated(spans[pending[0]][0])
        return [found[i] for i in range(len(spans))]

    def open(self, key: str = "", size: int | None = None) -> IO[bytes]:
        """Open an object for seeking, with no read-ahead. Giving the `size` saves a request."""
        with self.translating("read", key):
            if self.is_local:
                return open(self.path(key), "rb")
            if self.is_web:
                return filesystems.web_reader(self.filesystem, self.path(key), size)
            known = {"size": size} if size and self.protocol == "s3" else {}
            reader: IO[bytes] = self.filesystem.open(self.path(key), "rb", cache_type="none", **known)
            return reader

    def write(self, key: str, data: Any) -> None:
        """Store a buffer durably. It appears whole or not at all, and replaces what was there."""
        with self._changing("write", key):
            if self.is_local:
                disk.publish(self.path(key), data, replace=True)
            else:
                self.filesystem.pipe_file(self.path(key), bytes(data))

    def upload(self, key: str, filename: str) -> None:
        """Like `write`, from a local file of any size."""
        with self._changing("write", key):
            if self.is_local:
                self.write(key, np.memmap(filename, mode="r") if os.path.getsize(filename) else b"")
            else:
                self.filesystem.put_file(filename, self.path(key))

    def create(self, key: str, data: bytes) -> bool:
        """Atomically store an object unless it exists, and return whether it was stored.

        False does not prove that another writer won: a retried request can lose to itself.
        """
        with self.creating(key):
            attempt = 0
            while True:
                try:
                    if self.is_local:
                        disk.publish(self.path(key), data, replace=False)
                    elif self.protocol == "s3":
                        filesystems.create_on_s3(self.filesystem, self.path(key), data)
                    else:
                        self.filesystem.pipe_file(self.path(key), data, mode="create")
                    return True
                except OSError as error:
                    code = error_code(error)
                    if isinstance(error, FileExistsError) or code == "PreconditionFailed":
                        return False
                    attempt += 1
                    if code not in ("ConditionalRequestConflict", "OperationAborted") or attempt > ATTEMPTS:
                        raise
                    time.sleep(0.05 * 2**attempt)

    def info(self, key: str = "") -> ObjectInfo | None:
        """Return an object's details, or None if there is no object, or only a folder."""
        try:
            with self.translating("read", key):
                if self.is_local:
                    return local_info(self.path(key), key)
                path = self.path(key)
                if self.is_web:
                    details = filesystems.web_details(self.filesystem, path)
                else:
                    details = self.filesystem.info(path)
        except NotFoundError:
            return None
        return object_info(key, details) if details["type"] == "file" else None

    def _list_remote(self, folder: str, stem: str = "") -> builtins.list[ObjectInfo]:
        if self.is_web:
            raise filesystems.not_a_file_error(self.uri)
        try:
            found = walk_remote(self.filesystem, self.protocol, self.path(folder), folder, stem)
        except FileNotFoundError:
            self._check_bucket()
            raise
        if not found:
            self._check_bucket()
        return found

    def _check_bucket(self) -> None:
        if bucket_is_missing(self.filesystem, self.protocol, self.path()):
            raise NotFoundError(f"the bucket of {self.uri} does not exist")

    def list(self, prefix: str = "", stem: str = "") -> builtins.list[ObjectInfo]:
        """List every object in and below a folder, by key. A `stem` keeps the names that begin with it.

        A missing folder is an empty one. A missing bucket is an error, as is any part that cannot be listed.
        """
        folder = prefix.rstrip("/")
        with self.translating("list", prefix):
            if not self.is_local:
                return sorted(self._list_remote(folder, stem), key=attrgetter("key"))
            begins = f"{folder}/{stem}" if folder else stem
            found = walk_disk(self.path(folder), folder, lambda key: key.startswith(begins))
            return sorted(found, key=attrgetter("key"))

    def peek(self, folder: str) -> builtins.list[str]:
        """Return some of the names directly in a folder, cheaply however much it holds. It may be missing."""
        with suppress(NotFoundError), self.translating("list", folder):
            if self.is_local:
                return os.listdir(self.path(folder))
            return some_names(self.filesystem, self.protocol, self.path(folder))
        return []

    def glob(self, pattern: str) -> builtins.list[ObjectInfo]:
        """List the objects whose keys match a shell pattern, by key. It fails where `list` would."""
        wanted = Glob(pattern)
        with self.translating("list", pattern):
            if self.is_local:
                found = list(walk_disk(self.root, "", wanted.may_lead_to_a_match))
            else:
                found = self._list_remote("", wanted.stem)
        return sorted((info for info in found if wanted.matches(info.key)), key=attrgetter("key"))

    def delete(self, keys: Sequence[str]) -> None:
        """Delete objects. One that is already gone is no error."""
        for key in keys:
            with suppress(NotFoundError), self._changing("delete", key):
                if self.is_local:
                    disk.remove(self.path(key), self.root)
                else:
                    self.filesystem.rm_file(self.path(key))
