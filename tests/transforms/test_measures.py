"""The measures, against twins that rebuild every series from its kept numbers."""

import numpy as np
import pytest

from distindex.search.distances import prepared
from distindex.transforms.comparison import features, score_transforms

NAMES = ("plain-dft", "mirrored-dft", "haar", "piecewise-means", "pca")


def walks(count, length, seed=0):
    return np.random.default_rng(seed).normal(size=(count, length)).cumsum(axis=1)


def haar_axes(length):
    axes, runs = [np.ones(length)], [(0, length)]
    for low, high in runs:
        if high - low > 1:
            middle, axis = (low + high) // 2, np.zeros(length)
            axis[low:middle], axis[middle:high] = 1 / (middle - low), -1 / (high - middle)
            axes.append(axis)
            runs += [(low, middle), (middle, high)]
    return [axis / np.linalg.norm(axis) for axis in axes]


def rebuilt(x, name, size, fitted):
    length = len(x)
    if name.endswith("dft"):
        kept = list(range(size // 2))
        kept += [-f for f in kept] if name == "mirrored-dft" else []
        spectrum = np.zeros(length, complex)
        spectrum[kept] = np.fft.fft(x)[kept]
        return np.fft.ifft(spectrum)
    if name == "piecewise-means":
        parts = np.split(x, [i * length // size for i in range(1, size)])
        return np.concatenate([np.full(len(part), part.mean()) for part in parts])
    axes = haar_axes(length) if name == "haar" else np.linalg.eigh(fitted.T @ fitted)[1].T[::-1]
    return sum((x @ axis) * axis for axis in axes[:size])


def slow_measures(rows, fitted, name, size, queries, k, radius):
    norm = np.linalg.norm
    hats = [rebuilt(x, name, size, fitted) for x in rows]
    energy = [norm(hat) ** 2 / norm(x) ** 2 for x, hat in zip(rows, hats, strict=True) if x.any()]
    error = [norm(x - hat) / norm(x) for x, hat in zip(rows, hats, strict=True) if x.any()]
    matching, precision = [], []
    for q in range(queries):
        pairs = [(norm(rows[q] - rows[i]), norm(hats[q] - hats[i])) for i in range(len(rows)) if i != q]
        matching += [1 - estimate / true for true, estimate in pairs if true]
        reach = 1e-9 + (sorted(pairs)[k - 1][0] if radius is None else radius)
        if passed := sum(estimate <= reach for _, estimate in pairs):
            precision.append(sum(true <= reach for true, _ in pairs) / passed)
    return [np.mean(values) if values else None for values in (energy, error, matching, precision)]


@pytest.mark.parametrize("length", [2, 7, 16, 24, 33])
@pytest.mark.parametrize("radius", [None, 0.0, 6.0])
def test_every_measure_equals_its_slow_twin(length, radius):
    rows, fitted = walks(30, length), walks(60, length, seed=1)
    rows[3], rows[9] = 0, rows[1]
    sizes = sorted({1, 2, (length + 1) // 2, length})
    found = score_transforms(rows, fitted, sizes, queries=6, k=4, radius=radius)
    assert [(m.transform, m.size) for m in found] == [(name, size) for name in NAMES for size in sizes]
    for m in found:
        expected = slow_measures(rows, fitted, m.transform, m.size, 6, 4, radius)
        assert list(m[2:]) == pytest.approx(expected, abs=1e-7), m


@pytest.mark.parametrize("strongest", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_features_never_overstate_a_distance(seed, strongest):
    length = int(np.random.default_rng(seed).integers(2, 70))
    rows, fitted = walks(2, length, seed), walks(5, length, seed + 100)
    for name, size, kept in features(rows, fitted, range(1, length + 1), strongest):
        assert kept.shape[1] <= size
        assert np.linalg.norm(kept[0] - kept[1]) <= np.linalg.norm(rows[0] - rows[1]) * (1 + 1e-12), name


@pytest.mark.parametrize("length", [12, 13])
def test_all_the_strongest_numbers_lose_only_the_mirror(length):
    rows = walks(20, length)
    for m in score_transforms(rows, walks(40, length, seed=1), [length], strongest=True):
        if m.transform == "plain-dft":
            energy = np.sum(np.abs(np.fft.rfft(rows, norm="ortho")) ** 2, axis=1) / np.sum(rows**2, axis=1)
            assert m.energy == pytest.approx(energy.mean())
        else:
            assert list(m[2:]) == pytest.approx([1, 0, 0, 1], abs=1e-7)


def test_the_strongest_numbers_find_a_high_tone_that_the_first_miss():
    tones = np.sin(2 * np.pi * 20 * np.arange(64) / 64 + np.random.default_rng(0).uniform(0, 7, (40, 1)))
    first, strongest = (score_transforms(tones[:20], tones[20:], [4], strongest=s)[1] for s in (False, True))
    assert (first.energy, strongest.energy) == pytest.approx((0, 1))


def test_series_that_differ_by_rounding_alone_are_equal():
    rows = prepared(walks(1, 32) * np.arange(1, 9)[:, None] + 0.1, True)
    assert len(np.unique(rows, axis=0)) > 1
    assert {(m.matching_error, m.precision) for m in score_transforms(rows, rows, [4], k=2)} == {(None, 1.0)}


@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_the_unit_does_not_matter(scale):
    rows, fitted = walks(20, 16), walks(20, 16, seed=1)
    for plain, scaled in zip(
        score_transforms(rows, fitted, [6]), score_transforms(rows * scale, fitted * scale, [6]), strict=True
    ):
        assert scaled[2:] == pytest.approx(plain[2:])
