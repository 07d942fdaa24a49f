import json
import tracemalloc
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distindex import CorruptError, InputError, LimitError, NotFoundError, patterns
from distindex.patterns import Monitor
from distindex.store.checksums import seal
from tests.patterns import naive
from tests.patterns.streams import fed, minutes, rough_prices, segmenting, table, walk

FIXTURE = Path(__file__).parent.parent / "fixtures/format1/monitor"


def saved(monitor, folder):
    monitor.save(folder / "state.json")
    return (folder / "state.json").read_bytes()


@settings(max_examples=40)
@given(
    rough_prices(),
    segmenting,
    st.fixed_dictionaries({}, optional={"min_move": st.none(), "bar": st.just(3)}),
    st.dictionaries(st.integers(0, 700), st.sampled_from([2.0, 3.0, 0.1]), max_size=2),
    st.lists(st.floats(0, 1), max_size=4),
)
def test_bar_by_bar_chunked_resumed_and_whole_runs_agree(closes, options, changes, splits, cuts):
    options = options | changes | {"warmup": 50, "max_distance": 3.0}
    for time, ratio in splits.items():
        closes[time:] /= ratio
    prices, single, chunked = table(closes), Monitor(**options), Monitor(**options)
    for time, ratio in splits.items():
        single.split(ratio, at=time)
        chunked.split(ratio, at=time)
    events, in_chunks = fed(single, range(len(closes)), closes), []
    with TemporaryDirectory() as folder:
        for start, stop in pairwise([0, *sorted(int(cut * len(closes)) for cut in cuts), len(closes)]):
            in_chunks += chunked.extend(prices.slice(start, stop - start))
            chunked.save(f"{folder}/state.json")
            chunked = Monitor.load(f"{folder}/state.json")
        assert saved(single, Path(folder)) == saved(chunked, Path(folder))
    assert in_chunks == events
    whole = patterns.backtest(prices, splits=splits, engine="local", **options).to_arrow()
    assert whole.drop_columns(["symbol", "point_move", "price_move"]).to_pylist() == [
        e.to_dict() for e in events
    ]
    assert patterns.turning_points(prices, splits=splits, engine="local", **options).equals(single.points)


def test_the_history_fills_while_searching_is_off():
    closes, always, paused = walk(3000), Monitor(min_move=2), Monitor(min_move=2)
    expected = [event for event in always.extend(table(closes)) if event.time >= 2000]
    paused.searching = False
    assert fed(paused, range(2000), closes[:2000]) == []
    assert "not searching" in repr(paused)
    paused.searching = True
    assert fed(paused, range(2000, 3000), closes[2000:]) == expected
    assert expected[0] != expected[1]


NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)


@pytest.mark.parametrize("bar", [None, "5min"])
@pytest.mark.parametrize(
    ("time", "price", "message"),
    [
        (NOON - timedelta(hours=4), 1000.0, "late: the monitor is already at 2024-01-01 08:19"),
        (NOON, float("nan"), "finite number"),
        (NOON, float("inf"), "finite number"),
        (NOON, None, "finite number"),
        (NOON, "cheap", "finite number"),
        (NOON.replace(tzinfo=None), 1000.0, "without a zone cannot be mixed"),
        (1_704_110_400, 1000.0, "cannot be mixed"),
        (None, 1000.0, "not a time"),
        (pd.NaT, 1000.0, "not a time"),
        (np.datetime64("NaT"), 1000.0, "not a time"),
        (float("nan"), 1000.0, "not a time"),
        (NOON.replace(year=9999), 1000.0, "years 1681 to 2258"),
    ],
)
def test_a_bad_tick_is_refused_and_changes_nothing(tmp_path, bar, time, price, message):
    monitor = Monitor(min_move=2, bar=bar)
    monitor.extend(pa.table({"time": minutes(500, zone="UTC"), "close": walk(500)}))
    before = saved(monitor, tmp_path)
    with pytest.raises(InputError, match=message):
        monitor.update(time, price)
    assert saved(monitor, tmp_path) == before


def test_a_refused_first_tick_or_table_changes_nothing(tmp_path):
    monitor = Monitor(bar="1min")
    before = saved(monitor, tmp_path)
    for time, price in [(NOON, float("nan")), (7, 1.0)]:
        with pytest.raises(InputError):
            monitor.update(time, price)
    with pytest.raises(InputError, match="one symbol"):
        monitor.extend(pa.table({"symbol": ["a", "b"], "time": [NOON] * 2, "close": [1.0, 2.0]}))
    assert saved(monitor, tmp_path) == before


@pytest.mark.parametrize(
    ("first", "step", "kind"),
    [
        (datetime(2024, 1, 1), timedelta(minutes=1), pa.timestamp("us")),
        (
            datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")),
            timedelta(hours=1),
            pa.timestamp("us", "Asia/Tokyo"),
        ),
        (
            pd.Timestamp("2024-03-01", tz="Europe/Oslo"),
            pd.Timedelta(hours=5),
            pa.timestamp("us", "Europe/Oslo"),
        ),
        (np.datetime64("2024-01-01T00:00", "ns"), np.timedelta64(1, "s"), pa.timestamp("us")),
        (date(2024, 1, 1), timedelta(days=1), pa.date32()),
        (np.int64(0), 2, pa.int64()),
    ],
)
def test_times_come_back_as_they_were_given(tmp_path, first, step, kind):
    times, monitor = [first + i * step for i in range(300)], Monitor(min_move=2)
    events = fed(monitor, times[:200], walk(300)[:200])
    saved(monitor, tmp_path)
    monitor = Monitor.load(tmp_path / "state.json")
    events += fed(monitor, times[200:], walk(300)[200:])
    assert monitor.points["time"].type == kind
    given = pa.array(np.array(times) if isinstance(first, np.generic) else times).cast(kind).to_pylist()
    assert [event.time for event in events] == [given[q[-1].known] for _, q in naive.segment(walk(300), 2)[1]]


def test_memory_is_constant_apart_from_the_history():
    monitor, closes = Monitor(min_move=1e6), walk(4000).tolist()
    fed(monitor, range(1000), closes[:1000])
    tracemalloc.start()
    fed(monitor, range(1000, 4000), closes[1000:])
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 20_000


def test_state_is_saved_to_any_store(root):
    monitor = Monitor(min_move=2, symbol="007")
    monitor.extend(table(walk(500)))
    with pytest.raises(NotFoundError, match="no saved monitor"):
        Monitor.load(f"{root}/state.json")
    monitor.save(f"{root}/state.json")
    assert Monitor.load(f"{root}/state.json").points.equals(monitor.points)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda data: data[:-40], CorruptError, "damaged"),
        (lambda data: data.replace(b'"bars":500', b'"bars":501'), CorruptError, "checksum"),
        (lambda data: data.replace(b'"format":1', b'"format":2'), InputError, "format 2.*upgrade"),
        (lambda data: b"[1, 2]", InputError, "not a saved monitor"),
        (lambda data: seal(json.loads(data) | {"recent_closes": [1.0]}), CorruptError, "do not fit"),
        (lambda data: seal(json.loads(data) | {"last_candidate": 10**9}), CorruptError, "last_candidate"),
        (lambda data: seal(json.loads(data) | {"points": {}}), CorruptError, "does not describe"),
        (lambda data: seal(json.loads(data) | {"settings": {"period": 10**12}}), CorruptError, "period"),
    ],
)
def test_a_damaged_or_newer_state_is_refused(tmp_path, change, error, message):
    monitor = Monitor(min_move=2)
    monitor.extend(table(walk(500)))
    (tmp_path / "state.json").write_bytes(change(saved(monitor, tmp_path)))
    with pytest.raises(error, match=message):
        Monitor.load(tmp_path / "state.json")


def test_a_format_1_state_resumes_with_the_answers_recorded_beside_it():
    """The state was saved in the middle of a bar, with a split still to come."""
    monitor, later = (
        Monitor.load(FIXTURE / "state.json"),
        json.loads((FIXTURE / "continuation.json").read_text()),
    )
    assert (monitor.symbol, monitor.settings.bar, monitor.min_move) == ("SYNTH", "2min", 1.0)
    events = fed(monitor, *zip(*later["ticks"], strict=True))
    got = [
        [e.time.isoformat(), e.point.price, e.matches["distance"].to_pylist(), e.prediction] for e in events
    ]
    assert got == later["events"]
    assert monitor.points["price"].to_pylist() == later["points"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"length": 9}, LimitError, "length must be from 3 to 8"),
        ({"length": 2}, InputError, "length must be from 3 to 8"),
        ({"period": 10**9}, LimitError, "period"),
        ({"horizon": 1.5}, InputError, "whole number"),
        ({"min_move": 0}, InputError, "above zero"),
        ({"min_move": float("nan")}, InputError, "finite"),
        ({"time_weight": -1}, InputError, "zero or more"),
        ({"margin": None}, InputError, "finite"),
        ({"bar": "5M"}, InputError, "such as 30s, 5min"),
        ({"bar": timedelta(0)}, InputError, "longer than zero"),
        ({"time_unit": "days"}, InputError, "time_unit"),
        ({"minmove": 1}, InputError, "no option 'minmove'"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        Monitor(**options)
