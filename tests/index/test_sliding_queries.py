"""What a query of another length costs, in passes over the signals and in windows measured."""

import pytest

from distindex.index.query import exclusion
from tests import naive


@pytest.fixture
def attempts(monkeypatch):
    """How many windows each pass of a search with exclusion took."""
    taken = []
    attempt = exclusion.nearest

    def recorded(*arguments):
        taken.append(arguments[-1].k)
        return attempt(*arguments)

    monkeypatch.setattr(exclusion, "nearest", recorded)
    return taken


def test_a_long_query_on_a_smooth_signal_slides_once(build, attempts):
    signal = naive.walks(1, 12_000)[0]
    query = naive.walks(1, 600, seed=1)[0]
    found = build(signal, window=16, shard_size=5000).knn(query, 5).to_arrow()
    true = naive.window_matches([signal], query)
    assert len(naive.excluding(true[:40], 150)) < 5  # so eight for each would not have been enough
    assert found["start"].to_pylist() == [start for _, _, start in naive.excluding(true, 150, 5)]
    assert len(attempts) == 1


@pytest.mark.parametrize("normalize", [True, False])
def test_spikes_and_flat_stretches_leave_few_windows_to_measure(build, normalize):
    signal = naive.walks(1, 12_000)[0] + 1e9
    signal[::900] = 1e30
    signal[5000:8000] = signal[4999]
    query = signal[1000:1100] + naive.walks(1, 100, seed=1)[0] / 10
    index = build(signal, window=16, shard_size=5000, normalize=normalize)
    found = index.knn(query, 5, exclusion=0)
    expected = naive.window_matches([signal], query, normalize)[:5]
    assert found.to_arrow()["start"].to_pylist() == [start for _, _, start in expected]
    assert found.stats.series_read < 100
