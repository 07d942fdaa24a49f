"""What must hold between the arrays of a shard's head. The kernels index with them unchecked."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from distindex.index.format.damage import expect
from distindex.jit import kernel
from distindex.search.codes.layout import LEAD, MAX_WIDTH, PAGE_TILES, padded, tile_count
from distindex.search.lanes import LANES
from distindex.search.margins import PCA_WIDTH
from distindex.search.tree.eapca import segment_widths

Arrays = Mapping[str, np.ndarray]
_TREE_FAULTS = (
    "its nodes do not form a tree",
    "its nodes do not divide the shard's series",
    "a split is on no segment",
    "its synopses are out of order",
    "a synopsis is of no segment",
)


def _check_shapes(arrays: Arrays, count: int, length: int) -> None:
    nodes = arrays["left"].size
    rows = arrays["segment"].size
    stages = arrays["ends"].size - 1
    tiles = tile_count(count)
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
        "boxes": ("<f4", (tile_count(tiles), LEAD + 1, 2, LANES)),
        "checksums": ("<u8", (stages * -(-tiles // PAGE_TILES),)),
    }
    if "levels" in arrays:
        wanted["levels"] = ("<f8", (count,))
    for name, kind in wanted.items():
        if (arrays[name].dtype.str, arrays[name].shape) != kind:
            raise ValueError(f"{name} has the wrong type or shape")
    expect(nodes and stages > 0, "it has no nodes or no stages")


@kernel(allocates=False)
def _tree_fault(tree: tuple[np.ndarray, ...], count: int, segments: int, has_parent: np.ndarray) -> int:
    """Which of `_TREE_FAULTS` it has, or -1."""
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


def _check_basis(arrays: Arrays, length: int) -> None:
    ends = arrays["ends"].tolist()
    expect(
        ends[:2] == [0, LEAD]
        and ends[-1] <= padded(length)
        and all(0 < b - a <= MAX_WIDTH and b % LEAD == 0 for a, b in pairwise(ends)),
        "its stages do not fit the series",
    )
    expect(np.sort(arrays["order"]).tobytes() == np.arange(length).tobytes(), "order is not a permutation")
    rotated = min(length, PCA_WIDTH)
    expect(arrays["rotation"].shape in ((0, 0), (min(rotated, ends[-1]), rotated)), "rotation does not fit")
    expect(arrays["unit"] > 0, "unit is not positive")


def check_head(arrays: Arrays, count: int, length: int) -> None:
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
