"""The DSTree (Wang et al., VLDB 2013): building one, bounding distances by its nodes, and walking it.

A node summarises its series by EAPCA: it divides them into segments, and its *synopsis* has the range of
their means and of their standard deviations in each. That bounds their distance to a query from both sides.

Segments are numbered like a heap: 1 is the whole series, and 2i and 2i + 1 are the halves of i. Every node's
segmentation is a set of these. So one *pyramid* ``[segment, (mean, deviation)]``, a query's EAPCA at every
resolution, serves all nodes of all shards. Row 0 of a pyramid is no segment, and holds the rounding margins.
A *feature* is an index into a flattened pyramid.

The tree is built top-down, by the paper's splits and its measure of benefit. Splits are chosen on *sketches*,
``float32[series, finest segment, (mean, deviation)]``, which only decide where a series goes. The synopses,
on which exactness rests, are computed afterwards in float64.
"""

import heapq
from functools import cache
from typing import NamedTuple

import numpy as np

from distindex.jit import kernel
from distindex.jit.sorting import argsort
from distindex.search.margins import SUMMARY_ERROR, SUMMARY_ERROR_PER_POINT, UNDERFLOW
from distindex.search.simd import prefetch_line

MAX_SEGMENTS = 32
#: The columns of a pyramid, and of its row 0.
MEAN, DEVIATION = range(2)
_ABSOLUTE, _RELATIVE = range(2)
#: The columns of `Synopses.ranges`.
LEAST_MEAN, MOST_MEAN, LEAST_DEVIATION, MOST_DEVIATION = range(4)
_REORDER = {"reassoc", "contract"}
_FINITE = {"reassoc", "contract", "nnan", "nsz"}


class Synopses(NamedTuple):
    """Node i has rows ``first[i]:first[i + 1]``: a segment, and its least and most mean and deviation."""

    first: np.ndarray  # int64[nodes + 1]
    segment: np.ndarray  # uint8[rows]
    ranges: np.ndarray  # float64[rows, 4]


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


# EAPCA


@cache
def segment_widths(length: int) -> np.ndarray:
    """Return the width of every segment. The second half of the array is the finest segmentation."""
    finest = 1 << (min(MAX_SEGMENTS, max(2, length // 4), length).bit_length() - 1)
    widths = np.zeros(2 * finest)
    widths[finest:] = np.diff(np.arange(finest + 1) * length // finest)
    for i in range(finest - 1, 0, -1):
        widths[i] = widths[2 * i] + widths[2 * i + 1]
    return widths


@kernel
def pyramids(queries: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the pyramid of each query, with its absolute and relative rounding margin in row 0.

    Rounding moves a series' summary by a few epsilons per value, times its norm, and that norm is at most the
    query's plus the distance. So the query alone can carry the margin for both.
    """
    out = np.empty((len(queries), len(widths), 2))
    relative = SUMMARY_ERROR + SUMMARY_ERROR_PER_POINT * widths[-1]
    for q in range(len(queries)):
        _fill_finest(queries[q], widths, out[q])
        _fill_coarser(widths, out[q])
        norm = np.sqrt(widths[1]) * np.hypot(out[q, 1, MEAN], out[q, 1, DEVIATION])
        out[q, 0, _ABSOLUTE] = 2 * relative * norm + UNDERFLOW
        out[q, 0, _RELATIVE] = relative
    return out


@kernel(allocates=False, fastmath=_REORDER)
def _fill_finest(series: np.ndarray, widths: np.ndarray, pyramid: np.ndarray) -> None:
    """Fill the finest level of a pyramid. All the means come first, so that no sum waits for one."""
    at = np.uint64(0)
    for i in range(len(widths) // 2, len(widths)):
        stop = at + np.uint64(widths[i])
        total = 0.0
        for j in range(at, stop):
            total += series[j]
        pyramid[i, MEAN] = total / widths[i]
        at = stop
    at = np.uint64(0)
    for i in range(len(widths) // 2, len(widths)):
        stop = at + np.uint64(widths[i])
        mean = pyramid[i, MEAN]
        squares = 0.0
        for j in range(at, stop):
            squares += (series[j] - mean) ** 2
        pyramid[i, DEVIATION] = np.sqrt(squares / widths[i])
        at = stop


@kernel(allocates=False)
def _fill_coarser(widths: np.ndarray, pyramid: np.ndarray) -> None:
    """Fill the other levels from the finest, by Chan's update, which is stable under a large offset."""
    for i in range(len(widths) // 2 - 1, 0, -1):
        share = widths[2 * i + 1] / widths[i]
        step = pyramid[2 * i + 1, MEAN] - pyramid[2 * i, MEAN]
        pyramid[i, MEAN] = pyramid[2 * i, MEAN] + share * step
        within = (1 - share) * pyramid[2 * i, DEVIATION] ** 2 + share * pyramid[2 * i + 1, DEVIATION] ** 2
        pyramid[i, DEVIATION] = np.sqrt(within + share * (1 - share) * step * step)


# Bounds


@kernel(allocates=False, forceinline=True)
def lower_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """Return a lower bound on the distance from the query to every series of a node."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i = synopses.segment[row]
        box = synopses.ranges[row]
        mean, deviation = pyramid[i, MEAN], pyramid[i, DEVIATION]
        mean_gap = max(max(box[LEAST_MEAN] - mean, mean - box[MOST_MEAN]), 0.0)
        deviation_gap = max(max(box[LEAST_DEVIATION] - deviation, deviation - box[MOST_DEVIATION]), 0.0)
        total += widths[i] * (mean_gap * mean_gap + deviation_gap * deviation_gap)
    return max(np.sqrt(total) * (1 - pyramid[0, _RELATIVE]) - pyramid[0, _ABSOLUTE], 0.0)


@kernel(allocates=False, forceinline=True)
def _upper_bound(synopses: Synopses, node: int, pyramid: np.ndarray, widths: np.ndarray) -> float:
    """Return an upper bound on the distance from the query to every series of a node."""
    total = 0.0
    for row in range(np.uint64(synopses.first[node]), np.uint64(synopses.first[node + 1])):
        i = synopses.segment[row]
        box = synopses.ranges[row]
        mean, deviation = pyramid[i, MEAN], pyramid[i, DEVIATION]
        mean_span = max(mean - box[LEAST_MEAN], box[MOST_MEAN] - mean)
        total += widths[i] * (mean_span * mean_span + (box[MOST_DEVIATION] + deviation) ** 2)
    return np.sqrt(total) * (1 + 2 * pyramid[0, _RELATIVE]) + pyramid[0, _ABSOLUTE]


@kernel
def node_bounds(
    tree: Tree, pyramid: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return every node's lower and upper bound, tightened by its parent's, and its depth."""
    lower, upper = np.zeros(len(tree.left)), np.full(len(tree.left), np.inf)
    depth = np.zeros(len(tree.left), np.int64)
    for node in range(len(tree.left)):
        lower[node] = max(lower[node], lower_bound(tree.synopses, node, pyramid, widths))
        upper[node] = min(upper[node], _upper_bound(tree.synopses, node, pyramid, widths))
        if tree.left[node] >= 0:
            for child in range(tree.left[node], tree.left[node] + 2):
                lower[child] = lower[node]
                upper[child] = upper[node]
                depth[child] = depth[node] + 1
    return lower, upper, depth


@kernel
def group_bounds(
    synopses: Synopses,
    groups: np.ndarray,
    counts: np.ndarray,
    queries: np.ndarray,
    widths: np.ndarray,
    wanted: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bound groups of nodes for each query's pyramid. Group g is nodes ``groups[g]:groups[g + 1]``.

    Returns lower and upper bounds ``[query, group]``, and for each query the least distance within which the
    upper bounds guarantee `wanted` of the series in `counts`. That is infinity if they cannot, or `wanted` is
    0.
    """
    lower = np.full((len(queries), len(groups) - 1), np.inf)
    upper = np.zeros(lower.shape)
    guaranteed = np.full(len(queries), np.inf)
    node_upper = np.empty(len(counts))
    for q in range(len(queries)):
        for g in range(len(groups) - 1):
            for node in range(groups[g], groups[g + 1]):
                node_upper[node] = _upper_bound(synopses, node, queries[q], widths)
                lower[q, g] = min(lower[q, g], lower_bound(synopses, node, queries[q], widths))
                upper[q, g] = max(upper[q, g], node_upper[node])
        if wanted:
            guaranteed[q] = _kth_upper_bound(node_upper, counts, wanted)
    return lower, upper, guaranteed


@kernel
def _kth_upper_bound(node_upper: np.ndarray, counts: np.ndarray, wanted: int) -> float:
    """Return the least distance within which nodes with these upper bounds hold `wanted` series."""
    by_one_node = np.inf
    for node in range(len(counts)):
        if counts[node] >= wanted:
            by_one_node = min(by_one_node, node_upper[node])
    # Several smaller nodes together may do better. Only those that are nearer need sorting.
    nearer = np.empty(len(counts), np.int64)
    their_upper = np.empty(len(counts))
    size = 0
    for node in range(len(counts)):
        if node_upper[node] < by_one_node:
            nearer[size] = node
            their_upper[size] = node_upper[node]
            size += 1
    held = 0
    for i in argsort(their_upper[:size]):
        held += counts[nearer[i]]
        if held >= wanted:
            return float(their_upper[i])
    return by_one_node


# Walking the tree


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


@kernel(allocates=False)
def home_leaf(tree: Tree, pyramid: np.ndarray) -> int:
    """Return the leaf that the split rules lead a query to, as in the paper's approximate search."""
    node = 0
    while tree.left[node] >= 0:
        feature = tree.feature[node]
        node = tree.left[node] + (pyramid[feature >> 1, feature & 1] >= tree.cut[node])
    return node


@kernel
def best_leaves(
    tree: Tree, pyramids: np.ndarray, queries: np.ndarray, widths: np.ndarray, counts: np.ndarray, most: int
) -> np.ndarray:
    """Return LEAF records for each query: its home leaf, then others best first, up to `most`.

    Nodes whose entry in `counts` is 0 are skipped.
    """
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


def height(tree: Tree) -> int:
    """Return the depth of the deepest leaf."""
    depth = 0
    left_children = tree.left[:1]
    while (left_children >= 0).any():
        left = left_children[left_children >= 0]
        left_children = tree.left[np.concatenate([left, left + 1])]
        depth += 1
    return depth


def ordered_leaves(tree: Tree) -> np.ndarray:
    """Return the leaves in the order of their positions."""
    leaves = np.flatnonzero(tree.left < 0)
    return leaves[np.argsort(tree.start[leaves])]


def cut_at(tree: Tree, depth: np.ndarray, level: float) -> np.ndarray:
    """Return the nodes at depth ``ceil(level * height)``, and the leaves above them."""
    limit = np.ceil(level * depth.max() - 1e-9)
    return np.flatnonzero((depth == limit) | ((depth < limit) & (tree.left < 0)))


def top_nodes(tree: Tree) -> list[int]:
    """Return up to `TOP_NODES` nodes that partition the series, found by opening the largest each time."""
    nodes = [0]
    while len(nodes) < TOP_NODES:
        inner = [node for node in nodes if tree.left[node] >= 0]
        if not inner:
            break
        largest = max(inner, key=lambda node: tree.stop[node] - tree.start[node])
        nodes.remove(largest)
        nodes += [int(tree.left[largest]), int(tree.left[largest]) + 1]
    return nodes


# Building the tree


_SPLIT_SAMPLE = 100
#: Below the root a node's sketches are scattered, so they are fetched this many ahead, a line at a time.
_AHEAD = 16
_LINE_FLOATS = 16
#: Sketches stop here, well within float32 and under the 1e30 that stands for no value.
_LARGEST = 1e25
#: A node while the tree grows. The first five fields become those of `Tree`.
_NODE = np.dtype(
    [
        ("left", np.int64),
        ("start", np.int64),
        ("stop", np.int64),
        ("feature", np.int64),
        ("cut", np.float64),  # in the sketches' units
        ("segments", np.int64),  # its segmentation, as a bit set of segment numbers
        ("parent", np.int64),
    ]
)


@kernel
def sketch_series(
    series: np.ndarray, widths: np.ndarray, normalize: bool, level: float, unit: float, out: np.ndarray
) -> None:
    """Write the sketches of raw float64 series to `out`, less `level` and times `unit` so as to fit float32.

    Normalising a sketch costs far less than normalising its series, and is exact enough to split on.
    """
    pyramid = np.empty((len(widths), 2))
    finest = len(widths) // 2
    parts = pyramid[finest:]
    shares = widths[finest:] / widths[1]
    for row in range(len(series)):
        _fill_finest(series[row], widths, pyramid)
        mean = level
        scale = unit
        if normalize:
            mean = variance = 0.0
            for i in range(finest):
                mean += shares[i] * parts[i, 0]
            for i in range(finest):
                variance += shares[i] * ((parts[i, 0] - mean) ** 2 + parts[i, 1] ** 2)
            scale = unit / np.sqrt(variance) if variance > (mean * 1e-14) ** 2 else 0.0
        for i in range(finest):
            out[row, i, 0] = min(max((parts[i, 0] - mean) * scale, -_LARGEST), _LARGEST)
            out[row, i, 1] = min(parts[i, 1] * scale, _LARGEST)


@kernel
def whole_features(sketches: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the deviation of each whole series, in the sketches' units."""
    means = np.empty(len(sketches))
    deviations = np.empty(len(sketches))
    for row in range(len(sketches)):
        means[row] = _feature(sketches, row, 2 + MEAN, widths)
        deviations[row] = _feature(sketches, row, 2 + DEVIATION, widths)
    return means, deviations


def grow_tree(
    sketches: np.ndarray, widths: np.ndarray, level: float, unit: float, leaf_size: int
) -> tuple[Tree, np.ndarray, np.ndarray]:
    """Return a tree, the series' numbers in leaf order, and each node's parent.

    The synopses are empty, for `widen_synopses` to fill.
    """
    order, nodes = _grow(sketches, widths, leaf_size)
    owner, segment = np.nonzero((nodes["segments"][:, None] >> np.arange(len(widths))) & 1)
    synopses = Synopses(
        first=np.searchsorted(owner, np.arange(len(nodes) + 1)),
        segment=segment.astype(np.uint8),
        ranges=np.tile([np.inf, -np.inf, np.inf, -np.inf], (len(segment), 1)),
    )
    on_deviation = nodes["feature"] & 1
    tree = Tree(
        left=nodes["left"].copy(),
        start=nodes["start"].copy(),
        stop=nodes["stop"].copy(),
        feature=nodes["feature"].copy(),
        cut=nodes["cut"] / unit + np.where(on_deviation, 0, level),
        synopses=synopses,
    )
    return tree, order, nodes["parent"].copy()


@kernel
def _grow(sketches: np.ndarray, widths: np.ndarray, leaf_size: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.empty(len(sketches), np.int64)
    for i in range(len(order)):
        order[i] = i
    spare = np.empty(len(sketches), np.int64)
    nodes = np.empty(2 * len(sketches), _NODE)
    _set_leaf(nodes, 0, 0, len(sketches), 1 << 1, -1)  # the root has one segment, the whole series
    count = 1
    pending = np.empty(len(sketches) + 1, np.int64)  # a stack of the leaves that may still be split
    pending[0] = 0
    depth = 1
    while depth:
        depth -= 1
        number = pending[depth]
        node = nodes[number]
        rows = order[node["start"] : node["stop"]]
        if len(rows) <= leaf_size:
            continue
        feature, cut, segments = choose_split(_sample(sketches, rows, widths), node["segments"], widths)
        if feature < 0:
            continue
        middle = node["start"] + _partition(sketches, widths, feature, cut, rows, spare)
        if node["start"] < middle < node["stop"]:
            node["left"] = count
            node["feature"] = feature
            node["cut"] = cut
            for start, stop in ((node["start"], middle), (middle, node["stop"])):
                _set_leaf(nodes, count, start, stop, segments, number)
                pending[depth] = count
                depth += 1
                count += 1
    return order, nodes[:count]


@kernel(allocates=False)
def _set_leaf(nodes: np.ndarray, number: int, start: int, stop: int, segments: int, parent: int) -> None:
    node = nodes[number]
    node["left"] = -1
    node["start"] = start
    node["stop"] = stop
    node["feature"] = -1
    node["cut"] = 0.0
    node["segments"] = segments
    node["parent"] = parent


@kernel
def _sample(sketches: np.ndarray, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return ``[feature, series]`` for evenly spaced rows, and for one unlike the first if there is any."""
    size = min(_SPLIT_SAMPLE, len(rows))
    finest = len(widths) // 2
    flat = sketches.reshape(len(sketches), -1)
    other = 0
    same = True
    while same and other + 1 < len(rows):
        other += 1
        for i in range(flat.shape[1]):
            same &= flat[rows[other], i] == flat[rows[0], i]
    sample = np.zeros((2 * len(widths), size + 1))
    pyramid = np.zeros((len(widths), 2))
    for j in range(size + 1):
        row = rows[j * len(rows) // size if j < size else other]
        for i in range(finest):
            pyramid[finest + i, 0] = sketches[row, i, 0]
            pyramid[finest + i, 1] = sketches[row, i, 1]
        _fill_coarser(widths, pyramid)
        for feature in range(2, len(sample)):
            sample[feature, j] = pyramid[feature >> 1, feature & 1]
    return sample


@kernel
def choose_split(sample: np.ndarray, segments: int, widths: np.ndarray) -> tuple[int, float, int]:
    """Return the best split's feature (-1 if none divides the sample), cut and new segmentation."""
    best = -1.0
    chosen = (-1, 0.0, segments)
    goes_left = np.empty(sample.shape[1], np.bool_)
    for i in range(1, len(widths)):
        if not segments >> i & 1:
            continue
        for on in (i, 2 * i, 2 * i + 1):  # horizontal, then vertical on either half
            if on >= len(widths):
                break
            halved = (segments & ~(1 << i)) | (1 << (2 * i)) | (1 << (2 * i + 1))
            children = segments if on == i else halved
            for feature in (2 * on, 2 * on + 1):
                low = high = sample[feature, 0]
                for j in range(len(goes_left)):
                    low = min(low, sample[feature, j])
                    high = max(high, sample[feature, j])
                if high - low <= 1e-12 * max(abs(low), abs(high)):
                    continue
                cut = (low + high) / 2
                for j in range(len(goes_left)):
                    goes_left[j] = sample[feature, j] < cut
                # Halving a segment makes every later bound slower, so it must earn twice as much.
                benefit = _benefit(sample, goes_left, children, widths) * (1.0 if on == i else 0.5)
                if benefit > best:
                    best = benefit
                    chosen = (feature, cut, children)
    return chosen


@kernel(allocates=False, fastmath=_FINITE)
def _benefit(sample: np.ndarray, goes_left: np.ndarray, segments: int, widths: np.ndarray) -> float:
    """Qos(node) - (Qos(left) + Qos(right)) / 2 on ``sample[feature, series]``, under one segmentation."""
    benefit = 0.0
    for i in range(1, len(widths)):
        if not segments >> i & 1:
            continue
        low_l = low_r = 1e30
        high_l = high_r = -1e30
        top_l = top_r = 0.0
        for j in range(len(goes_left)):
            mean = sample[2 * i, j]
            deviation = sample[2 * i + 1, j]
            left = goes_left[j]
            low_l, low_r = min(low_l, mean if left else 1e30), min(low_r, 1e30 if left else mean)
            high_l, high_r = max(high_l, mean if left else -1e30), max(high_r, -1e30 if left else mean)
            top_l, top_r = max(top_l, deviation if left else 0.0), max(top_r, 0.0 if left else deviation)
        whole = (max(high_l, high_r) - min(low_l, low_r)) ** 2 + max(top_l, top_r) ** 2
        halves = (high_l - low_l) ** 2 + top_l**2 + (high_r - low_r) ** 2 + top_r**2
        benefit += widths[i] * (whole - halves / 2)
    return benefit


@kernel(allocates=False)
def _partition(
    sketches: np.ndarray, widths: np.ndarray, feature: int, cut: float, rows: np.ndarray, spare: np.ndarray
) -> int:
    """Move the `rows` under the cut to the front, and count them. Both sides stay in memory order."""
    left = 0
    right = 0
    finest = sketches.shape[1]
    low, high = _finest_within(feature >> 1, finest)
    for i in range(len(rows)):
        row = rows[i]
        later = (rows[min(i + _AHEAD, len(rows) - 1)] - 1) * 2 * finest  # where segment 0 would be
        for at in range(2 * low, 2 * high, _LINE_FLOATS):
            prefetch_line(sketches, later + at)
        goes_left = _feature(sketches, row, feature, widths) < cut
        # Written to both sides and counted on one, which costs less than a branch that cannot be predicted.
        rows[left] = row
        spare[right] = row
        left += goes_left
        right += not goes_left
    for i in range(right):
        rows[left + i] = spare[i]
    return left


@kernel(allocates=False, forceinline=True, fastmath=_FINITE)
def _feature(sketches: np.ndarray, row: int, feature: int, widths: np.ndarray) -> float:
    finest = len(widths) // 2
    low, high = _finest_within(feature >> 1, finest)
    parts = sketches[row, low - finest : high - finest]
    weights = widths[low:high]
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i] * parts[i, 0]
    mean = total / widths[feature >> 1]
    if not feature & 1:
        return mean
    for i in range(len(weights)):
        squares += weights[i] * ((parts[i, 0] - mean) ** 2 + np.float64(parts[i, 1]) ** 2)
    return np.sqrt(squares / widths[feature >> 1])


@kernel(allocates=False, forceinline=True)
def _finest_within(segment: int, finest: int) -> tuple[int, int]:
    """Return the range of the finest segments that make up a segment."""
    low, high = segment, segment + 1
    while low < finest:
        low, high = 2 * low, 2 * high
    return low, high


@kernel
def feature_ranges(series: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimum and the maximum of each feature over some prepared series."""
    pyramid = np.zeros((len(widths), 2))
    flat = pyramid.reshape(-1)
    least, most = np.full(len(flat), np.inf), np.full(len(flat), -np.inf)
    for row in range(len(series)):
        _fill_finest(series[row], widths, pyramid)
        _fill_coarser(widths, pyramid)
        for i in range(len(flat)):
            least[i] = min(least[i], flat[i])
            most[i] = max(most[i], flat[i])
    return least, most


@kernel(allocates=False)
def widen_synopses(
    synopses: Synopses, parent: np.ndarray, leaf: int, least: np.ndarray, most: np.ndarray
) -> None:
    """Widen the synopses of a leaf and of its ancestors to hold some `feature_ranges`."""
    node = leaf
    while node >= 0:
        for row in range(synopses.first[node], synopses.first[node + 1]):
            box = synopses.ranges[row]
            for half in range(2):
                feature = 2 * synopses.segment[row] + half
                box[2 * half] = min(box[2 * half], least[feature])
                box[2 * half + 1] = max(box[2 * half + 1], most[feature])
        node = parent[node]
