"""pyramid.npy and summary.npz: the block summaries of a bundle's signals, from format 3.

pyramid.npy has the codes, and each level is a page of it. summary.npz has their frames, and the checksums of
the pages of both pyramid.npy and signal.npy, so that a search fetches only what it needs of either.
"""

import io
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.arrays import HEADER, from_npz, to_npy
from distindex.index.format.bundles import ShardLocation
from distindex.search.pyramid import SHORTEST, Frames, summarise
from distindex.search.windows import whole_stretches
from distindex.store.cache import PagedObject
from distindex.store.checksums import checksum, decoding, expect

SIGNAL = "signal.npy"
PYRAMID = "pyramid.npy"
SUMMARY = "summary.npz"
#: The points in a page of signal.npy.
PAGE_POINTS = 512


class Summary(NamedTuple):
    """A bundle's summary.npz."""

    frames: Frames
    pyramid: PagedObject
    signal: PagedObject

    @property
    def nbytes(self) -> int:
        return self.frames.nbytes + 2 * self.signal.edges.nbytes


def _level_edges(frames: Frames) -> np.ndarray:
    return np.append(0, HEADER + 2 * frames.level_edges()[1:])


def _page_edges(size: int, point_bytes: int) -> np.ndarray:
    """In both objects, the header belongs to the first page."""
    page = PAGE_POINTS * point_bytes
    return np.concatenate([[0], np.arange(HEADER + page, size, page), [size]])


def _checksums(data: np.ndarray, edges: np.ndarray) -> np.ndarray:
    view = data.data
    return np.array([checksum(view[start:stop]) for start, stop in pairwise(edges.tolist())], np.uint64)


def signal_objects(values: np.ndarray, offsets: np.ndarray, gaps: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Yield the name and the bytes of signal.npy, and of any summaries. `offsets` are the strands'."""
    signal = to_npy(values.ravel())
    yield SIGNAL, signal
    frames, codes = summarise(values, whole_stretches(values, offsets, gaps))
    if not len(frames.stretches):
        return
    pyramid = to_npy(codes)
    yield PYRAMID, pyramid
    sink = io.BytesIO()
    np.savez(
        sink,
        stretches=frames.stretches,
        scales=frames.scales,
        levels=_checksums(pyramid, _level_edges(frames)),
        pages=_checksums(signal, _page_edges(len(signal), values[:1].nbytes)),
    )
    yield SUMMARY, sink.getvalue()


def read_summary(data: Any, url: str, place: ShardLocation, channels: int) -> Summary:
    """Decode summary.npz, or raise if it does not fit its bundle, since kernels index with it unchecked."""
    point_bytes = channels * np.dtype(place.dtype).itemsize
    size = place.objects[SIGNAL].size
    with decoding(url):
        arrays = from_npz(bytes(data))
        kinds = {"stretches": np.int64, "scales": np.float64, "levels": np.uint64, "pages": np.uint64}
        expect(all(arrays[name].dtype == kind for name, kind in kinds.items()), "it has other types")
        stretches, scales, levels, pages = (arrays[name].copy() for name in kinds)
        ends = np.concatenate([[0], stretches.ravel(), [(size - HEADER) // point_bytes]])
        is_ordered = stretches.shape[1:] == (2,) and (ends[:-1] <= ends[1:]).all()
        expect(is_ordered and (np.diff(stretches) >= SHORTEST).all(), "its stretches are malformed")
        frames = Frames.of(stretches, scales)
        expect(scales.shape == (frames.firsts[-1, -1], channels, 2), "its frames do not fit its stretches")
        pyramid = PagedObject(place.key(PYRAMID), _level_edges(frames), levels)
        signal = PagedObject(place.key(SIGNAL), _page_edges(size, point_bytes), pages)
        expect(pyramid.edges[-1] == place.objects[PYRAMID].size, "its stretches do not fit the pyramid")
        are_whole = all(one.checksums.shape == (len(one.edges) - 1,) for one in (pyramid, signal))
        expect(are_whole, "its checksums do not fit the pages")
    return Summary(frames, pyramid, signal)
