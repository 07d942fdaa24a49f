"""The warped distance, and every bound on it, against a plain dynamic programme."""

import itertools

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from distindex.index.scanners.scanner import ShardBounds
from distindex.search.codec import encode_series, lane_masks
from distindex.search.dtw.cascade import QueryThreshold
from distindex.search.dtw.distance import dtw_group_bounds, envelope, make_dtw_query, path
from distindex.search.dtw.series import make_paa, scan_series
from distindex.search.dtw.subsequences import scan_subsequences
from distindex.search.measure import DTW
from distindex.search.point_codes import PointCodes, codes_hold, encode_points, point_record
from tests import naive
from tests.warping import cases

NO_HEAP = np.empty(0)


def enveloped(queries, row, radius):
    return make_dtw_query(queries.by_channel[row], radius, np.ones(queries.channels))


def case(seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([1, 2, 7, 16, 37, 70])) if seed < 60 else int(rng.choice([135, 230]))
    series = cases.collection(rng, int(rng.choice([1, 65, 400])), int(rng.choice([1, 1, 3])), length)
    return (
        rng,
        series,
        cases.queries_for(rng, series),
        DTW(bool(seed % 2), min(cases.radius_for(rng, length), 70)),
    )


def gathered(parts):
    parts = list(parts)
    return [np.concatenate([np.empty(0, int), *(part[field] for part in parts)]) for field in range(3)]


def assert_bounds_hold(search, addresses, true):
    """With no limit, with one that a distance lies on, and with a heap, no answer is pruned."""
    k = min(3, len(true))
    kth = np.sort(true)[k - 1]
    thresholds = [(np.inf, NO_HEAP, np.inf), (kth, NO_HEAP, kth), (np.inf, np.full(k, np.inf), kth)]
    for limit, heap, bsf in thresholds:
        found, lower, upper = gathered(search(QueryThreshold(np.array([limit]), heap)))
        assert len(set(found)) == len(found)
        assert set(addresses[true <= bsf]) <= set(found) <= set(addresses)
        theirs = true[addresses.searchsorted(found)]
        assert (lower <= theirs).all()
        assert (theirs <= upper).all()
        np.testing.assert_array_equal(np.sort(heap), np.sort(upper)[: len(heap)])


def series_scanner(series, measure):
    count, channels, length = series.shape
    records = np.empty(count, point_record(channels, length))
    encode_points(series, measure.normalize, records)
    assert codes_hold(records, measure.prepare(series).values)
    points = PointCodes.of(records, length)
    paa = make_paa(points)
    return lambda target, allowed, threshold: scan_series(target, threshold, points, paa, lane_masks(allowed))


def test_the_twin_takes_the_cheapest_of_all_paths():
    query, series = np.random.default_rng(0).standard_normal((2, 2, 5))
    for radius in (1, 2, 4):
        costs = []
        for steps in range(4, 9):
            for moves in itertools.product([(1, 1), (1, 0), (0, 1)], repeat=steps):
                i, j = np.cumsum([(0, 0), *moves], axis=0).T
                if i[-1] == j[-1] == 4 and abs(i - j).max() <= radius:
                    costs.append(((query[:, i] - series[:, j]) ** 2).sum())
        assert naive.distances(series[None], query, False, radius)[0] == pytest.approx(min(costs) ** 0.5)


@pytest.mark.parametrize("seed", range(16))
def test_the_distance_is_the_twins_and_a_path_has_that_cost(seed):
    _, series, queries, measure = case(seed)
    prepared = measure.prepare(queries)
    true = naive.distances(measure.prepare(series).by_channel, prepared.by_channel[2], False, measure.radius)
    np.testing.assert_array_equal(measure.distances(prepared, np.full(len(series), 2), series), true)

    first = measure.prepare(series[:1]).by_channel[0]
    pairs = path(prepared.by_channel[2], first, measure.radius)
    i, j = pairs.T
    assert pairs[[0, -1]].tolist() == [[0, 0], [series.shape[2] - 1] * 2]
    assert set(map(tuple, np.diff(pairs, axis=0))) <= {(1, 1), (1, 0), (0, 1)}
    assert abs(i - j).max() <= measure.radius
    cost = ((prepared.by_channel[2][:, i] - first[:, j]) ** 2).sum()
    assert cost**0.5 == pytest.approx(measure.distances(prepared, np.array([2]), series[:1])[0], rel=1e-12)


@pytest.mark.parametrize("radius", [0, 1, 5, 40])
def test_the_envelope_is_the_extremes_within_the_radius(radius):
    values = np.random.default_rng(radius).integers(5, size=(2, 3, 30)).astype(float)
    near = sliding_window_view(np.pad(values, [(0, 0), (0, 0), (radius, radius)], "edge"), 2 * radius + 1, 2)
    np.testing.assert_array_equal(envelope(values, radius), [near.min(axis=3), near.max(axis=3)])


@pytest.mark.parametrize("seed", range(30))
def test_every_node_of_a_tree_bounds_its_series(seed):
    _, series, queries, measure = case(seed)
    extremes = None if measure.normalize else (float(series.min()), float(series.max()))
    encoded = encode_series(
        series.__getitem__, len(series), series[0].size, extremes=extremes, leaf_size=8, transform="haar"
    )
    tree = encoded.tree
    tops = (tree.synopses, np.arange(len(tree.left) + 1), (tree.stop - tree.start) * (tree.left < 0))
    prepared = measure.prepare(queries)
    wanted = min(5, len(series))
    bounds = ShardBounds(*dtw_group_bounds(*tops, prepared.by_channel, measure.radius, wanted))
    for row in range(len(queries)):
        true = measure.distances(prepared, np.full(len(series), row), series[encoded.order])
        nodes = [true[start:stop] for start, stop in zip(tree.start, tree.stop, strict=True)]
        assert (bounds.lower[row] <= [node.min() for node in nodes]).all()
        assert (bounds.upper[row] >= [node.max() for node in nodes]).all()
        assert (true <= bounds.guaranteed[row]).sum() >= wanted


@pytest.mark.parametrize("seed", range(80))
def test_the_codes_of_points_bound_every_series(seed):
    rng, series, queries, measure = case(seed)
    search = series_scanner(series, measure)
    prepared = measure.prepare(queries)
    allowed = rng.random(len(series)) < rng.choice([0.3, 1])
    allowed[-1] = True
    positions = np.flatnonzero(allowed)
    for row in range(len(queries)):
        true = measure.distances(prepared, np.full(len(positions), row), series[positions])
        target = enveloped(prepared, row, measure.radius)
        assert_bounds_hold(
            lambda threshold, target=target: search(target, allowed, threshold), positions, true
        )


@pytest.mark.parametrize("seed", range(80))
def test_a_scan_bounds_every_window(seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([1, 2, 7, 16, 37, 70]))
    values = cases.signal(rng, int(rng.choice([length + 1, 300, 2400])), int(rng.choice([1, 1, 3])))
    stride = int(rng.choice([1, 1, 3, 80]))
    measure = DTW(bool(seed % 2), int(rng.choice([0, 1, 4, min(length, 20)])))
    every = sliding_window_view(values, length, axis=0)
    cut = len(every) // 2
    runs = np.array([[0, cut], [cut, len(every)]])
    starts = np.concatenate([np.arange(*run, stride) for run in runs])
    queries = cases.queries_for(rng, every)
    prepared = measure.prepare(queries)
    for row in range(len(queries)):
        true = measure.distances(prepared, np.full(len(starts), row), every[starts])
        given = (values, runs, stride, enveloped(prepared, row, measure.radius), measure.normalize)
        assert_bounds_hold(lambda threshold, given=given: scan_subsequences(*given, threshold), starts, true)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("channels", [1, 2])
def test_on_walks_the_bounds_leave_few_and_are_close(normalize, channels):
    measure = DTW(normalize, 6)
    series = naive.walks(6001 * channels, 64).reshape(-1, channels, 64) + 1e6
    target = enveloped(measure.prepare(series[:1]), 0, measure.radius)
    heap = np.full(5, np.inf)
    _, lower, upper = gathered(
        series_scanner(series[1:], measure)(
            target, np.ones(6000, bool), QueryThreshold(np.array([np.inf]), heap)
        )
    )
    assert 5 <= (lower <= heap[0]).sum() < 40
    assert (upper - lower)[lower <= heap[0]].max() < 0.25 * heap[0]

    heap = np.full(5, np.inf)
    values = naive.walks(channels, 9000, seed=1).T + 1e6
    parts = scan_subsequences(
        values, np.array([[0, 8000]]), 1, target, normalize, QueryThreshold(np.array([np.inf]), heap)
    )
    _, lower, upper = gathered(parts)
    assert 5 <= (lower <= heap[0]).sum() < 8
    assert len(lower) < 2000
