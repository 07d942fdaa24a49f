"""Floors for the accuracy on real claims."""

import numpy as np
import pytest

from benchmarks.sources.judging import correlation, label_set, number_sets, ranks_of
from benchmarks.sources.real import with_known_values
from tests.sources.synthetic import rank


@pytest.fixture(scope="module")
def sets(shared_data):
    return number_sets(shared_data / "sources")


def test_known_values_help_on_the_other_keys(sets):
    none, ten, hundred = (
        np.mean([with_known_values(one, count, seed) for one in sets for seed in range(draws)], axis=0)
        for count, draws in ((0, 1), (10, 2), (100, 2))
    )
    assert ten[0] >= none[0] >= 0.7
    assert ten[1] <= none[1]
    assert hundred[0] >= 0.88
    assert hundred[1] <= 0.7


def test_blocks_hold_more_true_ranks_than_single_keys(sets):
    temperature = sets[0]
    true = temperature.source_errors(temperature.truth).rank()
    ranking, held = rank(temperature.claims, key=temperature.key), []
    for block in (1, None):
        found = ranking.intervals(resamples=40, block=block).to_pandas().set_index("source").loc[true.index]
        held.append(true.between(found.rank_low, found.rank_high).mean())
    assert held[0] < 0.5 <= held[1]


@pytest.mark.parametrize(
    ("name", "accuracy", "spearman"), [("duck", 0.889, 0.97), ("product", 0.940, 0.88), ("dog", 0.843, 0.83)]
)
def test_labels_match_the_figures_of_dawid_and_skenes_method(shared_data, name, accuracy, spearman):
    claims, truth, errors = label_set(shared_data / "sources", name)
    ranking = rank(claims, labels=True)
    found = ranking.consensus().to_pandas().set_index("key").value
    assert (found[truth.index] == truth).mean() >= accuracy - 0.01
    assert correlation(ranks_of(ranking), errors) >= spearman - 0.03
