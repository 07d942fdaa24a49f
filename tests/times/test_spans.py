"""Every option that takes a span takes every spelling, and means the same by it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import distindex
from distindex import InputError, patterns
from distindex.cli.options import parse_duration
from distindex.tables import infer_layout, open_dataset
from distindex.times.calendars import parse_period, period_starts
from distindex.times.spans import span_to_ticks

SPELLINGS = {
    timedelta(minutes=5): [
        *("5m", "5min", "5 mins", "5 Minutes", "5MIN", " 5min ", "300s", "300 secs", "300ss", "4m60s", "5T"),
        *(timedelta(minutes=5), pd.Timedelta("5min"), np.timedelta64(5, "m")),
    ],
    timedelta(hours=1): ["h", "hour", "hourly", "1H", "1 hr", "1hs", "1.0h", "1.h"],
    timedelta(minutes=66): ["1.1h", "1h 6min"],
    timedelta(hours=12): [".5d", "0.5 days"],
    timedelta(days=1): ["d", "day", "daily", "1D", "24h", timedelta(days=1), np.timedelta64(1, "D")],
    timedelta(hours=36): ["1.5d", "1d12h"],
    timedelta(weeks=1): ["w", "1 week", "weekly", np.timedelta64(1, "W")],
    timedelta(milliseconds=500): ["500ms", "0.5s", "500 milliseconds", "500000us", "500000µs", "500000000ns"],
}
# Every length above begins a bar at this time, except the week.
START = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(days=33 * 4)
MONDAY = datetime(2024, 1, 1, tzinfo=UTC)


def readings(length: timedelta) -> pa.Table:
    """Sixteen readings to each `length`."""
    start = MONDAY if length == timedelta(weeks=1) else START
    times = [start + at * length / 16 for at in range(48)]
    return pa.table({"time": times, "close": np.sin(np.arange(48.0))})


def resample(span, table, _):
    return timedelta(microseconds=infer_layout(open_dataset(table), resample=span, windowed=True).step)


def max_gap(span, table, _):
    return timedelta(microseconds=infer_layout(open_dataset(table), max_gap=span, windowed=True).max_gap)


def window(span, table, _):
    with distindex.build(table, window=span, engine="local") as index:
        return index.length * (table["time"][1].as_py() - table["time"][0].as_py())


def bar(span, table, _):
    [step] = set(np.diff(patterns.bars(table, span)["time"].to_pylist()))
    return step


def period(span, table, _):
    starts = period_starts(table["time"].combine_chunks(), parse_period(span), "time")
    [step] = set(np.diff(starts.unique().to_pylist()))
    return step


def where(span, _, lengths):
    condition = f"took = '{span}'" if isinstance(span, str) else [("took", "=", span)]
    [found] = lengths.knn(np.arange(8.0), k=2, where=condition).to_arrow()["id"].to_pylist()
    return list(SPELLINGS)[found]


def retain_and_grace(span, _, lengths):
    assert lengths.vacuum(retain=span, grace=span).dry_run
    return parse_duration(span) if isinstance(span, str) else pd.Timedelta(span)


OPTIONS = [resample, max_gap, window, bar, period, where, retain_and_grace]


@pytest.fixture(scope="module")
def lengths(tmp_path_factory):
    """An index with one series for each length, which is in its column ``took``."""
    values = np.random.default_rng(0).normal(size=(len(SPELLINGS), 8)).tolist()
    table = pa.table({"id": range(len(SPELLINGS)), "values": values, "took": list(SPELLINGS)})
    with distindex.build(table, tmp_path_factory.mktemp("lengths") / "index", engine="local") as index:
        yield index


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_takes_every_spelling(option, lengths):
    for length, spellings in SPELLINGS.items():
        table = readings(length)
        for span in spellings:
            assert option(span, table, lengths) == length, span


@pytest.mark.parametrize("option", [option for option in OPTIONS if option not in (period, bar)])
@pytest.mark.parametrize("span", ["month", "3mo", "1q", "2 years", "1MS", "QS"])
def test_only_a_period_or_a_bar_can_be_in_months(option, span, lengths):
    with pytest.raises(InputError, match="no fixed length"):
        option(span, readings(timedelta(days=1)), lengths)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("span", "cause"), [("1M", "ambiguous"), ("ME", "write MS"), ("soon", "soon"), ("5 5min", "5 5min")]
)
def test_what_is_no_span_is_refused_everywhere(option, span, cause, lengths):
    with pytest.raises(InputError, match=cause):
        option(span, readings(timedelta(days=1)), lengths)


def test_capitals_keep_the_meaning_that_they_were_released_with():
    assert parse_duration("30M") == timedelta(minutes=30)


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
@pytest.mark.parametrize("alias", ["MS", "1MS", "2MS", "QS", "YS"])
def test_months_are_those_of_pandas(alias, zone):
    times = pd.date_range("2025-01-01", "2026-03-05", freq="7h", tz=zone, name="time")
    closes = pd.Series(100 + np.random.default_rng(0).normal(size=len(times)), times, name="close")
    expected = closes.resample(alias).ohlc()
    found = patterns.bars(closes.reset_index(), alias)
    assert found["time"].to_pylist() == list(expected.index)
    assert found.select(list(expected)).to_pydict() == expected.to_dict("list")
    assert period_starts(pa.array(times), parse_period(alias), "time").unique().to_pylist() == list(
        expected.index
    )


def test_a_monitor_of_monthly_bars_resumes(tmp_path):
    days = pd.date_range("2000-01-01", periods=1200, freq="5D", tz="Europe/Oslo")
    prices = pd.DataFrame({"time": days, "close": 100 + 5 * np.sin(np.arange(1200) / 18)})
    monitor = patterns.Monitor(bar="MS", min_move=2)
    monitor.extend(prices[:700])
    monitor.save(tmp_path / "state.json")
    monitor = patterns.Monitor.load(tmp_path / "state.json")
    monitor.extend(prices[700:])
    expected = patterns.turning_points(patterns.bars(prices, "month")[:-1], min_move=2, engine="local")
    assert monitor.points["time"].to_pylist() == expected["time"].to_pylist() != []


def test_only_capitals_make_ms_a_month():
    assert [patterns.Settings(bar=bar).bar for bar in ("5ms", "5Ms", "5MS")] == ["5ms", "5ms", "5mo"]
    with pytest.raises(InputError, match="MS is a month, as in pandas, and ms a millisecond"):
        patterns.Settings(bar="500MS")


@pytest.mark.parametrize(
    ("span", "stored"),
    [
        *(("15min", "900 second"), ("24h", "86400 second"), (timedelta(hours=24), "1 day"), ("7d", "7 day")),
        *(("2w", "2 week"), (timedelta(weeks=2), "14 day"), ("12mo", "12 month"), ("yearly", "1 year")),
        *(("1y6mo", "18 month"), ("0.5y", "2 quarter"), ("1w2d", "9 day"), ("1.5s", "1500 millisecond")),
        *((np.timedelta64(1, "M"), "1 month"), ("1440", "1440"), (0.5, "0.5")),
    ],
)
def test_a_period_has_one_spelling_in_a_stored_state(span, stored):
    assert str(parse_period(span)) == stored


@pytest.mark.parametrize("span", ["1.5mo", "1mo2d", "0.5ns", "0d", "1001w", np.timedelta64("NaT")])
def test_a_period_is_a_whole_number_of_one_unit(span):
    with pytest.raises(InputError, match="period must be"):
        parse_period(span)


@pytest.mark.parametrize(
    ("span", "kind"),
    [
        ("300d", pa.date32()),
        ("300ms", pa.date64()),
        ("300ns", pa.timestamp("ns")),
        ("300s", pa.time32("s")),
        (300.0, pa.int64()),
    ],
)
def test_a_span_in_the_unit_of_the_times_is_that_many_ticks(span, kind):
    assert span_to_ticks(span, kind, "resample", whole=True) == 300
