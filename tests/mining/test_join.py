"""The diagonal kernel by itself, at every factor, against all pairs."""

import numpy as np
import pytest

from distindex.search.distances import prepared
from distindex.search.matrix_profile import join as join_module
from distindex.search.matrix_profile.join import DiagonalJoin, FactorTuner
from distindex.search.matrix_profile.neighbours import (
    JoinRules,
    pick_apart,
    sorted_neighbours,
    sufficient_row,
)
from distindex.search.matrix_profile.packing import JoinWindows
from distindex.search.measure import Euclidean
from tests.mining.naive import random_signal


def steady(factor):
    class Steady(FactorTuner):
        def __init__(self, *given):
            super().__init__(*given)
            self.factor = factor

        def budget(self, filtered):
            return 2**62

        def note(self, filtered, compared):
            pass

    return Steady


def windows(values, length, starts):
    return JoinWindows.of(values, length, starts, starts, starts)


@pytest.mark.parametrize("seed", range(48))
def test_every_factor_gives_the_nearest_of_all_pairs(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    factor = 2 ** (seed % 6)
    monkeypatch.setattr(join_module, "FactorTuner", steady(factor))
    monkeypatch.setattr(join_module, "_STEPS", int(rng.choice([5, 1024])))
    length = int(rng.integers(max(2, 4 * factor), 8 * factor + 30))
    values = np.array([random_signal(rng, length + 500) for _ in range(rng.choice([1, 1, 3]))])
    values *= rng.choice([1, 1, 1, 1e-210])
    own, theirs = (np.flatnonzero(rng.random(501) < rng.choice([0.1, 1, 1])) for _ in range(2))
    normalize = [True, True, False, "mean"][rng.integers(4)]
    k, exclusion = int(rng.choice([1, 4])), int(rng.integers(length))

    subjects = windows(values, length, own)
    join = DiagonalJoin(subjects, k, JoinRules(Euclidean(normalize), exclusion))
    for block in np.array_split(theirs, 2)[::-1]:
        assert sum(join.meet(windows(values, length, block))) == len(block)

    others = prepared(windows(values, length, theirs).raw(), normalize)
    for start, subject, found in zip(
        own, prepared(subjects.raw(), normalize), sorted_neighbours(join.heaps), strict=True
    ):
        distances = np.sqrt(((others - subject) ** 2).sum(axis=1))
        best = [at for at in np.argsort(distances, kind="stable") if abs(theirs[at] - start) > exclusion][:k]
        assert found[["upper", "key"]].tolist()[: len(best)] == list(
            zip(distances[best], theirs[best], strict=True)
        )


def test_a_window_s_range_is_its_greatest_value_less_its_least():
    rng = np.random.default_rng(0)
    for length in (1, 2, 7, 50):
        some = windows(
            rng.integers(3, size=(2, 300)).cumsum(axis=1) % 9, length, np.flatnonzero(rng.random(250) < 0.4)
        )
        assert (some.ranges == np.ptp(some.raw(), axis=2)).all()


def test_the_factor_rises_on_a_smooth_signal_and_not_on_noise(monkeypatch):
    monkeypatch.setattr(join_module, "_STEPS", 64)
    noise = np.random.default_rng(0).standard_normal((1, 20_000))
    factors = []
    for values in (noise, noise.cumsum(axis=1)):
        rules = JoinRules(Euclidean(True), 32, 14.0 if values is noise else 1.0)
        join = DiagonalJoin(windows(values, 128, np.arange(2000)), 1, rules)
        factors.append([join._tuner.factor for _ in join.meet(windows(values, 128, np.arange(19_000)))])
    assert np.median(factors[0]) == 1
    assert np.median(factors[1]) >= 8


@pytest.mark.parametrize("members", [1, 2])
def test_no_rows_put_in_between_can_leave_a_sure_row_short_of_picks(members):
    rng = np.random.default_rng(members)
    for _ in range(300):
        known = rng.integers(300, size=(60, members))
        last = sufficient_row(known, 3, 4)
        assert last is not None
        rows = np.concatenate([rng.integers(300, size=(rng.integers(4), members)), known[: last + 1]])
        assert len(pick_apart(rows, 3, 4)) == 3
