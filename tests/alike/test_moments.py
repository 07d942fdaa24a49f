"""The moments of windows are worked out from the signals, and must be the definition's to the bit."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from distindex.search.distances import moments, window_moments
from tests.warping import cases


@pytest.mark.parametrize("seed", range(60))
def test_window_moments_are_those_of_each_window(seed):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([1, 2, 7, 8, 37, 128, 129, 256, 1003]))
    signal = cases.signal(rng, length + int(rng.choice([0, 1, 255, 256, 700])), 1).ravel()
    windows = sliding_window_view(signal, length)
    starts = rng.permutation(len(windows))
    assert np.array_equal(window_moments(signal, starts, length), moments(windows[starts])[:, 0].T)
