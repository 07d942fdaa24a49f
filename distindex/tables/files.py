"""One file of a source: the record that an index keeps of it, and the handle through which it is read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine.local import in_ray_worker
from distindex.errors import DistindexError, InputError, SourceChangedError
from distindex.store.failures import scrub
from distindex.store.objects import Store


class Commits(NamedTuple):
    """The first and the last commit of a Delta or Iceberg table that may have written a file's rows."""

    first: int
    last: int
    in_order: bool = True  # False if older rows may follow newer ones, as in a file that was rewritten


@dataclass(frozen=True)
class SourceFile:
    """One file of a dataset.

    Attributes
    ----------
    path : str
        Relative to the source's folder; the full name if the source is a list.
    size : int
        Bytes.
    tag : str
        The ETag, or the modification time in nanoseconds.
    partition : str
        The hive folders on the path, such as ``day=1/site=a``.
    rows : int
        Rows of data.
    commits : Commits or None
        In a Delta or Iceberg table, what the log tells of its rows' age. An index does not store it.
    logged : str
        In such a table, what an index stores so as to read the file again without the whole log.
    """

    path: str
    size: int
    tag: str
    partition: str
    rows: int
    commits: Commits | None = field(default=None, compare=False, repr=False)
    logged: str = field(default="", compare=False, repr=False)

    def to_json(self) -> list[Any]:
        return [self.path, self.size, self.tag, self.partition, self.rows]

    @classmethod
    def from_json(cls, fields: list[Any]) -> SourceFile:
        if not isinstance(fields, list | tuple) or list(map(type, fields)) != [str, int, str, str, int]:
            raise InputError(f"this is not the record of a source file: {fields!r:.200}")
        return cls(*fields)


def order_is_unknown(commits: Sequence[Commits | None], earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return a mask of the pairs of rows of which a table's log cannot tell the newer.

    `earlier` and `later` give each pair's files in the source's order, as indices into their `commits`.
    """
    logged = np.array([one is not None for one in commits], bool)
    first, last, in_order = np.array([one or (0, 0, True) for one in commits], np.int64).reshape(-1, 3).T
    unknown = np.where(earlier == later, in_order[earlier] == 0, last[earlier] >= first[later])
    return np.asarray(unknown & logged[earlier] & logged[later])


@dataclass(frozen=True)
class StoredFile:
    """The object `key` in `store`, as it was when listed. The other fields are those of `SourceFile`."""

    store: Store
    key: str
    path: str
    size: int
    tag: str
    partition: str
    commits: Commits | None = None
    logged: str = ""

    @property
    def is_local(self) -> bool:
        return self.store.is_local

    def record(self, rows: int) -> SourceFile:
        """Return what an index stores about this file."""
        return SourceFile(self.path, self.size, self.tag, self.partition, rows, self.commits, self.logged)

    def read(self) -> bytes:
        return self.store.read(self.key)

    def open(self) -> IO[bytes]:
        return self.store.open(self.key, self.size)

    def open_arrow(self) -> Any:
        """Open the file for pyarrow, natively if it is local, so that reads release the GIL."""
        if not self.is_local:
            return self.open()
        with self.store.translating("read", self.key):
            return pa.OSFile(self.store.path(self.key))

    def check_unchanged(self) -> None:
        """Raise SourceChangedError if the file was changed or removed since it was listed."""
        now = self.store.info(self.key)
        if now is None or (now.size, now.tag) != (self.size, self.tag):
            what = "was removed" if now is None else "changed"
            advice = "run again"
            if now is None and self.is_local and in_ray_worker():
                advice += ", or if it is still there, put it in storage that every machine shares"
            raise SourceChangedError(f"{self.path} {what} while it was being read; {advice}") from None

    @contextmanager
    def explaining(self, format_name: str) -> Iterator[None]:
        """Turn a failed read into an error that names the cause: a changed file, damage or storage."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            self.check_unchanged()
            if isinstance(error, DistindexError):
                raise
            # Arrow reports undecodable pages as a plain OSError, with no errno.
            undecodable = type(error) is OSError and error.errno is None and error.__cause__ is None
            if undecodable or isinstance(error, pa.ArrowException | ValueError | EOFError):
                reason = scrub(str(error), self.store.options)
                raise InputError(
                    f"{self.path} is truncated, damaged or not {format_name}: {reason:.300}"
                ) from None
            if self.is_local and not isinstance(error, OSError):
                raise
            with self.store.translating("read", self.key):
                raise
