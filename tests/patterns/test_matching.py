from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex import InputError, patterns
from distindex.patterns.matching import TRENDS, predict
from tests.patterns import naive
from tests.patterns.streams import rough_prices, segmenting, table, walk

matching = st.fixed_dictionaries(
    {
        "max_distance": st.sampled_from([1.0, 3.0, 50.0]),
        "tie_tolerance": st.sampled_from([0.0, 1.0, 1000.0]),
        "trend_move": st.sampled_from([1.0, 4.0]),
        "horizon": st.integers(1, 4),
        "amplitude_weight": st.sampled_from([1.0, 0.5]),
        "time_weight": st.sampled_from([0.0, 0.25]),
    }
)


def compare_with_a_scan(closes, cutting, similar):
    points, expected = naive.segment(closes, **cutting)
    events = patterns.Monitor(**cutting, **similar).extend(table(closes))
    assert len(events) == len(expected)
    for event, (fixed, query) in zip(events, expected, strict=True):
        found, got = naive.matches(points[:fixed], query, **similar), event.matches.to_pydict()
        assert event.query["time"].to_pylist() == [point.bar for point in query]
        assert (event.time, event.price) == (query[-1].known, closes[query[-1].known])
        assert list(zip(got["distance"], got["start"], got["trend"], strict=True)) == found
        assert event.prediction == naive.prediction([trend for *_, trend in found])
    return events


@settings(max_examples=50)
@given(rough_prices(500), segmenting, matching)
def test_matches_and_predictions_equal_a_naive_scans(closes, cutting, similar):
    compare_with_a_scan(closes, cutting, similar)


def test_matches_equal_a_naive_scans_when_a_permutation_fills_many_blocks():
    similar = {"max_distance": 2.0, "tie_tolerance": 0.1, "trend_move": 1.0}
    events = compare_with_a_scan(walk(2500), {"min_move": 0.3, "length": 3}, similar)
    assert max(len(event.matches) for event in events) > 128


def test_the_defaults_are_fractions_of_min_move():
    assert patterns.Settings().thresholds(3.0) == (3.0, 1.0, 0.3, 3.0)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ((70, 10, 20, 0), "up"),
        ((10, 70, 20, 500), "down"),
        ((51, 49, 0, 0), "notrend"),
        ((50, 5, 45, 0), "notrend"),
        ((21, 19, 0, 0), "up"),
        ((0, 0, 0, 3), "undefined"),
    ],
)
def test_the_prediction_rule(counts, expected):
    assert TRENDS[predict(np.array(counts), 0.05)] == expected


@pytest.mark.parametrize("seed", range(3))
def test_matching_across_symbols_equals_a_scan_of_what_was_known(seed):
    closes = {"a": walk(700, seed), "b": 1.3 * walk(900, seed + 10), "c": walk(500, seed + 20, start=700)}
    offsets = {"a": 300, "b": 0, "c": 300}
    similar = {
        "max_distance": 1.2,
        "tie_tolerance": 0.2,
        "trend_move": 1.0,
        "horizon": 2,
        "time_weight": 0.05,
    }
    prices = pa.concat_tables(
        pa.table({"symbol": [name] * len(own), "time": offsets[name] + np.arange(len(own)), "close": own})
        for name, own in closes.items()
    )
    rows = patterns.backtest(prices, min_move=2.0, length=4, cross_symbol=True, engine="local", **similar)
    twins = {name: naive.segment(own, 2.0, length=4) for name, own in closes.items()}
    expected = []
    for name, (_, events) in twins.items():
        for _, query in events:
            now, trends = offsets[name] + query[-1].known, Counter()
            for other, (points, _) in twins.items():
                known = [point for point in points if offsets[other] + point.known < now]
                trends.update(trend for *_, trend in naive.matches(known, query, relative=True, **similar))
            expected.append((name, now, trends.total(), trends["up"], trends["down"], trends["notrend"]))
    got = rows.to_arrow().select(["symbol", "time", "matches", "up", "down", "notrend"])
    assert [tuple(row.values()) for row in got.to_pylist()] == expected
    assert sum(row[2] for row in expected) > 200


def test_another_symbols_future_is_not_seen_but_its_past_is_at_any_price_level():
    closes = walk(3000)

    def matches(offset):
        twin = pa.table({"symbol": ["b"] * 3000, "time": np.arange(3000) + offset, "close": 64 * closes})
        both = pa.concat_tables([table(closes, symbol=["a"] * 3000).select(twin.column_names), twin])
        rows = patterns.backtest(both, cross_symbol=True, engine="local").to_pandas()
        return rows[rows.symbol == "a"].matches.tolist()

    alone = (
        patterns.backtest(table(closes), cross_symbol=True, engine="local").to_arrow()["matches"].to_pylist()
    )
    assert matches(3000) == alone
    assert sum(matches(-3000)) > 2 * sum(alone) > 0


def test_relative_amplitudes_need_positive_prices():
    with pytest.raises(InputError, match="above zero, but the price is -1 at 2"):
        patterns.backtest(table([3.0, 1.0, -1.0]), cross_symbol=True, engine="local")
