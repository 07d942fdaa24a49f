"""Every bound as a bound: lower <= true <= upper, on seeded collections of many kinds."""

import numpy as np
import pytest

from distindex.search import bases, codec
from distindex.search.candidates import Thresholds
from distindex.search.codec import (
    DONE,
    FULL,
    PAGES_MISSING,
    derive_nibbles,
    encode_series,
    lane_masks,
    scan_shard,
)
from distindex.search.codes import nibbles
from distindex.search.codes.tiles import read_stage
from distindex.search.distances import prepared
from distindex.search.dstree import group_bounds, node_bounds, pyramids, segment_widths
from tests import naive


class Case:
    def __init__(self, seed, whole=False):
        """Seeds from 1000 on reach the limits of magnitude."""
        rng = self.rng = np.random.default_rng(seed)
        count, length = int(rng.choice([1, 63, 700, 5000])), int(rng.choice([1, 3, 16, 40, 97, 300]))
        series, normalize = naive.random_collection(rng, count, length), bool(rng.integers(2))
        if seed >= 1000:
            series, normalize = naive.extreme_collection(rng, count, length), False
        self.shard = encode_series(
            series.__getitem__,
            count,
            length,
            extremes=None if normalize else (float(series.min()), float(series.max())),
            leaf_size=int(rng.choice([1, 20, 300])),
            transform=str(rng.choice(bases.TRANSFORMS)),
            whole=rng.random() < 0.7 or whole,
        )
        asked = naive.random_queries(rng, series)
        asked = np.vstack([asked, np.ones(length), (asked[-1] * 1e30).clip(-1e150, 1e150)])
        self.queries, self.widths = prepared(asked, normalize), segment_widths(length)
        self.pyramids = pyramids(self.queries, self.widths)
        self.true = np.array([naive.distances(series[self.shard.order], query, normalize) for query in asked])
        self.allowed = np.ones(count, bool)
        self.nibbles = None

    def scan(self, thresholds, room=1 << 17, only=slice(None)):
        shard, spans = self.shard, np.empty((0, 3), np.int64)
        data = shard.codes.data.view()
        data.flags.writeable = False  # as a stored shard's is, which spares a second compilation
        spectra, queries = bases.spectrum(self.queries, shard.transform), np.arange(len(self.queries))[only]
        return scan_shard(
            shard.tree,
            shard.codes._replace(data=data),
            shard.basis,
            self.widths,
            spectra,
            self.pyramids,
            queries,
            spans,
            lane_masks(self.allowed),
            thresholds,
            room,
            None,
            self.nibbles,
        )

    def found(self, thresholds, only=slice(None)):
        """Whether each series is a candidate of each query; no series may come twice."""
        outcome, candidates, _ = self.scan(thresholds, only=only)
        where = candidates["query"], candidates["address"]
        assert outcome == DONE
        assert (candidates["lower"] <= self.true[where]).all()
        assert (self.true[where] <= candidates["upper"]).all()
        found = np.zeros(self.true.shape, bool)
        found[where] = True
        assert found.sum() == len(candidates)
        return found

    def found_alone(self, radii):
        return np.array([self.found(Thresholds.within(radii), [q])[q] for q in range(len(radii))])

    def with_nibbles(self, change=lambda derived: derived):
        self.nibbles = change(derive_nibbles(self.shard.codes, len(self.allowed), 1 << 30))
        return self


@pytest.fixture(scope="module", params=[*range(80), *range(1000, 1080)])
def case(request):
    return Case(request.param)


def test_every_node_bounds_its_series(case):
    tree = case.shard.tree
    for pyramid, true in zip(case.pyramids, case.true, strict=True):
        lower, upper, _ = node_bounds(tree, pyramid, case.widths)
        edges = np.column_stack([tree.start, tree.stop]).ravel()
        assert (lower <= np.minimum.reduceat(np.append(true, 0), edges)[::2]).all()
        assert (upper >= np.maximum.reduceat(np.append(true, 0), edges)[::2]).all()


def test_the_first_threshold_holds_k_series(case):
    tree, k = case.shard.tree, min(7, case.true.shape[1])
    counts = (tree.stop - tree.start) * (tree.left < 0)
    _, _, guaranteed = group_bounds(
        tree.synopses, np.array([0, len(counts)]), counts, case.pyramids, case.widths, k
    )
    assert np.isfinite(guaranteed).all()
    assert (np.sort(case.true)[:, k - 1] <= guaranteed).all()


def test_the_codes_bound_every_series(case):
    assert case.found(Thresholds.within(np.full(len(case.true), np.inf))).all()


@pytest.mark.parametrize("share", [0, 0.02, 0.5])
def test_no_box_or_stage_dismisses_a_series_within_the_radius(case, share):
    radii = np.quantile(case.true, share, axis=1, method="lower")
    assert case.found(Thresholds.within(radii))[case.true <= radii[:, None]].all()


def test_the_nearest_that_are_allowed_survive(case):
    case.allowed = case.rng.random(case.true.shape[1]) < 0.6
    found = case.found(Thresholds.nearest(5, np.full(len(case.true), np.inf)))
    true, allowed, case.allowed = np.where(case.allowed, case.true, np.inf), case.allowed, case.allowed | True
    assert not found[:, ~allowed].any()
    assert found[allowed & (true <= np.sort(true)[:, :5][:, -1:])].all()


@pytest.mark.parametrize("kind", ["cells", "halves"])
@pytest.mark.parametrize("seed", [*range(40), *range(1000, 1040)])
def test_no_nibble_dismisses_a_series_within_the_radius(monkeypatch, seed, kind):
    """Any collection is given either kind, whether or not that would pay."""
    if kind == "halves":
        monkeypatch.setattr(codec, "stage_ends", lambda sample, whole: np.unique([0, 16, sample.shape[1]]))
    case = Case(seed, whole=True)
    ends = case.shard.codes.ends
    words = 256 + 8 * int(ends[-1]) if kind == "halves" and len(ends) == 3 else nibbles.CELL_WORDS
    monkeypatch.setattr(nibbles, "_row_words", lambda codes: words)
    case.with_nibbles()
    for share in (0, 0.002, 0.02, 0.2, 0.5, 0.9, 1):
        radii = np.quantile(case.true, share, axis=1, method="lower")
        assert case.found_alone(radii)[case.true <= radii[:, None]].all()


@pytest.mark.parametrize(("steps", "words"), [(False, 128), (True, 256 + 8 * 128)])
def test_nibbles_suit_the_data_and_rule_out_what_their_radii_let_them(steps, words):
    case = walks_case(steps)
    radii = np.sort(case.true)[:, 200]
    without = case.found_alone(radii)
    found = case.with_nibbles().found_alone(radii)
    assert case.nibbles.rows.shape[1] == words
    assert found[case.true <= radii[:, None]].all()
    assert not (found & ~without).any()
    too_tight = case.with_nibbles(
        lambda own: own._replace(radii=own.radii - np.float32(3 * case.shard.basis.unit))
    )
    assert not too_tight.found_alone(radii)[case.true <= radii[:, None]].all()


def test_the_halves_add_up_to_the_codes_and_the_spill_is_what_the_low_ones_add():
    case = walks_case(steps=True).with_nibbles()
    codes, (rows, low_halves, _) = case.shard.codes, case.nibbles
    assert derive_nibbles(codes, 20_000, 1 << 30, may_halve=False) is None
    positions = np.arange(20_000)
    stages = [read_stage(codes, stage, positions) for stage in range(2)]
    words = rows.reshape(len(rows), -1, 64)[positions // 64, :, positions % 64]

    def unpaired(halves):
        fours = halves.reshape(20_000, -1, 1, 4)
        return np.concatenate([fours & 15, fours >> 4], axis=2).reshape(20_000, -1)

    high, low = unpaired(words[:, 4:].copy().view(np.uint8)), unpaired(low_halves[:20_000])
    np.testing.assert_array_equal(16.0 * high + low - 128, np.hstack([numbers for _, numbers in stages]))
    scales = np.column_stack([terms[0] for terms, _ in stages]).repeat([16, 112], axis=1)
    ratio = words[:, 1].view(np.float32) / np.linalg.norm((low - 7.5) * scales, axis=1)
    assert ((ratio >= 1) & (ratio < 1.001)).all()


def test_nibbles_wait_for_their_pages_and_for_room():
    codes = walks_case().shard.codes
    size = derive_nibbles(codes, 20_000, 1 << 30).nbytes
    assert size <= 8.1 * 20_032
    assert derive_nibbles(codes, 20_000, size - 1) is None
    codes.present[0, 1] = False
    assert derive_nibbles(codes, 20_000, size) is None


def walks_case(steps=False):
    """Walks, or their `steps`, which are noise."""
    case, series, asked = Case(0), naive.walks(20_000, 128), naive.walks(6, 128, seed=1)
    if steps:
        series, asked = np.diff(series, prepend=0), np.diff(asked, prepend=0)
    case.shard = encode_series(
        series.__getitem__, 20_000, 128, extremes=None, leaf_size=200, transform="haar" if steps else "pca"
    )
    case.queries, case.widths = prepared(asked, True), segment_widths(128)
    case.pyramids, case.allowed = pyramids(case.queries, case.widths), np.ones(20_000, bool)
    case.true = np.array([naive.distances(series[case.shard.order], query) for query in case.queries])
    return case


def test_the_bounds_are_tight_enough_to_leave_few():
    assert walks_case().found(Thresholds.nearest(10, np.full(6, np.inf))).sum(axis=1).max() <= 40


def test_an_unfinished_scan_leaves_the_thresholds_alone():
    case, thresholds = walks_case(), Thresholds.nearest(500, np.full(6, np.inf))
    assert case.scan(thresholds, room=256)[0] == FULL
    case.shard.codes.present[2] = False
    outcome, _, missing = case.scan(thresholds)
    assert (outcome, missing[2].any()) == (PAGES_MISSING, True)
    assert np.isinf(thresholds.best).all()


def test_a_scan_lowers_the_limit_to_a_distance_that_holds_k_series():
    case, thresholds = walks_case(), Thresholds.nearest(10, np.full(6, np.inf))
    case.found(thresholds)
    tenth = np.sort(case.true)[:, 9]
    assert ((tenth <= thresholds.limit) & (thresholds.limit < 1.1 * tenth)).all()


def test_a_batch_finds_what_its_queries_find_alone():
    """Six queries on one tile make a block and two single passes."""
    case = walks_case()
    radii = np.quantile(case.true, 0.3, axis=1)
    together = case.found(Thresholds.within(radii))
    for q in range(6):
        alone = case.found(Thresholds.within(np.where(np.arange(6) == q, radii, 0)))
        np.testing.assert_array_equal(alone[q], together[q])
