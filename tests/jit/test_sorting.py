"""The kernels' sort gives NumPy's stable order."""

import numpy as np
import pytest

from distindex.jit.sorting import argsort


@pytest.mark.parametrize("kind", ["int64", "float64"])
def test_the_order_is_numpys_with_ties_in_their_places(kind):
    random = np.random.default_rng(0)
    for count in [*range(70), 1000, 4097]:
        keys = random.integers(-count // 3 - 1, count // 3 + 1, count).astype(kind)
        assert argsort(keys).tolist() == np.argsort(keys, kind="stable").tolist()
