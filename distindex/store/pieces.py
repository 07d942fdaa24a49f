"""Sealing and checking many small pieces, each ending in its own checksum, with no step of Python for each.

A kernel calls the C function inside the xxhash package. Where a build hides that, Python does the work.
"""

import ctypes
from importlib import import_module
from itertools import pairwise

import numba
import numpy as np
from llvmlite import binding
from numba import types

from distindex.jit import kernel
from distindex.store.checksums import checksum

_CHECKSUM_BYTES = 8
_SYMBOL = "distindex_xxh3"
_xxh3 = types.ExternalFunction(_SYMBOL, types.uint64(types.uintp, types.intp, types.int64))


def _is_linked() -> bool:
    """Let kernels find the function, if it can be had."""
    try:
        function = ctypes.CDLL(import_module("xxhash._xxhash").__file__).XXH3_64bits_withSeed
    except (ImportError, OSError, AttributeError):
        return False
    binding.add_symbol(_SYMBOL, ctypes.cast(function, ctypes.c_void_p).value)
    return not numba.config.DISABLE_JIT


@kernel(allocates=False)
def _by_kernel(pieces: np.ndarray, edges: np.ndarray, seeds: np.ndarray, numbers: np.ndarray) -> int:
    width = pieces.shape[1] - _CHECKSUM_BYTES
    for run in range(len(seeds)):
        for i in range(edges[run], edges[run + 1]):
            stored = np.uint64(0)
            for byte in range(_CHECKSUM_BYTES):
                stored |= np.uint64(pieces[i, width + byte]) << np.uint64(8 * byte)
            if _xxh3(pieces[i].ctypes.data, width, seeds[run] + numbers[i]) != stored:
                return i
    return -1


def _by_python(pieces: np.ndarray, edges: np.ndarray, seeds: np.ndarray, numbers: np.ndarray) -> int:
    for seed, (first, stop) in zip(seeds.tolist(), pairwise(edges.tolist()), strict=True):
        for i, number in enumerate(numbers[first:stop].tolist(), first):
            piece = pieces[i].data
            stored = int.from_bytes(piece[-_CHECKSUM_BYTES:], "little")
            if checksum(piece[:-_CHECKSUM_BYTES], seed + number) != stored:
                return i
    return -1


@kernel(allocates=False)
def _seal_by_kernel(pieces: np.ndarray, seed: int) -> None:
    width = pieces.shape[1] - _CHECKSUM_BYTES
    for i in range(len(pieces)):
        value = _xxh3(pieces[i].ctypes.data, width, seed + i)
        for byte in range(_CHECKSUM_BYTES):
            pieces[i, width + byte] = value >> np.uint64(8 * byte)


def _seal_by_python(pieces: np.ndarray, seed: int) -> None:
    for i, piece in enumerate(pieces):
        value = checksum(piece[:-_CHECKSUM_BYTES], seed + i)
        piece.data[-_CHECKSUM_BYTES:] = value.to_bytes(_CHECKSUM_BYTES, "little")


_IS_LINKED = _is_linked()
#: The first row of ``uint8[piece, size]`` that fails its checksum, or -1. The seed of piece i,
#: in the run ``edges[r]:edges[r + 1]``, is ``seeds[r] + numbers[i]``.
first_damaged = _by_kernel if _IS_LINKED else _by_python
#: End each row of ``uint8[piece, size]`` in its checksum. The seed of piece i is ``seed + i``.
seal_pieces = _seal_by_kernel if _IS_LINKED else _seal_by_python
