import numpy as np
import pytest

from distindex.search.distances import measure, prepared
from tests import naive


@pytest.mark.parametrize("length", [1, 3, 7, 8, 97, 128, 129, 256, 1000, 4096])
@pytest.mark.parametrize("normalize", [True, False])
def test_distances_have_the_bits_of_numpy(length, normalize):
    rng = np.random.default_rng(length)
    series = naive.random_collection(rng, 40, length)
    for query in naive.random_queries(rng, series):
        found = measure(series, prepared(query[None], normalize), np.zeros(40, np.int64), normalize)
        assert found.tolist() == naive.distances(series, query, normalize).tolist()


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1, -1e-300, 1e150])
def test_a_constant_series_becomes_zeros(value):
    assert not prepared(np.full((1, 97), value), True).any()


@pytest.mark.parametrize("scale", [1e-9, 1e-170, 1e-300, 1e140])
def test_normalising_does_not_depend_on_scale(scale):
    series = naive.walks(5, 50)
    np.testing.assert_allclose(prepared(series * scale, True), naive.znormalise(series), atol=1e-12)
