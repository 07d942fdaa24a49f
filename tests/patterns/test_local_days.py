"""Days stay local when offsets change with daylight saving. pandas, given the true zone, is the twin."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from distindex import patterns
from distindex.store.checksums import seal
from tests.patterns.streams import fed, walk

ZONES = ["Europe/Berlin", "Europe/London", "America/New_York", "Australia/Adelaide", "Pacific/Auckland"]
ZONES += ["Africa/Cairo", "Atlantic/Azores"]


def local(zone, count=380, step="1D", start="2023-01-02"):
    times = pd.date_range(start, periods=count, freq=step, tz="UTC" if "h" in step else None)
    times = (
        times.tz_convert(zone)
        if times.tz
        else times.tz_localize(zone, nonexistent="shift_forward", ambiguous=True)
    )
    return pd.Series(walk(count), times.rename("Date"), name="Close")


def as_text(prices):
    return pa.table({"time": list(map(str, prices.index)), "close": prices.to_numpy()})


def twin(prices, bar):
    """The last close of each local day or week, by its first date."""
    days = prices.tz_localize(None).index.to_period("W" if bar == "1w" else "D").start_time
    return [(str(day.date()), close) for day, close in prices.groupby(days).last().items()]


def dated(table, price="close"):
    return [(str(row["time"])[:10], row[price]) for row in table.to_pylist()]


def watching(bar, **options):
    """A monitor that remembers every bar of these tests."""
    return patterns.Monitor(bar=bar, min_move=1, period=1000, **options)


def bars_of(monitor):
    state = monitor._state
    times = np.append(state.stream.segmenter.times, state.open_bar[0])
    closes = np.append(state.stream.segmenter.closes, state.open_bar[1])
    assert (np.diff(times) > 0).all()
    return dated(pa.table({"time": state.clock.column(times), "close": closes}))


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("step", "bar"), [("1D", "1d"), ("B", "1w"), ("17h", "1d")])
def test_days_and_weeks_are_local_in_tables_and_monitors(tmp_path, zone, step, bar):
    prices = local(zone, step=step, count=520 if step == "17h" else 330)
    prices.to_csv(tmp_path / "x.csv")
    expected = twin(prices, bar)
    for given in (tmp_path / "x.csv", as_text(prices)):
        assert dated(patterns.bars(given, bar)) == expected
    ticking, batched = watching(bar), watching(bar)
    fed(ticking, map(str, prices.index), prices)
    for start in range(0, len(prices), 50):
        batched.extend(as_text(prices[start : start + 50]))
        batched.save(tmp_path / "state.json")
        batched = patterns.Monitor.load(tmp_path / "state.json")
    assert bars_of(ticking) == bars_of(batched) == expected


def test_python_datetimes_and_files_of_one_offset_each(tmp_path):
    prices = local("Europe/Berlin", 150)
    moments = [pd.Timestamp(str(time)).to_pydatetime() for time in prices.index]
    frame = pd.DataFrame({"time": pd.Series(moments, dtype=object), "close": prices.to_numpy()})
    for kind in ("csv", "parquet"):
        (tmp_path / kind).mkdir()
        for number, (_, part) in enumerate(frame.groupby([time.utcoffset() for time in moments])):
            getattr(part.infer_objects(), f"to_{kind}")(tmp_path / kind / f"{number}.{kind}", index=False)
    for given in (frame, frame.set_index("time"), frame.to_dict("list"), *tmp_path.iterdir()):
        assert dated(patterns.bars(given, "1d")) == twin(prices, "1d")


def test_each_symbol_keeps_its_own_dates(tmp_path):
    markets = {"AAPL": local("America/New_York"), "BHP": local("Australia/Sydney"), "TM": local("Asia/Tokyo")}
    for name, prices in markets.items():
        prices.to_csv(tmp_path / f"{name}.csv")
    assert dated(patterns.bars(tmp_path, "1w")) == [
        row for own in markets.values() for row in twin(own, "1w")
    ]
    closes = set(twin(markets["TM"], "1d"))
    points = patterns.turning_points(tmp_path, min_move=1, engine="local")
    events = patterns.backtest(tmp_path, min_move=1, engine="local").to_arrow()
    assert len(events) and set(dated(points, "price") + dated(events, "price")) <= closes


def test_saved_points_are_coarsened_by_local_days(tmp_path):
    points = patterns.turning_points(local("Europe/Berlin").to_frame(), min_move=1, engine="local")
    points.to_pandas().to_csv(tmp_path / "points.csv", index=False)
    expected = dated(patterns.coarsen(points, bar="1d"), "price")
    assert expected and dated(patterns.coarsen(tmp_path / "points.csv", bar="1d"), "price") == expected


def test_offsets_of_no_real_zone_keep_their_dates_with_a_warning(caplog):
    times = [f"2024-01-{day} 00:00:00+0{1 + (day > 14)}:00" for day in range(10, 20)]
    expected = [(time[:10], float(at)) for at, time in enumerate(times)]
    assert dated(patterns.bars({"time": times, "close": np.arange(10.0)}, "1d")) == expected
    assert "fit no one time zone" in caplog.text
    monitor = watching("1d")
    fed(monitor, times, range(10))
    assert bars_of(monitor) == expected


def test_a_monitor_in_utc_stays_in_utc_when_ticks_come_in_another_zone(tmp_path):
    prices = local("UTC", 100, "5h")
    monitor = watching("1d")
    monitor.extend(prices[:50].to_frame())
    monitor.save(tmp_path / "state.json")
    monitor = patterns.Monitor.load(tmp_path / "state.json")
    fed(monitor, map(str, prices.index[50:].tz_convert("Asia/Tokyo")), prices[50:])
    assert bars_of(monitor) == twin(prices, "1d")


def test_a_split_declared_for_a_summer_date_holds_from_that_date(caplog):
    prices = local("Europe/Berlin", 150)
    monitor = watching("1d")
    monitor.split(2, at="2023-05-02")
    fed(monitor, map(str, prices.index), prices.where(prices.index < "2023-05-02", prices / 2))
    assert bars_of(monitor) == twin(prices / 2, "1d")
    assert not caplog.text


def saved_by_the_release(prices, bar, path):
    """Version 0.1 read a file of several offsets as UTC, and saved that."""
    monitor = watching(bar)
    monitor.extend(prices.tz_convert("UTC").to_frame())
    monitor.save(path)
    document = json.loads(path.read_text())
    del document["checksum"]
    document["clock"]["zone"] = "UTC"
    path.write_bytes(seal(document))
    return patterns.Monitor.load(path)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Pacific/Auckland"])
@pytest.mark.parametrize(("step", "bar"), [("1D", "1d"), ("B", "1d"), ("B", "1w"), ("5h", "1d")])
def test_a_state_of_the_release_goes_on_with_no_bar_doubled_or_lost(tmp_path, zone, step, bar):
    prices = local(zone, 60, step, start="2023-10-09 06:00" if step == "5h" else "2023-10-09")
    expected = twin(prices, bar)
    for seam in (*range(14, 22), 28):
        monitor = saved_by_the_release(prices[:seam], bar, tmp_path / "state.json")
        closed = len(bars_of(monitor)) - 1
        monitor.extend(as_text(prices[seam : seam + 1]))
        fed(monitor, map(str, prices.index[seam + 1 :]), prices[seam + 1 :])
        got = bars_of(monitor)
        # East of Greenwich, the release put the first Monday into a week of its own.
        extra = int(bar == "1w" and zone != "America/New_York")
        assert len(got) == len(expected) + extra
        assert got[closed + 2 :] == expected[closed + 2 - extra :]
        if step != "5h" and bar == "1d":
            assert [close for _, close in got] == prices.tolist()
