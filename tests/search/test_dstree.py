"""That the tree is the paper's: its synopses, its bounds, and its choice of splits."""

from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from distindex.engine.local import thread_map
from distindex.index.format.head import head_bytes
from distindex.search.codec import encode_series
from distindex.search.distances import prepared
from distindex.search.dstree import (
    best_leaves,
    choose_split,
    home_leaf,
    node_bounds,
    ordered_leaves,
    pyramids,
    segment_widths,
    top_nodes,
)
from tests import naive

LENGTH = 97
WIDTHS = segment_widths(LENGTH)


def span(segment):
    pieces = 1 << (int(segment).bit_length() - 1)
    return slice((segment - pieces) * LENGTH // pieces, (segment - pieces + 1) * LENGTH // pieces)


def eapca(series, segment):
    part = np.atleast_2d(series)[:, span(int(segment))]
    return part.mean(axis=1), part.std(axis=1)


def segments(tree, node):
    return tree.synopses.segment[tree.synopses.first[node] : tree.synopses.first[node + 1]].tolist()


def qos(series, segmentation):
    described = [(WIDTHS[segment], *eapca(series, segment)) for segment in segmentation]
    return sum(width * (np.ptp(means) ** 2 + deviations.max() ** 2) for width, means, deviations in described)


@pytest.fixture(scope="module")
def built():
    rng = np.random.default_rng(1)
    bursts = np.resize([1, -1], LENGTH) * rng.exponential(1, (1500, 4)).repeat([24, 24, 24, 25], axis=1)
    series = np.vstack([naive.walks(1500, LENGTH), bursts])
    shard = encode_series(series.__getitem__, 3000, LENGTH, extremes=None, leaf_size=40, transform="dft")
    return shard.tree, naive.znormalise(series[shard.order])


def test_the_bounds_are_the_papers_formulas(built):
    (tree, series), query = built, naive.znormalise(naive.walks(1, LENGTH, seed=5))
    lower, upper = np.zeros(len(tree.left)), np.full(len(tree.left), np.inf)
    for node in range(len(tree.left)):
        near = far = 0
        for segment in segments(tree, node):
            means, deviations = eapca(series[tree.start[node] : tree.stop[node]], segment)
            (mean,), (deviation,) = eapca(query, segment)
            gaps = (
                mean - np.clip(mean, means.min(), means.max()),
                deviation - np.clip(deviation, deviations.min(), deviations.max()),
            )
            near += WIDTHS[segment] * (gaps[0] ** 2 + gaps[1] ** 2)
            far += WIDTHS[segment] * (np.abs(means - mean).max() ** 2 + (deviations.max() + deviation) ** 2)
        lower[node], upper[node] = max(lower[node], near**0.5), min(upper[node], far**0.5)
        if (left := tree.left[node]) >= 0:
            lower[left : left + 2], upper[left : left + 2] = lower[node], upper[node]
    np.testing.assert_allclose(
        node_bounds(tree, pyramids(query, WIDTHS)[0], WIDTHS)[:2], [lower, upper], atol=1e-9
    )


def test_it_splits_both_ways_on_both_features_until_leaves_fit(built):
    tree, series = built
    kinds = set()
    for node in np.flatnonzero(tree.left >= 0):
        (segment, feature), left = divmod(int(tree.feature[node]), 2), tree.left[node]
        own = set(segments(tree, node))
        halved = own - {segment // 2} | {segment, segment ^ 1}
        assert (
            set(segments(tree, left)) == set(segments(tree, left + 1)) == (own if segment in own else halved)
        )
        kinds.add((segment in own, feature))
        values = eapca(series, segment)[feature]
        assert values[tree.start[left] : tree.stop[left]].max() <= tree.cut[node] + 1e-6
        assert values[tree.start[left + 1] : tree.stop[left + 1]].min() >= tree.cut[node] - 1e-6
    assert len(kinds) == 4
    assert (tree.stop - tree.start)[tree.left < 0].max() <= 40


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("segmentation", [[1], [2, 6, 7], [4, 5, 3]])
def test_the_chosen_split_has_the_largest_benefit(seed, segmentation):
    series, benefits = naive.walks(30, LENGTH, seed), {}
    for old in segmentation:
        for segment in (old, 2 * old, 2 * old + 1):
            new = (
                segmentation
                if segment == old
                else [s for s in segmentation if s != old] + [2 * old, 2 * old + 1]
            )
            for feature, values in enumerate(eapca(series, segment)):
                left = values < (values.min() + values.max()) / 2
                benefit = qos(series, new) - (qos(series[left], new) + qos(series[~left], new)) / 2
                benefits[2 * segment + feature] = benefit / (1 if segment == old else 2)
    sample = np.ascontiguousarray(pyramids(series, WIDTHS).reshape(30, -1).T)
    feature, _, _ = choose_split(sample, sum(1 << segment for segment in segmentation), WIDTHS)
    assert benefits[feature] == pytest.approx(max(benefits.values()))


@pytest.mark.parametrize("extremes", [None, (-200.0, 200.0)])
def test_threads_build_the_very_same_shard(extremes):
    series = naive.walks(12_000, LENGTH)
    options = {"extremes": extremes, "leaf_size": 100, "transform": "pca"}
    encode = partial(encode_series, series.__getitem__, len(series), LENGTH, **options)
    with threadpool_limits(1):  # on some CPUs, BLAS rounds a product by how many threads it has
        alone, shared = encode(), encode(run=partial(thread_map, width=3))
    assert np.array_equal(bytearray(head_bytes(shared)), bytearray(head_bytes(alone)))
    assert np.array_equal(shared.order, alone.order)
    assert np.array_equal(shared.codes.data, alone.codes.data)


def test_the_split_rules_lead_a_series_to_its_own_leaf(built):
    tree, series = built
    leaves = [home_leaf(tree, pyramid) for pyramid in pyramids(series, WIDTHS)]
    assert ((tree.start[leaves] <= np.arange(3000)) & (np.arange(3000) < tree.stop[leaves])).all()


def test_leaves_come_home_first_and_then_by_lower_bound(built):
    tree, described = built[0], pyramids(prepared(naive.walks(1, LENGTH, seed=9), True), WIDTHS)
    rows = best_leaves(tree, described, np.zeros(1, np.int64), WIDTHS, tree.stop - tree.start, 10_000)
    assert rows[0]["start"] == tree.start[home_leaf(tree, described[0])]
    assert sorted(rows["start"]) == tree.start[ordered_leaves(tree)].tolist()
    assert (np.diff(rows["lower"][1:]) >= 0).all()


def test_the_top_nodes_hold_every_series_once(built):
    tree = built[0]
    held = np.concatenate([np.arange(tree.start[node], tree.stop[node]) for node in top_nodes(tree)])
    assert sorted(held) == list(range(3000))


def test_a_rare_series_is_split_from_thousands_of_identical_ones():
    series = np.tile(naive.walks(1, LENGTH), (5000, 1))
    series[1234] = naive.walks(1, LENGTH, seed=2)
    tree = encode_series(series.__getitem__, 5000, LENGTH, extremes=None, leaf_size=100, transform="dft").tree
    assert sorted((tree.stop - tree.start)[tree.left < 0]) == [1, 4999]
