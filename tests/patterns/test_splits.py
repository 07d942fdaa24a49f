from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex import InputError, patterns
from tests.patterns.streams import fed, minutes, rough_prices, table, walk, zigzags

ORCL = "prices/orcl_2000_unadjusted.csv"


def halved(closes, start):
    return np.concatenate([closes[:start], closes[start:] / 2])


@pytest.mark.parametrize("at", [100, 2500])
@pytest.mark.parametrize("cross_symbol", [False, True])
def test_with_the_default_min_move_a_declared_split_changes_only_the_units(at, cross_symbol, caplog):
    closes, options = walk(5000), {"cross_symbol": cross_symbol, "engine": "local"}
    split = patterns.turning_points(table(halved(closes, at)), splits={at: 2}, engine="local")
    assert split.equals(patterns.turning_points(table(closes / 2), engine="local"))
    split = patterns.backtest(table(halved(closes, at)), splits={at: 2}, **options).to_pandas()
    plain = patterns.backtest(table(closes), **options).to_pandas()
    assert split.matches.tolist() == plain.matches.tolist()
    np.testing.assert_allclose(split.price_move / split.price, plain.price_move / plain.price)
    assert not caplog.text


@settings(max_examples=80)
@given(rough_prices(), st.integers(0, 600), st.sampled_from([1.5, 2, 10, 0.2]), st.sampled_from([1.0, 3.0]))
def test_the_zigzag_survives_any_split_or_merge(closes, at, ratio, min_move):
    closes[at:] /= ratio
    points = patterns.turning_points(table(closes), min_move=min_move, splits={at: ratio}, engine="local")
    assert zigzags(points, min_move)
    assert (np.diff(points["time"].to_numpy()) > 0).all()


def test_a_split_rescales_the_history_and_prunes_it_again_and_a_merge_only_rescales():
    monitor = patterns.Monitor(min_move=2)
    event = monitor.extend(table(walk(3000)))[-1]
    before, matches = monitor.points, event.matches
    monitor.split(0.25)
    assert monitor.points["price"].to_pylist() == [4 * price for price in before["price"].to_pylist()]
    monitor.split(8)
    expected = [price / 2 for price in patterns.coarsen(before, min_move=4)["price"].to_pylist()]
    assert monitor.points["price"].to_pylist()[: len(expected)] == expected
    assert len(expected) <= len(monitor.points) <= len(expected) + 1 < len(before) * 0.7
    assert event.matches.equals(matches)


def test_a_split_declared_between_ticks_waits_for_the_open_bar():
    closes, monitor = halved(walk(3000), 1500), patterns.Monitor(min_move=2, bar=3)
    fed(monitor, range(1500), closes[:1500])
    monitor.split(2)
    fed(monitor, range(1500, 3000), closes[1500:])
    expected = patterns.turning_points(table(closes), min_move=2, bar=3, splits={1500: 2}, engine="local")
    assert monitor.points.equals(expected)
    with pytest.raises(InputError, match="split at 2000 is late"):
        monitor.split(2, at=2000)


def test_the_two_splits_of_orcl_draw_warnings_until_they_are_declared(shared_data, caplog):
    warnings = patterns.backtest(shared_data / ORCL, engine="local").warnings
    assert len(warnings) == 2 and "2000-01-19" in warnings[0] and "2000-10-13" in warnings[1]
    assert caplog.messages == warnings
    caplog.clear()
    splits = {"2000-01-19": 2, date(2000, 10, 13): 2}
    declared = patterns.turning_points(shared_data / ORCL, splits=splits, min_move=2, engine="local")
    adjusted = patterns.turning_points(shared_data / ORCL, price="Adj Close", min_move=2, engine="local")
    assert not caplog.text
    ours, theirs = (set(points["time"].to_pylist()) for points in (declared, adjusted))
    assert len(ours & theirs) > 0.8 * len(ours | theirs) > 15


def test_a_monitor_warns_of_a_jump_but_not_of_prices_that_wander_near_zero(caplog):
    fed(patterns.Monitor(min_move=1, symbol="ACME"), range(100), halved(walk(100), 50))
    assert len(caplog.messages) == 1 and caplog.messages[0].startswith("ACME jumps")
    caplog.clear()
    patterns.turning_points(table(np.cos(np.arange(2000) / 7) * 5 + 0.1), min_move=1, engine="local")
    assert not caplog.text


def test_a_splits_date_is_read_in_the_zone_of_the_prices(caplog):
    times = minutes(1000, "2024-01-01T10:00", "Asia/Tokyo")  # 19:00 there, so midnight is at row 300
    prices = pa.table({"ticker": ["A"] * 1000, "time": times, "close": halved(walk(1000), 300)})
    patterns.turning_points(prices, splits={"A": {"2024-01-02": 2}}, engine="local")
    assert not caplog.text


@pytest.mark.parametrize(
    ("splits", "message"),
    [
        ({5: 2}, "say whose"),
        ({"c": {5: 2}}, "the symbols are 'a', 'b'"),
        ({"a": {5: 0}}, "above zero"),
        ({"a": {5: 1e9}}, "must be from"),
        ({"a": {"2024-01-01": 2}}, "does not fit the prices'"),
        ([("a", 5, 2), ("a", 5, 3)], "same time"),
        ("2:1", "splits must be"),
    ],
)
def test_bad_splits_are_refused(splits, message):
    with pytest.raises(InputError, match=message):
        patterns.turning_points(table(walk(10), symbol=["a", "b"] * 5), splits=splits, engine="local")
