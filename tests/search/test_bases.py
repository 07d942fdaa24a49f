import numpy as np
import pytest

from distindex.search import bases
from tests import naive


def haar_matrix(length):
    rows, runs = [np.ones(length)], [(0, length)]
    for low, high in runs:
        if high - low > 1:
            middle, row = (low + high) // 2, np.zeros(length)
            row[low:middle], row[middle:high] = 1 / (middle - low), -1 / (high - middle)
            rows.append(row)
            runs += [(low, middle), (middle, high)]
    return np.array([row / np.linalg.norm(row) for row in rows])


def dft_matrix(length):
    angle = 2 * np.pi * np.arange(length) / length
    rows = [np.ones(length)]
    for frequency in range(1, length // 2 + 1):
        rows += [np.cos(frequency * angle), -np.sin(frequency * angle)]
    return np.array([row / np.linalg.norm(row) for row in rows[:length]])


@pytest.mark.parametrize("length", [1, 2, 3, 8, 97, 150])
@pytest.mark.parametrize(("fast", "slow"), [(bases.haar, haar_matrix), (bases.dft, dft_matrix)])
def test_a_transform_equals_its_orthonormal_matrix(fast, slow, length):
    matrix, series = slow(length), naive.walks(4, length)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(length), atol=1e-12)
    np.testing.assert_allclose(fast(series), series @ matrix.T, atol=1e-11)


@pytest.mark.parametrize("transform", bases.TRANSFORMS)
@pytest.mark.parametrize("length", [5, 64, 300])
def test_coefficients_keep_distances_and_put_the_energy_first(transform, length):
    series = naive.walks(400, length) + 1e9
    found, _ = bases.to_coefficients(series, transform, bases.fit_basis(series, transform, 0.5), length)
    np.testing.assert_allclose(
        naive.distances(found, found[0], False), naive.distances(series, series[0], False) / 2, rtol=1e-4
    )
    assert found[:, : -(-length // 4)].var(axis=0).sum() > 0.8 * found.var(axis=0).sum()


def test_auto_follows_the_evidence():
    rng, time = np.random.default_rng(0), np.arange(128)
    tones = np.sin(2 * np.pi * (rng.integers(1, 8, (800, 1)) * time / 128 + rng.random((800, 1))))
    steps = np.repeat(rng.standard_normal((800, 16)), 8, axis=1)
    mixtures = rng.standard_normal((800, 10)) @ rng.standard_normal((10, 128))
    noise = 0.05 * rng.standard_normal((800, 128))
    assert [bases.choose_transform(x + noise, 1.0, True) for x in (tones, steps, mixtures)] == [
        "dft",
        "haar",
        "pca",
    ]
    assert bases.choose_transform(mixtures, 1.0, False) != "pca"
