"""Claims as they really come, and input that must be refused."""

import pickle
from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

from benchmarks.sources import real_sets, true_errors
from distindex import InputError, LimitError
from distindex.times.calendars import parse_period, period_starts
from tests.sources.synthetic import by_source, noisy, periods, rank, table

ERRORS = np.linspace(0.2, 2, 20)


@pytest.mark.parametrize("nonsense", [1e3, -6.6e18, 1.7e308])
@pytest.mark.parametrize("shape", [(20, 20), (5, 400), (3, 400)])
def test_a_wild_value_is_reported_and_moves_no_other_source(shape, nonsense, caplog):
    matrix = noisy(np.geomspace(0.2, 2, shape[0]), shape[1])
    clean = rank(table(matrix))
    assert len(clean.wild) == 0
    matrix[1, 7] = nonsense
    dirty = rank(table(matrix))
    assert [s for s in dirty.top(20) if s != 1] == [s for s in clean.top(20) if s != 1]
    assert by_source(dirty)[1] < by_source(clean)[1]
    assert dirty.wild.drop("median").to_pylist() == [{"key": 7, "source": 1, "value": nonsense}]
    assert by_source(dirty, "wild")[1] == dirty.counts["wild"] == 1
    assert "wild values, counted against their sources: 1 (from 1)" in caplog.text


def test_a_wild_value_among_identical_claims_is_found():
    matrix = noisy([0] * 5, 80)
    matrix[2, 3] = 1e6
    ranking = rank(table(matrix))
    assert (ranking.top(5), len(ranking.wild)) == ([0, 1, 3, 4, 2], 1)


def test_a_source_of_nothing_but_nonsense_is_last():
    matrix = noisy(ERRORS, 30)
    matrix[0] = 1e9
    assert rank(table(matrix)).top(20)[-1] == 0


@pytest.mark.parametrize("errors", [ERRORS, np.ones(20)])
@pytest.mark.parametrize("count", [1, 3])
def test_claiming_little_earns_nothing(errors, count):
    matrix = noisy([*errors, 0], 400)
    matrix[-1, count:] = np.nan
    assert rank(table(matrix), robust=False).top(21).index(20) < 5
    assert rank(table(matrix)).top(21).index(20) >= 8


def test_a_bad_source_gains_nothing_from_covering_few_keys():
    matrix = noisy([*ERRORS, 3], 400)
    matrix[-1, 30:] = np.nan
    assert rank(table(matrix)).top(21)[-1] == 20


@pytest.mark.parametrize(
    "units", [np.geomspace(1e-4, 1e6, 200), np.repeat([1, 1000], 100), np.repeat([1, 1e6], [198, 2])]
)
def test_keys_in_different_units_all_count(units):
    matrix = noisy(ERRORS, 200)
    assert spearmanr(by_source(rank(table(matrix * units))), by_source(rank(table(matrix))))[0] > 0.99
    matrix[0, :100] = noisy([3], 200)[0, :100]  # bad only where the numbers are small
    assert rank(table(matrix * units)).top(20).index(0) >= 15


def test_repeats_are_averaged_and_earn_nothing():
    matrix = noisy(ERRORS[:5], 10)
    thrice = pa.concat_tables([table(matrix), table(matrix[:1] + 0.5), table(matrix[:1] - 0.5)])
    ranking = rank(thrice)
    assert_allclose(by_source(ranking), by_source(rank(table(matrix))))
    assert ranking.counts == {
        "claims": 50,
        "wild": 0,
        "missing": 0,
        "repeats": 20,
        "unshared": 0,
        "unnamed": 0,
    }


def test_rows_without_a_claim_are_counted_and_lone_sources_are_unranked(caplog):
    matrix = noisy(ERRORS[:4], 10)
    odd = {
        "source": [0, 0, 1, 4, 5, None, 2],
        "key": [0, 77, 1, 99, 0, 0, None],
        "value": [None, np.nan, np.inf, 1.0, None, 1.0, 1.0],
    }
    ranking = rank(pa.concat_tables([table(matrix), pa.table(odd)]))
    assert_allclose(by_source(ranking)[:4], by_source(rank(table(matrix))))
    assert list(by_source(ranking, "missing")) == [2, 1, 0, 0, 0, 1]
    assert ranking.to_arrow()["rank"].to_pylist() == [1, 2, 3, 4, None, None]
    assert sorted(ranking.top(10)) == [0, 1, 2, 3]
    assert np.isnan(ranking.agreement[4, :4]).all()
    for message in (
        "infinite value, left out: 4",
        "time or topic, left out: 2",
        "not compared: 1",
        "another source: 4, 5",
    ):
        assert message in caplog.text


def test_sources_that_look_alike_are_reported(tmp_path, caplog):
    names = ["Acme feed", "Best data", "City", "Acme\N{NO-BREAK SPACE}feed"]
    rows = "".join(f"{name},1,{value}\n" for value, name in enumerate(names))
    (tmp_path / "claims.csv").write_text("source,key,value\n" + rows, encoding="utf-8")
    assert len(rank(tmp_path / "claims.csv")) == 4
    assert r"'Acme feed' and 'Acme\xa0feed' look alike, but are taken as different sources" in caplog.text


def test_row_sum_says_that_it_cannot_rank(caplog):
    assert np.ptp(by_source(rank(table(noisy(ERRORS, 10)), normalization="row-sum"))) < 1e-12
    assert "cannot rank" in caplog.text


def test_frames_compound_keys_and_decimals_give_the_same_scores():
    matrix = noisy(ERRORS[:6], 12).round(2)
    frame = table(matrix).to_pandas()
    frame = frame.assign(city=(frame.key // 4).astype(str).astype("category"), Hour=frame.key % 4).drop(
        columns="key"
    )
    polars = pytest.importorskip("polars").from_pandas(frame)
    for claims in (frame, polars, frame.assign(value=[Decimal(str(value)) for value in frame.value])):
        ranking = rank(claims, key=["city", "hour"])
        assert_allclose(by_source(ranking), by_source(rank(table(matrix))))
        assert ranking.consensus().column_names == ["city", "Hour", "value", "sources"]
    assert pickle.loads(pickle.dumps(ranking)).consensus() == ranking.consensus()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"value": ["1", "2.5", "high"]}, {}, "holds text, not numbers: 'high' in row 2"),
        ({"value": [None, np.nan, None]}, {}, "holds no numbers"),
        ({"value": [[1], [2], [3]]}, {}, "one number"),
        ({"value": [0, 1, 1e300]}, {"robust": False}, "too large"),
        ({"source": ["a"] * 3}, {}, "single source, 'a'"),
        ({"source": [None] * 3}, {}, "no claims"),
        ({"time": ["1/2/2024"] * 3}, {"time": "time"}, "ISO 8601"),
        ({"time": [1, 2, 3]}, {"time": "time", "period": "day"}, "must be a number"),
        ({"time": [date(2024, 1, 1)] * 3}, {"time": "time", "period": 7}, "with a unit"),
        ({}, {"key": "city"}, "no column 'city'"),
        ({}, {"key": "source"}, "another part"),
        ({}, {"period": "day"}, "needs a time column"),
        ({}, {"normalization": "none"}, "unbounded"),
        ({}, {"agreement": "overlap"}, "needs a tolerance"),
        ({}, {"tolerance": 1}, "overlap agreement only"),
        ({}, {"agreement": "manhattan"}, "one of euclidean"),
        ({}, {"damping": 0}, "above 0 and at most 1"),
        ({}, {"history": np.nan}, "history must be"),
        ({}, {"window": 10**9}, "limit is 1,000"),
    ],
)
def test_bad_input_is_refused_with_its_cause(columns, options, message):
    with pytest.raises(InputError, match=message):
        rank(pa.table({"source": list("abc"), "key": [1] * 3, "value": [1, 2, 4]} | columns), **options)


def test_too_many_sources_or_periods_are_refused():
    with pytest.raises(LimitError, match="limit is 10,000"):
        rank(table(np.ones((10_001, 1))))
    with pytest.raises(LimitError, match="longer period"):
        rank(table(np.ones((2, 100_001))), time="key")


def test_times_are_grouped_into_periods():
    days = [noisy(ERRORS[:5], 10, seed) for seed in range(3)]
    claims = periods(days)
    minutes = claims["time"].to_numpy() * 1440 + np.random.default_rng(0).integers(1440, size=len(claims))
    stamps = np.datetime64("2024-02-28", "s") + minutes * 60
    expected = by_source(rank(claims, time="time"))
    for times, period in ((stamps, "day"), (stamps.astype(str), timedelta(hours=24)), (minutes, 1440)):
        assert_allclose(
            by_source(rank(claims.append_column("at", pa.array(times)), time="at", period=period)), expected
        )


@pytest.mark.parametrize(
    ("period", "start"),
    [("day", (10, 27)), ("1w", (10, 21)), ("month", (10, 1)), ("quarter", (10, 1)), ("year", (1, 1))],
)
def test_long_periods_follow_the_local_calendar_across_a_clock_change(period, start):
    oslo = ZoneInfo("Europe/Oslo")
    times = pa.array([datetime(2024, 10, 27, hour, 30, tzinfo=oslo) for hour in (0, 2, 23)])
    assert set(period_starts(times, parse_period(period), "t").to_pylist()) == {
        datetime(2024, *start, tzinfo=oslo)
    }


@given(
    st.integers(1, 500),
    st.sampled_from([("s", 1), (" min", 60), (" Hours", 3600)]),
    st.integers(-(10**9), 10**9),
)
def test_short_periods_count_from_the_epoch(count, unit, moment):
    starts = period_starts(
        pa.array([moment], pa.timestamp("s", "Europe/Oslo")), parse_period(f"{count}{unit[0]}"), "t"
    )
    assert starts[0].value == moment - moment % (count * unit[1])


@given(st.text("0123456789.- dhmw", max_size=25) | st.floats() | st.timedeltas())
def test_a_period_is_positive_or_refused(period):
    try:
        parsed = parse_period(period)
    except InputError as error:
        assert repr(period) in str(error)
    else:
        assert parsed.length > 0
        assert parsed.length < 1e-4 or parse_period(str(parsed)) == parsed


def test_ranks_follow_the_true_error_on_real_claims(shared_data):
    correlations = []
    for name, claims, truth, key in real_sets(shared_data / "sources"):
        if name in ("weather (temperature)", "pm25", "emotion"):
            errors = true_errors(claims, truth, key)
            ranks = rank(claims, key=key).to_pandas().set_index("source")["rank"]
            correlations.append(spearmanr(ranks[errors.index], errors)[0])
    assert len(correlations) == 3
    assert np.mean(correlations) >= 0.77
