"""Blocked Bloom filters of a bundle's ids, by which a lookup skips the bundles that lack an id.

A filter is cut into *pages*, and an id has all its bits in one. A small filter lies in the bundle's entry. A
large one is an object, of which a lookup reads only that page.
"""

import numpy as np
import pyarrow as pa

from distindex.arrays import storage
from distindex.index.format.arrays import new_npy
from distindex.jit import kernel
from distindex.store.checksums import checksum

OBJECT = "ids.npy"
PAGE_BYTES = 256
#: With 16 bits for each id, about one page in a thousand passes an id that it lacks.
_PAGE_IDS = 128
_BITS_SET = 10
MOST_PAGES_IN_ENTRY = 8
PAGE = np.dtype([("bits", "u1", (PAGE_BYTES,)), ("checksum", "<u8")])


def splitmix64(values: np.ndarray) -> np.ndarray:
    """Scramble 64-bit values with one step of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


@kernel
def _fnv1a(data: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the 64-bit FNV-1a hash of each string ``data[offsets[i]:offsets[i + 1]]``."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for at in range(offsets[i], offsets[i + 1]):
            state = (state ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
        hashes[i] = state
    return hashes


def id_hashes(ids: pa.Array) -> np.ndarray:
    """Return a 64-bit hash of each id. Those of integers and times never collide."""
    kind = ids.type
    if pa.types.is_integer(kind) or pa.types.is_temporal(kind):
        sign = "u" if pa.types.is_unsigned_integer(kind) else "i"
        return splitmix64(storage(ids, np.dtype(f"{sign}{kind.byte_width}")).astype(np.uint64))
    if pa.types.is_floating(kind):  # adding 0 makes -0.0 the same as 0.0
        return splitmix64(
            (storage(ids, np.dtype(f"f{kind.byte_width}")).astype(np.float64) + 0.0).view(np.uint64)
        )
    if pa.types.is_boolean(kind) or pa.types.is_decimal(kind):
        ids = ids.cast(pa.string())
    texts = ids.cast(pa.large_binary())
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1].copy()
    return splitmix64(_fnv1a(np.frombuffer(data or b"", np.uint8).copy(), edges))


def page_count(rows: int) -> int:
    """Return how many pages the filter of a bundle with so many rows has."""
    return -(-rows // _PAGE_IDS)


def pages_of(hashes: np.ndarray, pages: int) -> np.ndarray:
    """Return the page of each id, in a filter of so many pages."""
    return (hashes % np.uint64(pages)).astype(np.int64)


def bits_of(hashes: np.ndarray) -> np.ndarray:
    """Return ``int64[id, bit]``: the bits that each id sets in its page."""
    first = splitmix64(hashes)
    shifts = np.arange(_BITS_SET // 2, dtype=np.uint64) * np.uint64(11)
    fields = np.hstack([word[:, None] >> shifts for word in (first, splitmix64(first))])
    return (fields & np.uint64(8 * PAGE_BYTES - 1)).astype(np.int64)


def id_filter(ids: pa.Array) -> np.ndarray:
    """Build the filter of some ids, as ``uint8[page, byte]``."""
    hashes = id_hashes(ids)
    flags = np.zeros((page_count(len(ids)), 8 * PAGE_BYTES), np.bool_)
    flags[pages_of(hashes, len(flags))[:, None], bits_of(hashes)] = True
    return np.packbits(flags, axis=1, bitorder="little")


def filter_bytes(pages: np.ndarray, seed: int) -> np.ndarray:
    """Encode a filter as a .npy object. Page i has a checksum with the seed ``seed + i``."""
    data, records = new_npy(PAGE, len(pages))
    records["bits"] = pages
    records["checksum"] = [checksum(page, seed + number) for number, page in enumerate(pages)]
    return data


def passes(pages: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return whether each id may be in the filter, given a row of `pages` and of `bits` for each."""
    return np.asarray((np.take_along_axis(pages, bits >> 3, axis=1) >> (bits & 7) & 1).all(axis=1))
