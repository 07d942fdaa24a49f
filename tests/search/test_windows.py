import numpy as np
import pytest

from distindex.search.windows import apart, window_starts
from tests import naive


@pytest.mark.parametrize("seed", range(30))
def test_window_starts_equal_a_loop(seed):
    rng = np.random.default_rng(seed)
    offsets = np.cumsum([0, *rng.integers(0, 60, 6)])
    values = np.where(rng.random(offsets[-1]) < 0.02, np.nan, 1)
    gaps, (length, stride) = np.flatnonzero(rng.random(offsets[-1]) < 0.02), rng.integers(1, 9, 2)
    span = tuple(np.sort(rng.integers(0, offsets[-1] + 1, 2)))
    every = [
        s
        for i in range(6)
        for s in range(offsets[i], offsets[i + 1] - length + 1, stride)
        if span[0] <= s < span[1]
    ]
    whole = [s for s in every if not np.isnan(values[s : s + length]).any()]
    kept = [s for s in whole if not ((s < gaps) & (gaps < s + length)).any()]
    starts, holed, gapped = window_starts(values, offsets, gaps, length, stride, span)
    assert (starts.tolist(), holed, gapped) == (kept, len(every) - len(whole), len(whole) - len(kept))


@pytest.mark.parametrize("seed", range(10))
def test_exclusion_equals_the_greedy_rule(seed):
    rng = np.random.default_rng(seed)
    matches = [(i, *divmod(int(place), 100)) for i, place in enumerate(rng.permutation(300))]
    _, series, starts = map(list, zip(*matches, strict=True))
    kept = np.flatnonzero(apart(series, starts, seed)).tolist()
    assert kept == [match[0] for match in naive.excluding(matches, seed)]
