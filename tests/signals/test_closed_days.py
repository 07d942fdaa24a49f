"""With no window there are no tails, and so a new day leaves the day before alone."""

import numpy as np
import pytest

from distindex.index.ingest.signals import SignalPlanner
from tests.signals.lakes import day_of, write_day
from tests.signals.test_nightly import assert_holds, refreshed


def test_a_night_reads_and_builds_only_its_own_day(build, tmp_path):
    for day in range(4):
        write_day(tmp_path / "lake", day)
    index = build(tmp_path / "lake", window="any", shard_size=72)
    for day in (4, 6, 5):
        write_day(tmp_path / "lake", day)
        assert refreshed(index) == (1, [day])
    assert_holds(index, map(day_of, range(7)))


def as_released(planner, number, own, goes_on, state, digest=SignalPlanner._digest):
    return digest(planner, number, np.sort(own), goes_on, state in (True, "open"))


@pytest.mark.parametrize("shard_size", [72, 200, 280, 400])
def test_days_that_were_built_open_are_kept_until_they_change(build, tmp_path, monkeypatch, shard_size):
    """Release 0.2 built them so, and may have run a signal on through several in one bundle."""
    for day in (0, 1, 2, 3, 5, 6):
        write_day(tmp_path / "lake", day)
    with monkeypatch.context() as released:
        released.setattr(SignalPlanner, "_close_partitions", lambda self: np.zeros(len(self._slabs), bool))
        released.setattr(SignalPlanner, "_digest", as_released)
        index = build(tmp_path / "lake", window="any", shard_size=shard_size)
    write_day(tmp_path / "lake", 7)
    assert refreshed(index)[1] == [6, 7]
    write_day(tmp_path / "lake", 4)
    index.refresh()
    assert_holds(index, map(day_of, range(8)))


def test_small_and_large_days_that_come_in_any_order(build, tmp_path):
    rng = np.random.default_rng(0)
    days = [day_of(day, range(rng.choice([1, 3]))) for day in range(16)]
    first, *others = rng.permutation(16)
    write_day(tmp_path / "lake", first, days[first])
    index = build(tmp_path / "lake", window="any", shard_size=250)
    for count, day in enumerate(others, 1):
        write_day(tmp_path / "lake", day, days[day])
        index.refresh()
        assert_holds(index, [days[day] for day in [first, *others[:count]]])
