from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from distindex import InputError, LimitError, patterns
from distindex.patterns.prices import open_prices
from distindex.store.objects import Store
from tests.patterns.streams import fed, minutes, table, walk, zigzags


def points_of(prices, **options):
    return patterns.turning_points(prices, engine="local", **options)


def market(symbols=("007", "a/b", "zz"), bars=2000):
    times = minutes(bars, zone="America/New_York").cast(pa.timestamp("ms", "America/New_York"))
    return pa.concat_tables(
        pa.table({"symbol": [name] * bars, "time": times, "close": walk(bars, seed)})
        for seed, name in enumerate(symbols)
    )


def test_rows_are_sorted_and_symbols_parted_for_the_user():
    prices = market()
    expected = pa.concat_tables(points_of(prices.slice(start, 2000)) for start in (0, 2000, 4000))
    mixed = prices.take(np.random.default_rng(0).permutation(len(prices)))
    assert expected.column_names == ["symbol", "time", "price", "kind", "confirmed_at"]
    assert expected["time"].type == expected["confirmed_at"].type == prices["time"].type
    for given in (mixed, mixed.to_pandas().astype({"symbol": "category"}), pl.from_arrow(mixed)):
        assert points_of(given).equals(expected)


def test_a_frame_indexed_by_time_and_times_as_text_are_understood():
    prices = pa.table({"time": minutes(1000).cast(pa.timestamp("us")), "close": walk(1000)})
    expected = points_of(prices)
    assert points_of(prices.to_pandas().set_index("time").rename_axis(None)).equals(expected)
    assert points_of(pa.table({"Timestamp": prices["time"].cast(pa.string()), "Price": walk(1000)})).equals(
        expected
    )


@pytest.mark.parametrize("cross_symbol", [False, True])
def test_partitions_on_s3_give_the_same_backtest_on_either_engine(s3, engine, cross_symbol):
    prices, lake = market(), Store(s3)
    for i, folder in enumerate(("007", "a%2Fb", "zz")):
        for half in (1, 0):
            sink = pa.BufferOutputStream()
            pq.write_table(prices.slice(2000 * i + 1000 * half, 1000).drop_columns("symbol"), sink)
            lake.write(f"bars/symbol={folder}/{1 - half}.parquet", sink.getvalue())
    got = patterns.backtest(f"{s3}/bars", cross_symbol=cross_symbol, engine=engine)
    expected = patterns.backtest(prices, cross_symbol=cross_symbol, engine="local")
    assert got.to_arrow().equals(expected.to_arrow())
    assert got.summary == expected.summary
    assert patterns.turning_points(f"{s3}/bars", engine=engine).equals(points_of(prices))


def test_a_symbols_scores_do_not_depend_on_its_neighbours():
    together = patterns.backtest(market(), engine="local").by_symbol()
    alone = patterns.backtest(market().slice(4000), engine="local").by_symbol()
    assert together.slice(8).equals(alone)


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_epoch_numbers_become_utc_times(unit, scale):
    expected = points_of(
        pa.table({"time": minutes(800, zone="UTC").cast(pa.timestamp(unit, "UTC")), "close": walk(800)})
    )
    numbers = pa.table({"time": (1_704_067_200 + 60 * np.arange(800)) * scale, "close": walk(800)})
    assert points_of(numbers).equals(expected)
    assert points_of(numbers, time_unit="count")["time"].type == pa.int64()


def test_fractions_of_epoch_seconds_are_kept():
    got = points_of(pa.table({"time": 1_704_067_200.25 + np.arange(800), "close": walk(800)}))
    assert {time.microsecond for time in got["time"].to_pylist()} == {250_000}


def test_bitstamps_trades_give_pandas_bars_and_the_same_events_tick_by_tick(shared_data, caplog):
    path = shared_data / "prices/bitstamp_trades.csv"
    trades = pd.read_csv(path, names=["time", "price", "amount"])
    hourly = trades.set_index(pd.to_datetime(trades.time, unit="s", utc=True)).resample("1h")
    expected = hourly.price.ohlc().assign(volume=hourly.amount.sum()).dropna()
    got = patterns.bars(path, "1h", volume="column_2").to_pandas()
    assert got.time.tolist() == expected.index.tolist()
    np.testing.assert_allclose(got[expected.columns], expected)
    monitor = patterns.Monitor(min_move=0.05, bar=timedelta(hours=1))
    events = fed(monitor, trades.time, trades.price)
    rows = patterns.backtest(path, min_move=0.05, bar="60min", engine="local").to_arrow()
    assert rows.select(list(events[0].to_dict())).to_pylist() == [event.to_dict() for event in events]
    assert "repeat the time" not in caplog.text
    points_of(path)
    assert "repeat the time" in caplog.text


@pytest.mark.parametrize("start", ["2024-03-08", "2024-11-01"])
@pytest.mark.parametrize(("bar", "rule"), [("15min", "15min"), ("1h", "1h"), ("1d", "1D"), ("1w", "W-MON")])
def test_bars_follow_the_local_clock_through_a_change_of_daylight_saving(start, bar, rule):
    closes = walk(6000)
    prices = pa.table(
        {
            "time": minutes(6000, start, "America/New_York"),
            "close": closes,
            "High": closes + 1,
            "Volume": closes,
        }
    )
    grouped = prices.to_pandas().set_index("time").resample(rule, closed="left", label="left")
    expected = grouped.agg({"close": "last", "High": "max", "Volume": "sum"})
    got = patterns.bars(prices, bar).to_pandas()
    assert got.time.tolist() == expected.index.tolist()
    np.testing.assert_allclose(got[["close", "high", "volume"]], expected)


def test_nights_weekends_and_missing_minutes_of_real_bars_are_only_gaps(shared_data, caplog):
    path = shared_data / "prices/stocks_1min_2024.parquet"
    points, bars = points_of(path), pq.read_table(path, filters=[("symbol", "=", "GWW")])
    own = points.filter(pc.field("symbol") == "GWW")
    assert len(set(points["symbol"].to_pylist())) == 6 and zigzags(own, 0.01)
    counted = points_of(table(bars["close"]))
    assert own["time"].equals(bars["time"].take(counted["time"]))
    assert not caplog.text


def test_symbols_that_differ_only_in_spelling_draw_a_warning(caplog):
    points_of(table(walk(4), symbol=["AB", "ab ", "AB", "CD"]), min_move=1)
    assert caplog.messages == ["'AB' and 'ab ' look alike, but are taken as different symbols"]


def test_a_bad_row_is_named_or_skipped_with_a_warning(tmp_path, caplog):
    closes = walk(1000)
    closes[[600, 700]] = np.nan, np.inf
    pq.write_table(table(closes).slice(0, 500), tmp_path / "a.parquet")
    pq.write_table(table(closes).slice(500), tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"'close' is nan in row 100 of .*b\.parquet.*on_bad"):
        points_of(tmp_path)
    assert points_of(tmp_path, on_bad="skip").equals(points_of(table(closes).filter(np.isfinite(closes))))
    assert "skipped 2 bad rows" in caplog.text


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"when": [1], "close": [1.0]}, {}, "name the time column.*'when', 'close'"),
        ({"time": [1], "close": [1.0]}, {"price": "bid"}, "no column 'bid'"),
        ({"time": [1], "close": ["dear"]}, {}, "column 'close'.*dear"),
        ({"time": [1], "close": [[1.0]]}, {}, "column 'close'"),
        ({"time": ["noon"], "close": [1.0]}, {}, "column 'time'.*'noon' is not a time"),
        ({"time": [None, 1], "close": [1.0, 2.0]}, {}, "'time' is missing in row 0"),
        ({"time": [0.5], "close": [1.0]}, {}, "time_unit"),
        ({"time": [10**15], "close": [1.0]}, {"time_unit": "s"}, "years 1681 to 2258"),
        ({"time": [1], "close": [1.0]}, {"bar": "1min"}, "bar must be a whole number"),
        ({"time": [datetime.now(UTC)], "close": [1.0]}, {"bar": 5}, "length with a unit"),
        ({"symbol": ["a", None], "time": [1, 2], "close": [1.0, 2.0]}, {}, "'symbol' is missing in row 1"),
        ({"time": [], "close": []}, {}, "no rows"),
        ({"time": [1], "close": [1.0]}, {"on_bad": "drop"}, "on_bad must be"),
    ],
)
def test_a_bad_table_is_explained(columns, options, message):
    with pytest.raises(InputError, match=message):
        points_of(pa.table(columns), **options)


def test_too_many_rows_for_one_process_are_refused_unless_partitioned_by_symbol(tmp_path, monkeypatch):
    monkeypatch.setattr("distindex.patterns.prices.MAX_ROWS", 2000)
    with pytest.raises(LimitError, match="partition the files by symbol"):
        points_of(market())
    pq.write_to_dataset(market(), tmp_path, partition_cols=["symbol"])
    assert set(points_of(tmp_path)["symbol"].to_pylist()) == {"007", "a/b", "zz"}


@pytest.mark.parametrize("options", [{}, {"time": "Date"}])
def test_a_date_and_a_time_of_day_are_joined(tmp_path, options):
    path = tmp_path / "prices.csv"
    path.write_text("Date,Time,Close\n2024.01.03,00:00,3.5\n2024.01.02,09:30,1.5\n2024.01.02,23:00,2.5\n")
    prices = open_prices(path, **options)[0].load()
    assert prices.closes.tolist() == [1.5, 2.5, 3.5]
    assert str(prices.clock.value(prices.times[0])) == "2024-01-02 09:30:00"
