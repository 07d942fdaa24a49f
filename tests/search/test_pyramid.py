"""Block summaries, the bounds that follow from them, and the direct sums that measure what those leave."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from distindex.search import pyramid_bounds, shortlist
from distindex.search.candidates import CANDIDATE
from distindex.search.distances import measure, mode_of, prepared
from distindex.search.pyramid import PADDING, SEGMENT, SHORTEST, WIDTHS, summarise
from distindex.search.pyramid_bounds import GROUP, LANES, PIECE, PIECE_GROUPS, ConeBounds
from distindex.search.shortlist import BestSoFar
from distindex.search.windows import kernel_view, scattered, whole_stretches, window_runs
from tests import naive

NONE = np.empty(0, np.int64)


def hard_signal(rng, points):
    """A few series end to end, of ordinary or extreme kinds, or with steps that make the bounds tight."""
    kind = rng.integers(4)
    if kind == 0:
        return naive.extreme_collection(rng, 4, points // 4).ravel()
    if kind == 1:
        steps = rng.standard_normal(points // 32).repeat(32)
        return (steps + rng.choice([0, 1e3, 1e12])) * 10.0 ** rng.choice([-140, 0, 130])
    return naive.random_collection(rng, 2, points // 2).ravel().astype(np.float64)


def stretches_of(values, cuts=()):
    return whole_stretches(values, np.array([0, *cuts, len(values)]), NONE)


@pytest.mark.parametrize("seed", range(12))
def test_the_codes_are_each_blocks_mean_and_deviation(seed):
    rng = np.random.default_rng(seed)
    values = np.column_stack([hard_signal(rng, 6400), hard_signal(rng, 6400)])
    values[rng.integers(6400, size=3), 1] = np.nan
    stretches = stretches_of(values, [40, 1000])
    frames, codes = summarise(values, stretches)
    assert frames.stretches.tolist() == [[a, b] for a, b, _ in stretches.tolist() if b - a >= SHORTEST]
    for level, width in enumerate(WIDTHS):
        rows = codes[slice(*frames.level_edges()[level : level + 2])].reshape(2, 2, -1)
        assert not rows[..., -PADDING:].any()
        for number, (begin, end) in enumerate(frames.stretches):
            count = (end - begin) // width
            origins, steps = frames.scales[frames.firsts[-1, number] + np.arange(count) * width // SEGMENT].T
            blocks = values[begin : begin + count * width].T.reshape(2, count, width)
            in_steps = (blocks - origins[..., None]) / steps[..., None]
            own = rows[..., frames.firsts[level, number] :][..., :count]
            errors = np.hypot(own[:, 0] - in_steps.mean(axis=2), own[:, 1] - in_steps.std(axis=2))
            assert (errors <= pyramid_bounds.CODE_ERROR).all()


class Case:
    """A signal of some channels, a query near one of its windows, and the true distance at every start."""

    def __init__(self, seed, channels):
        self.rng = rng = np.random.default_rng(seed)
        self.length = length = int(rng.choice([64, 79, 200, 300, 700]))
        self.stride = int(rng.choice([1, 1, 1, 3, 40]))
        self.normalize = [True, "mean", False][seed % 3]
        self.values = np.column_stack([hard_signal(rng, 3200 if seed % 8 else 9600) for _ in range(channels)])
        stretches = stretches_of(self.values, [int(rng.integers(1, 900))])
        self.frames, self.codes = summarise(self.values, stretches)
        self.runs = window_runs(stretches, length, self.stride, (0, len(self.values)))
        self.starts = np.concatenate([np.arange(*run, self.stride) for run in self.runs])
        windows = sliding_window_view(self.values, length, axis=0)[self.starts]
        near = [
            naive.random_queries(rng, windows[:, c][rng.integers(len(windows))][None])
            for c in range(channels)
        ]
        query = prepared(np.stack(near, axis=1)[rng.integers(3)][None], self.normalize).reshape(
            channels, length
        )
        gains = rng.choice([0.01, 1, 30], channels) if channels > 1 else np.ones(1)
        each = [
            measure(windows[:, c], query[c : c + 1], np.zeros(len(windows), np.int64), self.normalize)
            * gains[c]
            for c in range(channels)
        ]
        self.true = np.full(len(self.values), np.nan)
        self.true[self.starts] = np.hypot.reduce(each, axis=0)
        self.shapes = pyramid_bounds.make_shapes(
            query, gains, np.arange(channels), mode_of(self.normalize), length
        )
        self.table = np.array([pyramid_bounds.source_row(self.frames, self.codes, self.values)])
        pieces = scattered(self.runs, self.stride, PIECE // self.stride * self.stride)
        numbers = self.frames.stretches[:, 0].searchsorted(pieces[:, 0], "right") - 1
        self.pieces = np.column_stack([pieces, numbers, 0 * numbers])

    def listed(self, levels, cones, limits):
        """Yield the groups that pass under each limit."""
        coarse = pyramid_bounds.query_level(self.shapes, levels[0], cones)
        fine = pyramid_bounds.query_level(self.shapes, levels[1], LANES)
        buffers = pyramid_bounds.piece_buffers(self.shapes, fine)
        bounds = ConeBounds.empty(len(self.pieces), len(self.values), coarse)
        given = (self.stride, self.shapes, coarse)
        pyramid_bounds.bound_cones(self.table, self.pieces, *given, buffers, bounds, np.empty(0, GROUP))
        for limit in limits:
            found = []
            for piece, first in zip(self.pieces, bounds.firsts, strict=True):
                groups = np.empty(PIECE_GROUPS, GROUP)
                _, count = pyramid_bounds.bound_groups(
                    self.table, piece, *given, fine, buffers, bounds.squares[first:], limit, np.inf, groups
                )
                found.append(groups[:count])
            yield np.concatenate(found)


def windows_of(groups):
    rows, lanes = np.nonzero(groups["lanes"][:, None] >> np.arange(LANES) & 1)
    return groups["first"][rows] + lanes, groups["lower"][rows]


@pytest.mark.parametrize("seed", range(120))
def test_no_window_within_a_limit_is_pruned(seed):
    case = Case(seed, channels=1 + (seed % 5 == 0))
    levels = [level for level, width in enumerate(WIDTHS) if 3 * width <= case.length]
    coarse = case.rng.choice(levels[1:])
    limits = [np.inf, *np.quantile(case.true[case.starts], [0, 0.001, 0.01, 0.1, 0.5, 0.9], method="lower")]
    chosen = (coarse, case.rng.choice(levels[: coarse + 1])), case.rng.choice([1, 2, 4])
    for limit, groups in zip(limits, case.listed(*chosen, limits), strict=True):
        starts, lower = windows_of(groups)
        assert len(set(starts.tolist())) == len(starts)
        assert (lower <= case.true[starts]).all()  # which a start that is no window fails
        assert np.isin(np.flatnonzero(case.true <= limit), starts).all()


@pytest.mark.parametrize("normalize", [True, "mean", False])
def test_the_bounds_prune_nearly_all_of_a_walk_at_a_huge_offset(normalize, monkeypatch):
    monkeypatch.setitem(globals(), "hard_signal", lambda *_: naive.walks(1, 30_000)[0] + 1e9)
    case = Case({True: 3, "mean": 4, False: 5}[normalize], channels=1)
    [groups] = case.listed((1, 0), 2, [np.nanmin(case.true)])
    assert 0 < len(windows_of(groups)[0]) < len(case.starts) / 50


@pytest.mark.parametrize("seed", range(60))
def test_direct_sums_enclose_each_distance_or_leave_the_window(seed):
    case = Case(seed, channels=1)
    [groups] = case.listed((1, 0), 1, [np.inf])
    best = BestSoFar.of(np.array([np.inf]), np.empty(0), 0, 0, case.runs)
    found, points = np.empty(len(case.starts), CANDIDATE), np.empty(case.length + LANES)
    kind = kernel_view(np.empty(0))
    left, count = shortlist.measure_groups(case.table, kind, groups, case.shapes, best, points, found)
    found = found[:count]
    assert sorted([*found["address"], *windows_of(groups[:left])[0]]) == case.starts.tolist()
    true = case.true[found["address"]]
    assert ((found["lower"] <= true) & (true <= found["upper"])).all()


@pytest.mark.parametrize("seed", range(40))
def test_leaders_prove_their_limit_and_what_is_dropped_is_no_match(seed):
    rng = np.random.default_rng(seed)
    k, exclusion = int(rng.integers(1, 6)), int(rng.integers(1, 30))
    true = np.abs(naive.walks(1, 900, seed)[0]).round(rng.choice([0, 6]))  # with ties, or without
    edges = np.unique([0, 900, *rng.integers(900, size=4)])  # runs that follow each other in one signal
    found = np.zeros(900, CANDIDATE)
    found["address"], found["lower"], found["upper"] = np.arange(900), true - 1e-9, true + 1e-9
    found = rng.permutation(found)
    best = BestSoFar.of(
        np.array([np.inf]), np.empty(0), k, exclusion, np.column_stack([edges[:-1], edges[1:]])
    )
    shortlist.offer_windows(best, found)
    kept = found["address"][: shortlist.drop_excluded(best, found)]

    def matches(starts):
        return naive.excluding(sorted((true[start], 0, start) for start in starts), exclusion, k)

    assert matches(kept) == matches(range(900))
    assert len(kept) < 900
