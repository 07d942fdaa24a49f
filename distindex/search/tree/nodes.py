"""The DSTree of a shard, and walks over it."""

import heapq
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.tree.eapca import Synopses, lower_bound, upper_bound

TOP_NODES = 8


class Tree(NamedTuple):
    """Node 0 is the root, and children come after their parent.

    Series are stored in leaf order, so a node holds the *positions* ``start:stop``.
    """

    left: np.ndarray  # int64; the right child is left + 1, and a leaf has -1
    start: np.ndarray  # int64
    stop: np.ndarray  # int64
    feature: np.ndarray  # int64; the split is on the mean (even) or deviation (odd) of segment feature // 2
    cut: np.ndarray  # float64; series under this go left
    synopses: Synopses


@kernel(allocates=False)
def home_leaf(tree: Tree, pyramid: np.ndarray) -> int:
    """The leaf that the split rules lead a query to."""
    node = 0
    while tree.left[node] >= 0:
        feature = tree.feature[node]
        node = tree.left[node] + (pyramid[feature >> 1, feature & 1] >= tree.cut[node])
    return node


@kernel
def node_bounds(
    tree: Tree, pyramid: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every node's lower and upper bound, tightened by its parent's, and its depth."""
    lower, upper = np.zeros(len(tree.left)), np.full(len(tree.left), np.inf)
    depth = np.zeros(len(tree.left), np.int64)
    for node in range(len(tree.left)):
        lower[node] = max(lower[node], lower_bound(tree.synopses, node, pyramid, widths))
        upper[node] = min(upper[node], upper_bound(tree.synopses, node, pyramid, widths))
        if tree.left[node] >= 0:
            for child in range(tree.left[node], tree.left[node] + 2):
                lower[child], upper[child], depth[child] = lower[node], upper[node], depth[node] + 1
    return lower, upper, depth


def height(tree: Tree) -> int:
    """The depth of the deepest leaf."""
    level, depth = tree.left[:1], 0
    while len(level := level[level >= 0]):
        level, depth = tree.left[np.concatenate([level, level + 1])], depth + 1
    return depth


def ordered_leaves(tree: Tree) -> np.ndarray:
    """The leaves, in the order of their positions."""
    leaves = np.flatnonzero(tree.left < 0)
    return leaves[np.argsort(tree.start[leaves])]


def cut_at(tree: Tree, depth: np.ndarray, level: float) -> np.ndarray:
    """The nodes at depth ``ceil(level * height)``, and the leaves above them."""
    limit = np.ceil(level * depth.max() - 1e-9)
    return np.flatnonzero((depth == limit) | ((depth < limit) & (tree.left < 0)))


def top_nodes(tree: Tree) -> list[int]:
    """A few nodes that hold every series between them, found by opening the largest."""
    nodes = [0]
    while len(nodes) < TOP_NODES and (inner := [node for node in nodes if tree.left[node] >= 0]):
        largest = max(inner, key=lambda node: tree.stop[node] - tree.start[node])
        nodes.remove(largest)
        nodes += [int(tree.left[largest]), int(tree.left[largest]) + 1]
    return nodes


@kernel(allocates=False)
def _off_centre(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    total = 0.0
    for row in range(synopses.first[node], synopses.first[node + 1]):
        i, box = synopses.segment[row], synopses.ranges[row]
        mean, deviation = (box[0] + box[1]) / 2 - pyramid[i, 0], (box[2] + box[3]) / 2 - pyramid[i, 1]
        total += widths[i] * (mean * mean + deviation * deviation + box[3] * box[3])
    return total


@kernel
def best_leaves(
    tree: Tree, pyramids: np.ndarray, queries: np.ndarray, widths: np.ndarray, counts: np.ndarray, most: int
) -> np.ndarray:
    """For each query its home leaf, then leaves by rising lower bound: `most` whose `counts` are not 0.

    A row is the query, the leaf's start and stop, its lower bound, its place in that order, and a rough
    squared distance to a typical series in it, which settles ties between shards.
    """
    out, size = np.empty((len(queries) * min(most, len(tree.left)), 6)), 0
    for query in queries:
        pyramid, place = pyramids[query], 0
        home = home_leaf(tree, pyramid)
        heap = [(-1.0, home)] if home == 0 else [(-1.0, home), (0.0, 0)]
        while heap and place < most:
            bound, node = heapq.heappop(heap)
            if not counts[node] or (node == home and bound >= 0):
                continue
            if tree.left[node] >= 0:
                for child in range(tree.left[node], tree.left[node] + 2):
                    heapq.heappush(
                        heap, (max(bound, lower_bound(tree.synopses, child, pyramid, widths)), child)
                    )
                continue
            row = out[size]
            row[0], row[1], row[2], row[4] = query, tree.start[node], tree.stop[node], place
            row[3] = max(bound, lower_bound(tree.synopses, node, pyramid, widths))
            row[5] = _off_centre(tree.synopses, node, pyramid, widths)
            size, place = size + 1, place + 1
    return out[:size]
