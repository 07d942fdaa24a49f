"""Release 0.2's rankings and monitors go on as if they had never stopped."""

import numpy as np
import pytest

from distindex import patterns, sources
from tests.released import cases
from tests.released.cases import CLOSES, FIXTURES


@pytest.mark.parametrize("name", cases.RANKINGS)
def test_a_ranking_takes_the_next_period(copied, tmp_path, name):
    def rank(months, state):
        return sources.rank(cases.claims(months), state=state, engine="local", **cases.RANKINGS[name])

    state = copied(f"states/{name}")
    assert rank([0, 1], state).version == 1  # the same claims give the stored records
    rank([0, 1], tmp_path / "fresh")
    continued, fresh = rank([2], state).timeline, rank([2], tmp_path / "fresh").timeline
    assert len(continued["period"].unique()) == 3
    assert continued.drop_columns(["cohesion", "score"]) == fresh.drop_columns(["cohesion", "score"])
    np.testing.assert_allclose(continued["score"], fresh["score"])


@pytest.mark.parametrize("name", cases.MONITORS)
def test_a_monitor_takes_the_next_ticks(name):
    _, time, ticks = cases.MONITORS[name]

    def events(monitor):
        found = (monitor.update(time(tick), CLOSES[tick]) for tick in range(ticks, len(CLOSES)))
        return [event.to_dict() for event in found if event]

    stored, fresh = patterns.Monitor.load(FIXTURES / f"states/{name}.json"), cases.monitor(name)
    assert (stored.settings, stored.symbol, stored.time) == (fresh.settings, fresh.symbol, fresh.time)
    later = events(stored)
    assert len(later) > 5
    assert later == events(fresh)
    assert stored.points == fresh.points


def test_stored_turning_points_are_coarsened():
    coarse = patterns.coarsen(FIXTURES / "states/points.parquet", min_move=12)
    assert len(coarse) > 2
    assert coarse == patterns.coarsen(cases.monitor("timedelta").points, min_move=12)
