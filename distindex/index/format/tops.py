"""A shard's *top*: a copy of a few nodes of its tree, which hold every series once between them.

It is kept as bytes, so that those of many shards are joined and checked without a step for each.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distindex.index.format.damage import expect
from distindex.search.metric import Tops
from distindex.search.tree.eapca import Synopses, segment_widths

#: A row for each segment of each node. A node's first row has its count of series, and the others 0.
ROW = np.dtype([("count", "<i8"), ("segment", "u1"), ("ranges", "<f8", (4,))])
_MALFORMED = "a shard's summary is malformed"


class TopNode(NamedTuple):
    size: int  # its series
    segments: list[int]
    ranges: list[float]  # four for each segment, as in the tree's synopses


def packed(nodes: Iterable[TopNode]) -> bytes:
    rows = []
    for size, segments, ranges in nodes:
        expect(type(size) is int and size > 0 and 0 < 4 * len(segments) == len(ranges), _MALFORMED)
        for at, segment in enumerate(segments):
            rows.append((0 if at else size, segment, ranges[4 * at : 4 * at + 4]))
    return np.array(rows, ROW).tobytes()


def unpacked(top: bytes) -> list[TopNode]:
    rows = np.frombuffer(top, ROW)
    edges = pairwise([*np.flatnonzero(rows["count"]).tolist(), len(rows)])
    return [
        TopNode(int(rows["count"][a]), rows["segment"][a:b].tolist(), rows["ranges"][a:b].ravel().tolist())
        for a, b in edges
    ]


def joined_tops(tops: Sequence[bytes], counts: Sequence[int] | np.ndarray, length: int) -> Tops:
    """Those of some shards, which have these counts. ValueError unless kernels can index with them."""
    sizes = np.fromiter(map(len, tops), np.int64, len(tops))
    expect(not (sizes % ROW.itemsize).any(), _MALFORMED)
    edges = np.append(0, np.cumsum(sizes // ROW.itemsize))
    rows = np.frombuffer(b"".join(tops), ROW)
    held, segment, ranges = (rows[name].copy() for name in ("count", "segment", "ranges"))
    expect(((segment > 0) & (segment < len(segment_widths(length)))).all(), _MALFORMED)
    expect(np.isfinite(ranges).all() and (held >= 0).all() and held[edges[:-1][sizes > 0]].all(), _MALFORMED)
    before = np.append(0, np.cumsum(held))
    expect(np.array_equal(np.diff(before[edges]), counts), "a shard's counts do not add up")
    nodes = np.flatnonzero(held)
    return Tops(
        Synopses(np.append(nodes, len(rows)), segment, ranges), nodes.searchsorted(edges), held[nodes]
    )
