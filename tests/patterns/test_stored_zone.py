"""A monitor's state that knows its zone opens in every later release. Never regenerate these fixtures."""

import numpy as np
import pandas as pd
import pytest

from distindex import patterns
from tests.conftest import REPO
from tests.patterns.streams import fed
from tests.patterns.test_local_days import bars_of, twin

FIXTURES = REPO / "tests" / "fixtures" / "format2" / "monitors"
#: Integer arithmetic, so that no change in a random generator can alter them.
CLOSES = 500.0 + (np.arange(600) ** 3 % 1009 % 21 - 10).cumsum()
SAVED = 300


def prices(zone):
    """The state is saved in April, after the clocks have changed."""
    return pd.Series(CLOSES, pd.date_range("2023-01-02", periods=600, freq="9h", tz="UTC").tz_convert(zone))


def begun(zone):
    """The monitor that each fixture was saved from. Its ticks tell only their offsets."""
    monitor = patterns.Monitor(bar="1d", min_move=5, length=3)
    fed(monitor, map(str, prices(zone).index[:SAVED]), CLOSES[:SAVED])
    return monitor


@pytest.mark.parametrize(("zone", "later_zone"), [("Europe/Berlin", "Europe/Berlin"), ("UTC", "Asia/Tokyo")])
def test_it_goes_on_in_its_own_days(zone, later_zone):
    stored, fresh = patterns.Monitor.load(FIXTURES / f"{zone.split('/')[-1].lower()}.json"), begun(zone)
    later = list(map(str, prices(later_zone).index[SAVED:]))
    events = fed(stored, later, CLOSES[SAVED:])
    assert len(events) > 10
    assert events == fed(fresh, later, CLOSES[SAVED:])
    assert stored.points == fresh.points
    assert bars_of(stored)[-20:] == twin(prices(zone), "1d")[-20:]
