"""Claims and prices from a table give what its live rows do."""

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from distindex import patterns, sources


def test_claims(lake):
    source, key = np.indices((5, 40)).reshape(2, -1)
    value = key + np.random.default_rng(0).normal(0, 0.2 + source)
    lake.create(pa.table({"source": source, "key": key, "value": value}))
    lake.mark_deleted(list(range(40, 85)))
    expected = sources.rank(lake.read(), engine="local").to_arrow()
    assert sorted(expected["source"].to_pylist()) == [0, 2, 3, 4]
    for claims in (lake.source, ds.dataset(lake.read())):
        assert sources.rank(claims, engine="local").to_arrow() == expected


def test_prices(lake):
    times = np.datetime64("2024-01-01T00:00", "us") + np.timedelta64(1, "m") * np.arange(500)
    closes = 100 + np.random.default_rng(0).normal(size=(2, 500)).cumsum(axis=1)
    lake.create(pa.table({"symbol": ["007"] * 500, "time": times, "close": closes[0]}), ["symbol"])
    lake.append(pa.table({"symbol": ["A/B"] * 500, "time": times, "close": closes[1]}))
    lake.mark_deleted(list(range(100, 300)))
    expected = patterns.turning_points(lake.read(), min_move=3)
    assert set(expected["symbol"].to_pylist()) == {"007", "A/B"}
    for prices in (lake.source, ds.dataset(lake.read())):
        assert patterns.turning_points(prices, min_move=3) == expected
