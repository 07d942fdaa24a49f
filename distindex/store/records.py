"""Read, checksum and verify many small records of one size, such as raw series.

Each record ends in its own checksum, so that it can be fetched and checked alone. Kernels call ``pread`` and
the xxhash package's C function, to avoid a step of Python for each record. Where a platform or a build
lacks those, Python does the same work.
"""

import ctypes
import os
import time
import weakref
from importlib import import_module
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numpy.lib.stride_tricks import sliding_window_view

from distindex.jit import kernel
from distindex.locks import lazy_import
from distindex.store.cache import Traffic
from distindex.store.checksums import checksum
from distindex.store.objects import Ranges, Store

#: From a remote store, fetching this much between two records costs less than a second request does.
GAP_BYTES = 1 << 18
#: Among many records only smaller gaps are spanned, or most of an object would be read.
_MANY_RECORDS = 64
_SMALL_GAP_BYTES = 1 << 16
_FILES_AT_ONCE = 32
#: An open file keeps its disk space even after a vacuum, so none is used for longer than this.
_KEEP_SECONDS = 60

_HAS_PREAD = hasattr(os, "pread")  # Windows has none
_pread = types.ExternalFunction("pread", types.intp(types.int32, types.uintp, types.intp, types.int64))


@kernel(allocates=False)
def _read_rows(descriptors: np.ndarray, edges: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> bool:
    """Read the rows of `out` from open files, and return False if any read falls short.

    Python would give up and retake the GIL around each read, which stalls the other threads.
    """
    size = out.shape[1]
    for run in range(len(descriptors)):
        first = edges[run]
        for stop in range(first + 1, edges[run + 1] + 1):
            if stop < edges[run + 1] and offsets[stop] == offsets[stop - 1] + size:
                continue  # records that lie end to end are read together
            wanted = (stop - first) * size
            if _pread(np.int32(descriptors[run]), out[first].ctypes.data, wanted, offsets[first]) != wanted:
                return False
            first = stop
    return True


class _OpenFile:
    """A descriptor that is closed when the last thread lets go of it."""

    def __init__(self, path: str):
        self.descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.descriptor)


def _open_files_allowed() -> int:
    """Return how many files all the readers of a process may keep open."""
    resource = lazy_import("resource")  # it exists wherever pread does
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return min(1024, limit // 4) if limit > 0 else 1024


class OpenObjects(NamedTuple):
    """Objects that stay open for as long as this is kept."""

    keys: tuple[str, ...]
    files: list[_OpenFile]
    descriptors: np.ndarray


class RecordReader:
    """Reads records from a store's objects, keeping local files open while descriptors are to spare."""

    _all_kept: ClassVar[weakref.WeakSet[_OpenFile]] = weakref.WeakSet()

    def __init__(self, store: Store):
        self._store = store
        self._kept: dict[str, _OpenFile] = {}
        self._last_opened: OpenObjects | None = None
        self._expiry = 0.0

    def gather(
        self, keys: list[str], edges: np.ndarray, offsets: np.ndarray, size: int, traffic: Traffic
    ) -> np.ndarray:
        """Return ``uint8[record, size]``, read in one round of requests.

        The records ``edges[i]:edges[i + 1]`` lie in the object ``keys[i]``, at `offsets` that never fall.
        """
        out = np.empty((len(offsets), size), np.uint8)
        if self._store.is_local and _HAS_PREAD and self._from_disk(keys, edges, offsets, out):
            traffic.bytes += out.size
            traffic.requests += len(out)
        else:  # for a local file that failed, this names the fault
            self._by_requests(keys, edges, offsets, out, traffic)
        return out

    def open_all(self, keys: tuple[str, ...]) -> OpenObjects | None:
        """Open local objects for `read_record`, unless that cannot be done or descriptors are short."""
        if time.monotonic() > self._expiry:
            self.forget()
        if (last := self._last_opened) is not None and (last.keys is keys or last.keys == keys):
            return last
        if not (_HAS_PREAD and _IS_LINKED) or len(keys) > (allowed := _open_files_allowed()):
            return None
        if len(self._all_kept) + sum(key not in self._kept for key in keys) > allowed:
            return None
        try:
            files = [self._kept.get(key) or self._open(key) for key in keys]
        except OSError:
            return None
        self._last_opened = last = OpenObjects(keys, files, np.array([file.descriptor for file in files]))
        return last

    def forget(self) -> None:
        """Close the open files, so that one which was replaced or deleted is noticed."""
        self._kept = {}
        self._last_opened = None
        self._expiry = time.monotonic() + _KEEP_SECONDS

    def _open(self, key: str) -> _OpenFile:
        file = _OpenFile(self._store.path(key))
        if len(self._all_kept) < _open_files_allowed():
            self._all_kept.add(file)
            self._kept[key] = file
        return file

    def _from_disk(self, keys: list[str], edges: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> bool:
        if time.monotonic() > self._expiry:
            self.forget()
        for first in range(0, len(keys), _FILES_AT_ONCE):
            try:
                files = [
                    self._kept.get(key) or self._open(key) for key in keys[first : first + _FILES_AT_ONCE]
                ]
            except OSError:
                return False
            if not _read_rows(np.array([file.descriptor for file in files]), edges[first:], offsets, out):
                return False
        return True

    def _by_requests(
        self, keys: list[str], edges: np.ndarray, offsets: np.ndarray, out: np.ndarray, traffic: Traffic
    ) -> None:
        """Read through the store, coalescing records that lie close together into one range."""
        size = out.shape[1]
        gap = GAP_BYTES if len(out) <= _MANY_RECORDS else _SMALL_GAP_BYTES
        begins = np.diff(offsets, prepend=0) > size + gap
        begins[edges[:-1]] = True
        runs = np.append(np.flatnonzero(begins), len(out))
        starts, stops = offsets[runs[:-1]].tolist(), (offsets[runs[1:] - 1] + size).tolist()
        groups = pairwise(runs.searchsorted(edges).tolist())
        wanted = [Ranges(key, starts[a:b], stops[a:b]) for key, (a, b) in zip(keys, groups, strict=True)]
        for (a, b), data in zip(pairwise(runs.tolist()), self._store.read_ranges(wanted), strict=True):
            out[a:b] = sliding_window_view(np.frombuffer(data, np.uint8), size)[offsets[a:b] - offsets[a]]
            traffic.bytes, traffic.requests = traffic.bytes + len(data), traffic.requests + 1


_CHECKSUM_BYTES = 8
_SYMBOL = "distindex_xxh3"
_xxh3 = types.ExternalFunction(_SYMBOL, types.uint64(types.uintp, types.intp, types.int64))


def _link_xxh3() -> bool:
    """Make xxhash's C function callable from kernels, and return whether that is possible."""
    try:
        function = ctypes.CDLL(import_module("xxhash._xxhash").__file__).XXH3_64bits_withSeed
    except (ImportError, OSError, AttributeError):
        return False
    binding.add_symbol(_SYMBOL, ctypes.cast(function, ctypes.c_void_p).value)
    return not numba.config.DISABLE_JIT


@kernel(allocates=False, forceinline=True)
def _is_intact(record: np.ndarray, seed: int) -> bool:
    width = len(record) - _CHECKSUM_BYTES
    stored = np.uint64(0)
    for byte in range(_CHECKSUM_BYTES):
        stored |= np.uint64(record[width + byte]) << np.uint64(8 * byte)
    return bool(_xxh3(record.ctypes.data, width, seed) == stored)


@kernel(allocates=False)
def read_record(descriptor: int, offset: int, seed: int, out: np.ndarray) -> bool:
    """Read one record of `OpenObjects`, and return whether it is whole and passes its checksum."""
    return _pread(np.int32(descriptor), out.ctypes.data, len(out), offset) == len(out) and _is_intact(
        out, seed
    )


@kernel(allocates=False)
def _check_by_kernel(records: np.ndarray, edges: np.ndarray, seeds: np.ndarray, numbers: np.ndarray) -> int:
    for run in range(len(seeds)):
        for i in range(edges[run], edges[run + 1]):
            if not _is_intact(records[i], seeds[run] + numbers[i]):
                return i
    return -1


def _check_by_python(records: np.ndarray, edges: np.ndarray, seeds: np.ndarray, numbers: np.ndarray) -> int:
    for seed, (first, stop) in zip(seeds.tolist(), pairwise(edges.tolist()), strict=True):
        for i, number in enumerate(numbers[first:stop].tolist(), first):
            record = records[i].data
            stored = int.from_bytes(record[-_CHECKSUM_BYTES:], "little")
            if checksum(record[:-_CHECKSUM_BYTES], seed + number) != stored:
                return i
    return -1


@kernel(allocates=False)
def _seal_by_kernel(records: np.ndarray, seed: int) -> None:
    width = records.shape[1] - _CHECKSUM_BYTES
    for i in range(len(records)):
        value = _xxh3(records[i].ctypes.data, width, seed + i)
        for byte in range(_CHECKSUM_BYTES):
            records[i, width + byte] = value >> np.uint64(8 * byte)


def _seal_by_python(records: np.ndarray, seed: int) -> None:
    for i, record in enumerate(records):
        value = checksum(record[:-_CHECKSUM_BYTES], seed + i)
        record.data[-_CHECKSUM_BYTES:] = value.to_bytes(_CHECKSUM_BYTES, "little")


_IS_LINKED = _link_xxh3()
#: Return the first row of ``uint8[record, size]`` that fails its checksum, or -1. The seed of record i,
#: in the run ``edges[r]:edges[r + 1]``, is ``seeds[r] + numbers[i]``.
first_damaged = _check_by_kernel if _IS_LINKED else _check_by_python
#: Write each row's checksum into its last bytes. The seed of record i is ``seed + i``.
seal_records = _seal_by_kernel if _IS_LINKED else _seal_by_python
