"""A shard's head, head-N.npz: its tree, its basis, and what locates and checks the pages of its codes.

Kernels index with these arrays unchecked, so reading a head checks them against each other.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from distindex.index.format.arrays import HEADER, from_npz
from distindex.index.format.bundles import ShardLocation
from distindex.jit import kernel
from distindex.search.bases import Basis, flat_spectrum
from distindex.search.codec import Encoded, box_shape, page_count, page_edges, stage_offsets, stages_fit
from distindex.search.dstree import Synopses, Tree, segment_widths
from distindex.search.margins import FAR, PCA_WIDTH
from distindex.search.simd import aligned_empty
from distindex.store.cache import PagedObject
from distindex.store.checksums import checksum, damaged, expect
from distindex.store.objects import Store

#: In this unit every series is at the centre, give or take the least error that a bound allows.
_VANISHING_UNIT = 2.0**-600
_SIMD_ALIGNED = ("boxes", "rotation")
_Arrays = Mapping[str, np.ndarray]
_TREE_FAULTS = (
    "its nodes do not form a tree",
    "its nodes do not divide the shard's series",
    "a split is on no segment",
    "its synopses are out of order",
    "a synopsis is of no segment",
)


@dataclass(frozen=True)
class ShardHead:
    """All that a search needs of a shard before it reads any codes."""

    tree: Tree
    basis: Basis
    ends: np.ndarray
    offsets: np.ndarray
    boxes: np.ndarray
    levels: np.ndarray
    codes: PagedObject
    nbytes: int
    blank: bool = False  # the stored codes bound nothing, and zeros stand in for them


def head_bytes(encoded: Encoded) -> bytes:
    """Return the head of a newly encoded shard as a .npz file."""
    tree = encoded.tree
    basis = encoded.basis
    codes = encoded.codes
    pages = pairwise(page_edges(codes.ends, len(encoded.order), HEADER))
    from_format_2: dict[str, Any] = {"levels": codes.levels} if len(codes.levels) else {}
    sink = io.BytesIO()
    np.savez(
        sink,
        left=tree.left,
        start=tree.start,
        stop=tree.stop,
        feature=tree.feature,
        cut=tree.cut,
        first=tree.synopses.first,
        segment=tree.synopses.segment,
        ranges=tree.synopses.ranges,
        order=basis.order,
        center=basis.center,
        rotation=basis.rotation,
        unit=basis.unit,
        ends=codes.ends,
        boxes=codes.boxes,
        checksums=np.array([checksum(codes.data[start:stop]) for start, stop in pages], np.uint64),
        **from_format_2,
    )
    return sink.getvalue()


def read_head(data: np.ndarray, store: Store, location: ShardLocation, length: int) -> ShardHead:
    """Decode a head, or raise unless its arrays agree with each other and with the manifest."""
    codes = f"codes-{location.part}.npy"
    try:
        arrays = _load_arrays(data)
        _check_head(arrays, location.size, length)
        expect(location.format > 1 or "levels" not in arrays, "it has levels, which its format does not")
        offsets, edges = _geometry(tuple(arrays["ends"].tolist()), location.size)
        expect(edges[-1] == location.objects[codes].size, "its stages do not fit the codes")
    except (ValueError, KeyError) as error:
        reason = f"it lacks the array {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise damaged(store.url(location.key(f"head-{location.part}.npz")), reason) from None
    synopses = Synopses(arrays["first"], arrays["segment"], arrays["ranges"])
    levels = arrays.get("levels", np.empty(0))
    flat = flat_spectrum(location.transform, length, levelled=len(levels) > 0)
    head = ShardHead(
        tree=Tree(
            arrays["left"], arrays["start"], arrays["stop"], arrays["feature"], arrays["cut"], synopses
        ),
        basis=Basis(arrays["order"], arrays["center"], arrays["rotation"], float(arrays["unit"]), flat),
        ends=arrays["ends"],
        offsets=offsets,
        boxes=arrays["boxes"],
        levels=levels,
        codes=PagedObject(location.key(codes), edges, arrays["checksums"]),
        nbytes=len(data),
    )
    return _without_codes(head) if location.format == 1 and _overflows(head) else head


def _load_arrays(data: np.ndarray) -> dict[str, np.ndarray]:
    found = from_npz(data.tobytes())
    return {name: _aligned(array) if name in _SIMD_ALIGNED else array.copy() for name, array in found.items()}


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


@lru_cache(256)
def _geometry(ends: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the byte offsets of the stages and of the pages. Shards of one shape share these arrays."""
    return stage_offsets(np.array(ends), count, HEADER), page_edges(np.array(ends), count, HEADER)


def _overflows(head: ShardHead) -> bool:
    """Whether a head's boxes are out of range, as release 0.1 left them for a shard of one huge value."""
    least, most = head.boxes[:, :, 0], head.boxes[:, :, 1]
    return bool((least < -FAR).any() or (most > FAR).any())


def _without_codes(head: ShardHead) -> ShardHead:
    """Return the head with codes that prune no series, so that only its tree does."""
    basis = head.basis._replace(unit=_VANISHING_UNIT)
    return replace(head, basis=basis, boxes=np.zeros_like(head.boxes), blank=True)


def _check_head(arrays: _Arrays, count: int, length: int) -> None:
    """Raise ValueError or KeyError unless these arrays describe `count` series of this `length`."""
    _check_shapes(arrays, count, length)
    tree = tuple(arrays[name] for name in ("left", "start", "stop", "feature", "first", "segment"))
    fault = _tree_fault(tree, count, len(segment_widths(length)), np.zeros(len(tree[0]), np.bool_))
    expect(fault < 0, _TREE_FAULTS[fault])
    _check_basis(arrays, length)
    numbers = [
        arrays[name].ravel() for name in ("ranges", "center", "rotation", "unit", "levels") if name in arrays
    ]
    expect(np.isfinite(np.concatenate(numbers)).all(), "its tree or its basis is not finite")
    expect(not np.isnan(arrays["boxes"]).any(), "a box is not a number")


def _check_shapes(arrays: _Arrays, count: int, length: int) -> None:
    nodes = arrays["left"].size
    rows = arrays["segment"].size
    stages = arrays["ends"].size - 1
    wanted = {
        **dict.fromkeys(("left", "start", "stop", "feature"), ("<i8", (nodes,))),
        "cut": ("<f8", (nodes,)),
        "first": ("<i8", (nodes + 1,)),
        "segment": ("|u1", (rows,)),
        "ranges": ("<f8", (rows, 4)),
        "order": ("<i8", (length,)),
        "center": ("<f8", (length,)),
        "rotation": ("<f4", (*arrays["rotation"].shape, 0, 0)[:2]),
        "unit": ("<f8", ()),
        "ends": ("<i8", (stages + 1,)),
        "boxes": ("<f4", box_shape(count)),
        "checksums": ("<u8", (page_count(stages, count),)),
    }
    if "levels" in arrays:
        wanted["levels"] = ("<f8", (count,))
    for name, kind in wanted.items():
        if (arrays[name].dtype.str, arrays[name].shape) != kind:
            raise ValueError(f"{name} has the wrong type or shape")
    expect(nodes and stages > 0, "it has no nodes or no stages")


@kernel(allocates=False)
def _tree_fault(tree: tuple[np.ndarray, ...], count: int, segments: int, has_parent: np.ndarray) -> int:
    """Return the index in `_TREE_FAULTS` of what is wrong with a tree, or -1."""
    left, start, stop, feature, first, segment = tree
    if start[0] != 0 or stop[0] != count:
        return 1
    if first[0] != 0 or first[-1] != len(segment):
        return 3
    for node in range(len(left)):
        child = left[node]
        if node and not has_parent[node]:
            return 0
        if start[node] >= stop[node]:
            return 1
        if first[node] >= first[node + 1]:
            return 3
        if child < 0:
            continue
        if not node < child < len(left) - 1 or child % 2 == 0 or has_parent[child]:
            return 0
        has_parent[child] = has_parent[child + 1] = True
        if start[child] != start[node] or stop[child] != start[child + 1] or stop[child + 1] != stop[node]:
            return 1
        if not 2 <= feature[node] < 2 * segments:
            return 2
    for row in range(len(segment)):
        if not 0 < segment[row] < segments:
            return 4
    return -1


def _check_basis(arrays: _Arrays, length: int) -> None:
    ends = arrays["ends"].tolist()
    expect(stages_fit(ends, length), "its stages do not fit the series")
    expect(np.sort(arrays["order"]).tobytes() == np.arange(length).tobytes(), "order is not a permutation")
    rotated = min(length, PCA_WIDTH)
    expect(arrays["rotation"].shape in ((0, 0), (min(rotated, ends[-1]), rotated)), "rotation does not fit")
    expect(arrays["unit"] > 0, "unit is not positive")
