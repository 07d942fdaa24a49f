"""The DSTree of a shard, and walks over it."""

import heapq
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.search.tree.eapca import (
    DEVIATION,
    LEAST_DEVIATION,
    LEAST_MEAN,
    MEAN,
    MOST_DEVIATION,
    MOST_MEAN,
    Synopses,
    lower_bound,
    upper_bound,
)

TOP_NODES = 8
#: A leaf that a query might visit.
LEAF = np.dtype(
    [
        ("query", np.int64),
        ("shard", np.int64),
        ("start", np.int64),  # it holds the positions start:stop
        ("stop", np.int64),
        ("lower", np.float64),  # no series in it is nearer than this
        ("turn", np.int64),  # in its shard: 0 for the query's home leaf, then by rising lower bound
        ("off_centre", np.float64),  # a rough squared distance to a typical series in it, to settle ties
    ]
)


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
                lower[child] = lower[node]
                upper[child] = upper[node]
                depth[child] = depth[node] + 1
    return lower, upper, depth


def height(tree: Tree) -> int:
    """The depth of the deepest leaf."""
    depth = 0
    left_children = tree.left[:1]
    while (left_children >= 0).any():
        left = left_children[left_children >= 0]
        left_children = tree.left[np.concatenate([left, left + 1])]
        depth += 1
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
    while len(nodes) < TOP_NODES:
        inner = [node for node in nodes if tree.left[node] >= 0]
        if not inner:
            break
        largest = max(inner, key=lambda node: tree.stop[node] - tree.start[node])
        nodes.remove(largest)
        nodes += [int(tree.left[largest]), int(tree.left[largest]) + 1]
    return nodes


@kernel(allocates=False)
def _off_centre(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    total = 0.0
    for row in range(synopses.first[node], synopses.first[node + 1]):
        i = synopses.segment[row]
        box = synopses.ranges[row]
        mean = (box[LEAST_MEAN] + box[MOST_MEAN]) / 2 - pyramid[i, MEAN]
        deviation = (box[LEAST_DEVIATION] + box[MOST_DEVIATION]) / 2 - pyramid[i, DEVIATION]
        total += widths[i] * (mean * mean + deviation * deviation + box[MOST_DEVIATION] ** 2)
    return total


@kernel
def best_leaves(
    tree: Tree, pyramids: np.ndarray, queries: np.ndarray, widths: np.ndarray, counts: np.ndarray, most: int
) -> np.ndarray:
    """LEAF records: for each query its home leaf, then others by lower bound; `most` that have `counts`."""
    leaves = np.zeros(len(queries) * min(most, len(tree.left)), LEAF)
    size = 0
    for query in queries:
        pyramid = pyramids[query]
        home = home_leaf(tree, pyramid)
        # The home leaf comes first under a bound that no other has, and is passed over when it is met again.
        heap = [(-1.0, home)] if home == 0 else [(-1.0, home), (0.0, 0)]
        turn = 0
        while heap and turn < most:
            bound, node = heapq.heappop(heap)
            if not counts[node] or (node == home and bound >= 0):
                continue
            if tree.left[node] >= 0:
                for child in range(tree.left[node], tree.left[node] + 2):
                    child_bound = max(bound, lower_bound(tree.synopses, child, pyramid, widths))
                    heapq.heappush(heap, (child_bound, child))
                continue
            leaf = leaves[size]
            leaf["query"] = query
            leaf["start"] = tree.start[node]
            leaf["stop"] = tree.stop[node]
            leaf["lower"] = max(bound, lower_bound(tree.synopses, node, pyramid, widths))
            leaf["turn"] = turn
            leaf["off_centre"] = _off_centre(tree.synopses, node, pyramid, widths)
            size += 1
            turn += 1
    return leaves[:size]
