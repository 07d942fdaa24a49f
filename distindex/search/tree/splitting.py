"""Growing a DSTree top-down, by the paper's splits and its measure of benefit.

Splits are chosen on *sketches*, ``float32[series, finest segment, (mean, deviation)]``. They only decide
where a series goes; the synopses, on which exactness rests, are taken afterwards in float64.
A segmentation is a bit set of segment numbers.
"""

import numpy as np

from distindex.jit import kernel
from distindex.search.lanes import prefetch_line
from distindex.search.tree.eapca import DEVIATION, MEAN, Synopses, fill_coarser, fill_finest
from distindex.search.tree.nodes import Tree

SAMPLE = 100
#: Below the root a node's sketches are scattered, so they are fetched this many ahead, a line at a time.
_AHEAD = 16
_LINE_FLOATS = 16
#: Sketches stop here, well within float32 and under the 1e30 that stands for no value.
_LARGEST = 1e25
_FINITE = {"reassoc", "contract", "nnan", "nsz"}
#: A node while the tree grows. The first five fields become those of `Tree`.
_NODE = np.dtype(
    [
        ("left", np.int64),
        ("start", np.int64),
        ("stop", np.int64),
        ("feature", np.int64),
        ("cut", np.float64),  # in the sketches' units
        ("segments", np.int64),  # its segmentation
        ("parent", np.int64),
    ]
)


@kernel
def sketch(
    series: np.ndarray, widths: np.ndarray, normalize: bool, level: float, unit: float, out: np.ndarray
) -> None:
    """Sketch raw float64 series. `level` and `unit` bring them into the range where float32 sees them.

    Normalising a sketch costs far less than normalising its series, and is exact enough to split on.
    """
    pyramid = np.empty((len(widths), 2))
    finest = len(widths) // 2
    parts = pyramid[finest:]
    shares = widths[finest:] / widths[1]
    for row in range(len(series)):
        fill_finest(series[row], widths, pyramid)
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
    """The mean and the deviation of each whole series, in the sketches' units."""
    means = np.empty(len(sketches))
    deviations = np.empty(len(sketches))
    for row in range(len(sketches)):
        means[row] = _feature(sketches, row, 2 + MEAN, widths)
        deviations[row] = _feature(sketches, row, 2 + DEVIATION, widths)
    return means, deviations


@kernel(allocates=False, forceinline=True)
def _finest_within(segment: int, finest: int) -> tuple[int, int]:
    """The range of the finest segments that make up a segment."""
    low, high = segment, segment + 1
    while low < finest:
        low, high = 2 * low, 2 * high
    return low, high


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


@kernel
def choose_split(sample: np.ndarray, segments: int, widths: np.ndarray) -> tuple[int, float, int]:
    """The feature (-1 if none divides the sample), the cut, and the children's segmentation."""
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
                # Halving a segment makes every later bound dearer, so it must earn twice as much.
                benefit = _benefit(sample, goes_left, children, widths) * (1.0 if on == i else 0.5)
                if benefit > best:
                    best = benefit
                    chosen = (feature, cut, children)
    return chosen


@kernel
def _sample(sketches: np.ndarray, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """``[feature, series]`` for evenly spaced rows, and for one that differs from the first if any does."""
    size = min(SAMPLE, len(rows))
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
        fill_coarser(widths, pyramid)
        for feature in range(2, len(sample)):
            sample[feature, j] = pyramid[feature >> 1, feature & 1]
    return sample


@kernel(allocates=False)
def _divide(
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
        middle = node["start"] + _divide(sketches, widths, feature, cut, rows, spare)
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


def grow(
    sketches: np.ndarray, widths: np.ndarray, level: float, unit: float, leaf_size: int
) -> tuple[Tree, np.ndarray, np.ndarray]:
    """A tree with empty synopses for `widen` to fill, the series in leaf order, and each node's parent."""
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
def feature_ranges(series: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each feature among some prepared series."""
    pyramid = np.zeros((len(widths), 2))
    flat = pyramid.reshape(-1)
    least, most = np.full(len(flat), np.inf), np.full(len(flat), -np.inf)
    for row in range(len(series)):
        fill_finest(series[row], widths, pyramid)
        fill_coarser(widths, pyramid)
        for i in range(len(flat)):
            least[i] = min(least[i], flat[i])
            most[i] = max(most[i], flat[i])
    return least, most


@kernel(allocates=False)
def widen(synopses: Synopses, parent: np.ndarray, leaf: int, least: np.ndarray, most: np.ndarray) -> None:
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
