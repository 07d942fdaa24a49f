"""Counting the bytes that this process reads from a source's Parquet files."""

import io
from contextlib import contextmanager
from threading import Lock
from unittest.mock import patch

from distindex.tables.files import StoredFile


class Meter:
    def __init__(self):
        self.bytes, self.paths, self._lock = 0, set(), Lock()

    def add(self, path, count):
        with self._lock:
            self.bytes += count
            self.paths.add(path)


class _Metered(io.FileIO):
    def read(self, size=-1):
        data = super().read(size)
        self.meter.add(self.path, len(data))
        return data


@contextmanager
def metered_source():
    meter = Meter()

    def open_arrow(stored):
        file = _Metered(stored.store.path(stored.key))
        file.meter, file.path = meter, stored.path
        return file

    with patch.object(StoredFile, "open_arrow", open_arrow):
        yield meter
