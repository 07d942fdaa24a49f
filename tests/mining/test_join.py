"""The diagonal kernel by itself, at every factor, against all pairs."""

import os
import subprocess
import sys

import numpy as np
import pytest

from cluster.cpu_levels import by_kernel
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


def hard_signal(rng, points):
    """Two halves that are alike but for scale or a little noise, so that the bounds are all but tight."""
    half = random_signal(rng, points // 2) if rng.random() < 0.5 else rng.standard_normal(points // 2)
    if rng.random() < 0.5:  # fading, or far from the middle of its piece
        half = half * np.geomspace(1, rng.choice([1, 1e-2, 1e-6]), len(half))
        half += np.ptp(half) * rng.choice([0, 50]) * (np.arange(len(half)) > len(half) // 3)
    noise = np.ptp(half) * rng.choice([0, 0, 1e-7, 1e-3, 0.1]) * rng.standard_normal(len(half))
    return np.concatenate([half, half * rng.choice([1, 1, 3]) + noise])


@pytest.mark.parametrize("seed", range(90))
def test_float32_passes_a_pair_at_the_very_limit(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    factor = int(rng.choice([2, 2, 4, 4, 8, 16]))
    monkeypatch.setattr(join_module, "FactorTuner", steady(factor))
    monkeypatch.setattr(join_module, "_is_fine_enough", lambda *_: True)
    monkeypatch.setattr(join_module, "_STEPS", int(rng.choice([5, 1024])))
    length = int(rng.integers(16 * factor, 16 * factor + 100))
    values = np.array([hard_signal(rng, 2 * length + 400) for _ in range(rng.choice([1, 1, 2]))])
    values *= rng.choice([1, 1, 1e-20, 1e7, 1e-210])
    normalize = [True, False, "mean"][seed % 3]
    own = np.flatnonzero(rng.random(200) < rng.choice([0.1, 1]))
    subjects, others = (windows(values, length, at) for at in (own, np.arange(length, length + 400)))
    theirs = prepared(others.raw(), normalize)
    distances = np.sqrt([((theirs - one) ** 2).sum(axis=1) for one in prepared(subjects.raw(), normalize)])
    distances[own[:, None] == others.starts] = np.inf

    join = DiagonalJoin(subjects, 1, JoinRules(Euclidean(normalize), 0))
    join.heaps["lower"] = join.heaps["upper"] = distances.min(axis=1, keepdims=True)
    sum(join.meet(others))
    assert join.heaps["key"][:, 0].tolist() == others.starts[distances.argmin(axis=1)].tolist()


@pytest.mark.parametrize(
    ("noise", "size", "precision"), [(1, 1, 32), (1e-5, 1, 64), (1, 1e12, 64), (1, 1e-20, 64)]
)
def test_float32_is_taken_only_where_it_can_tell_neighbours_apart(monkeypatch, noise, size, precision):
    monkeypatch.setattr(join_module, "FactorTuner", steady(2))
    values = size * (
        np.sin(np.arange(3000) * np.pi / 10) + noise * np.random.default_rng(0).standard_normal((1, 3000))
    )
    join = DiagonalJoin(windows(values, 64, np.arange(100)), 1, JoinRules(Euclidean(False), 16))
    sum(join.meet(windows(values, 64, np.arange(2900))))
    assert 8 * list(join._columns)[-1][0].dtype.itemsize == precision


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["avx2", "generic"])
def test_the_bounds_hold_on_older_cpus(kernel):
    settings = by_kernel() | {"generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}}
    if kernel not in settings:
        pytest.skip("this CPU cannot run AVX2")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "every_factor or very_limit",
    ]
    subprocess.run(command, env=os.environ | settings[kernel], check=True)


def test_a_window_s_range_is_its_greatest_value_less_its_least():
    rng = np.random.default_rng(0)
    for length in (1, 2, 7, 50):
        some = windows(
            rng.integers(3, size=(2, 300)).cumsum(axis=1) % 9, length, np.flatnonzero(rng.random(250) < 0.4)
        )
        assert (some.ranges == np.ptp(some.raw(), axis=2)).all()


def test_the_factor_rises_until_it_downsamples_a_smooth_signal_but_not_noise(monkeypatch):
    monkeypatch.setattr(join_module, "_STEPS", 64)
    noise = np.random.default_rng(0).standard_normal((1, 20_000))
    factors = []
    for values in (noise, noise.cumsum(axis=1)):
        rules = JoinRules(Euclidean(True), 32, 14.0 if values is noise else 1.0)
        join = DiagonalJoin(windows(values, 128, np.arange(2000)), 1, rules)
        factors.append([join._tuner.factor for _ in join.meet(windows(values, 128, np.arange(19_000)))])
    assert np.median(factors[0]) == 4  # the greatest that keeps every point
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
