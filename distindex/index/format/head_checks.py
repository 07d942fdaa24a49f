"""What must hold between the arrays of a shard's head. The kernels index with them unchecked."""

from collections.abc import Mapping

import numpy as np

from distindex.index.format.damage import expect
from distindex.search.codes.layout import LEAD, MAX_WIDTH, PAGE_TILES, padded, tile_count
from distindex.search.lanes import LANES
from distindex.search.margins import PCA_WIDTH
from distindex.search.tree.eapca import segment_widths

Arrays = Mapping[str, np.ndarray]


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
        expect((arrays[name].dtype.str, arrays[name].shape) == kind, f"{name} has the wrong type or shape")
    expect(nodes and stages > 0, "it has no nodes or no stages")


def _check_tree(arrays: Arrays, count: int, segments: int) -> None:
    left = arrays["left"]
    start = arrays["start"]
    stop = arrays["stop"]
    inner = np.flatnonzero(left >= 0)
    child = left[inner]
    expect(
        (child > inner).all()
        and np.array_equal(np.sort(child), np.arange(1, len(left), 2))
        and len(left) % 2,
        "its nodes do not form a tree",
    )
    expect(
        (start[0], stop[0]) == (0, count)
        and (start < stop).all()
        and (start[child] == start[inner]).all()
        and (stop[child] == start[child + 1]).all()
        and (stop[child + 1] == stop[inner]).all(),
        f"its nodes do not divide the shard's {count} series",
    )
    feature = arrays["feature"][inner]
    expect(((feature >= 2) & (feature < 2 * segments)).all(), "a split is on no segment")
    first = arrays["first"]
    segment = arrays["segment"]
    expect(
        (first[0], first[-1]) == (0, len(segment)) and (first[:-1] < first[1:]).all(),
        "its synopses are out of order",
    )
    expect(segment.min() > 0 and segment.max() < segments, "a synopsis is of no segment")


def _check_basis(arrays: Arrays, length: int) -> None:
    ends = arrays["ends"].tolist()
    widths = np.diff(ends)
    expect(
        ends[:2] == [0, LEAD]
        and min(ends) == 0
        and max(ends) <= padded(length)
        and ((widths > 0) & (widths <= MAX_WIDTH) & (widths % LEAD == 0)).all(),
        "its stages do not fit the series",
    )
    expect(np.array_equal(np.sort(arrays["order"]), np.arange(length)), "order is not a permutation")
    rotated = min(length, PCA_WIDTH)
    expect(arrays["rotation"].shape in ((0, 0), (min(rotated, ends[-1]), rotated)), "rotation does not fit")
    expect(arrays["unit"] > 0, "unit is not positive")


def check_head(arrays: Arrays, count: int, length: int) -> None:
    """Raise ValueError or KeyError unless these arrays describe `count` series of this `length`."""
    _check_shapes(arrays, count, length)
    _check_tree(arrays, count, len(segment_widths(length)))
    _check_basis(arrays, length)
    for name in sorted(arrays.keys() & {"ranges", "center", "rotation", "unit", "levels"}):
        expect(np.isfinite(arrays[name]).all(), f"{name} is not finite")
    expect(not np.isnan(arrays["boxes"]).any(), "a box is not a number")
