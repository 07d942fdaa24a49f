"""Ranking with some values known."""

from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from distindex import InputError
from distindex.sources import reading
from tests.sources import naive
from tests.sources.synthetic import by_source, in_words, labelled, noisy, periods, rank, table

TRUTH = noisy([0], 300)[0]
#: Source 0 is the most accurate, and six others share one error.
CAMP = noisy([0.2, *[0.3] * 6], 300) + np.outer([0, *[1] * 6], np.random.default_rng(1).normal(size=300))


def known(keys, values=TRUTH, **more):
    return pa.table({"key": keys, "value": values[keys]} | more)


def values_of(ranking):
    return ranking.consensus()["value"].to_numpy()


def two_keys(keys, truth, **options):
    """The consensus of two sources that claim 1 for two keys."""
    claims = pa.table(
        {"source": [0, 0, 1, 1], "key": pa.concat_arrays([pa.array(keys)] * 2), "value": [1] * 4}
    )
    return list(values_of(rank(claims, truth=truth, **options)))


@pytest.mark.parametrize("seed", range(3))
def test_scores_and_consensus_equal_their_twins(seed, engine, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    matrix = CAMP.copy()
    matrix[2:][random.random((5, 300)) < 0.3 * seed] = np.nan
    keys = random.choice(300, 40, replace=False)
    pq.write_table(table(matrix), tmp_path / "claims.parquet")
    monkeypatch.setattr(reading, "BLOCK_CLAIMS", 700)
    options = {"scale": "none", "robust": False}
    ranking = rank(tmp_path / "claims.parquet", engine, truth=known(keys), **options)
    given = np.where(np.isin(range(300), keys), TRUTH, np.nan)
    estimate = naive.calibrated(matrix, values_of(rank(table(matrix), **options)), given)
    errors = naive.relative_errors(np.abs(matrix - estimate))
    assert_allclose(values_of(ranking), estimate, atol=1e-9)
    assert_allclose(by_source(ranking), 1 / (1 + errors / np.median(errors)))
    assert ranking.counts["known"] == 40


def test_known_values_overrule_a_majority_that_shares_its_error():
    plain, taught = rank(table(CAMP)), rank(table(CAMP), truth=known(np.arange(50)))
    assert (plain.top(7)[-1], taught.top(1)) == (0, [0])
    errors = [np.abs(values_of(ranking) - TRUTH)[50:].mean() for ranking in (plain, taught)]
    assert errors[1] < 0.6 * errors[0]
    assert list(values_of(taught)[:50]) == list(TRUTH[:50])
    assert taught.consensus(method="median") == plain.consensus(method="median")
    assert taught.intervals(resamples=10)["rank_high"][0].as_py() == 1
    assert "with 50 known values" in repr(taught)


def test_known_labels_overrule_a_majority_that_shares_its_error():
    truth, matrix = labelled([0.9] * 2 + [0.95] * 4, 400, 2)
    matrix[2:] = 1 - matrix[2:]
    given = in_words(known(np.arange(200), truth))
    assert sorted(rank(in_words(table(matrix))).top(6)[4:]) == [0, 1]
    taught = rank(in_words(table(matrix)), truth=given)
    assert sorted(taught.top(2)) == [0, 1]
    assert taught.consensus()["value"][:200] == given["value"]
    assert set(taught.consensus()["probability"][:200].to_pylist()) == {1}


@pytest.mark.parametrize("nonsense", [1e4, 1.7e308])
def test_a_wild_claim_or_known_value_spoils_no_other_key(nonsense):
    matrix, truth = CAMP.copy(), TRUTH.copy()
    matrix[0, [5, 100]] = truth[7] = nonsense
    ranking = rank(table(matrix), truth=known(np.arange(50), truth))
    errors = [np.abs(values_of(own) - TRUTH)[50:].mean() for own in (ranking, rank(table(matrix)))]
    assert errors[0] < 1.02 * errors[1]
    assert np.isfinite(by_source(ranking)).all()
    assert ranking.counts["wild"] == 2


def test_keys_in_different_units_teach_alike():
    units = np.tile([1e-3, 1, 1e4], 100)
    ranking = rank(table(CAMP * units), truth=known(np.arange(90), TRUTH * units))
    assert np.abs(values_of(ranking) / units - TRUTH)[90:].mean() < 0.7 * np.abs(CAMP[1] - TRUTH).mean()


@pytest.mark.parametrize(
    ("keys", "given"),
    [
        ([7, 8], ["7", "x"]),
        ([7, 8], ["7.0", "8.5"]),
        ([7, 8], [7.0, 8.5]),
        ([7, 8], [Decimal(7), Decimal("8.5")]),
        (pa.array([7, 8], pa.int8()), [7, 264]),
        (["7", "x"], [7, 8]),
        (["007", "008"], [7, 9]),
        (["a", "b"], pa.array(["a", "c"]).dictionary_encode()),
        ([0.1, 0.2], pa.array([0.1, 0.3], pa.float32())),
        ([date(2024, 1, 1), date(2024, 1, 2)], ["2024-01-01", "soon"]),
        ([date(2024, 1, 1), date(2024, 1, 2)], [datetime(2024, 1, 1), datetime(2024, 1, 2, 5)]),
        (["2024-01-01T05:00", "2024-01-02T05:00"], [datetime(2024, 1, 1, 5), datetime(2024, 1, 2)]),
        (
            [datetime(2024, 1, 1, hour, tzinfo=ZoneInfo("Europe/Oslo")) for hour in (1, 2)],
            pa.array([datetime(2024, 1, 1, hour, tzinfo=UTC) for hour in (0, 2)], pa.timestamp("s", "UTC")),
        ),
    ],
)
def test_keys_match_across_types_only_where_they_are_equal(keys, given, caplog):
    assert two_keys(keys, pa.table({"KEY": given, "Value": [5, 6]})) == [5, 1]
    assert "keys that nobody claims, not used: 1" in caplog.text


def test_repeated_and_empty_rows_are_reported(caplog):
    truth = pa.table({"key": [7, 7, 8, 8, 8, None], "value": [5, 5, 2, 4, None, 9]})
    assert two_keys([7, 8], truth) == [5, 3]
    assert "averaged: 1 (such as key 8)" in caplog.text
    assert "no key or no value, left out: 2" in caplog.text


@pytest.mark.parametrize(
    ("keys", "truth", "message"),
    [
        (["a", "b"], {"key": ["A"], "value": [1]}, "first is for key 'A', and the first claim for key 'a'"),
        ([1, 2], {"key": [1], "value": [None]}, "no row with a key and a value"),
        ([1, 2], {"key": pa.array([], pa.int64()), "value": []}, "no row with a key and a value"),
        ([1, 2], {"key": [1], "truth": [1]}, r"known values \(truth\), there is no column 'value'"),
        ([1, 2], {"key": [1], "value": ["cat"]}, "known values.*not numbers: 'cat' in row 0"),
        ([1, 2], {"key": [[1]], "value": [1]}, "a key and one value"),
        ([1, 2], {"key": [date(2024, 1, 1)], "value": [1]}, "date32.* in the known values but int64"),
        (
            [datetime(2024, 1, 1), datetime(2024, 1, 2)],
            {"key": [datetime(2024, 1, 1, tzinfo=UTC)], "value": [1]},
            "give both a time zone, or neither",
        ),
    ],
)
def test_bad_known_values_are_refused_with_their_cause(keys, truth, message):
    with pytest.raises(InputError, match=message):
        two_keys(keys, pa.table(truth))


def test_known_labels_must_be_one_a_key_and_spelled_like_the_claims(caplog):
    def chosen(claimed, keys, given):
        claims = pa.table({"source": [0, 0, 1, 1], "key": [7, 8] * 2, "value": claimed * 2})
        truth = pa.table({"key": keys, "value": given})
        return rank(claims, labels=True, truth=truth).consensus()["value"].to_pylist()

    assert chosen(["0", "1"], [7, 7], [1, 1])[0] == "1"
    assert chosen([False, True], [7], ["True"])[0] is True
    assert chosen(["cat", "dog"], [7, 8], ["ant", "cat"]) == ["ant", "cat"]
    assert "no source ever claims: ['ant']" in caplog.text
    with pytest.raises(InputError, match="different labels for key 7"):
        chosen(["cat", "dog"], [7, 7], ["cat", "dog"])
    with pytest.raises(InputError, match="'Cat' is not spelled like"):
        chosen(["cat", "dog"], [7], ["Cat"])


def test_known_values_hold_in_their_period_and_topic_or_else_in_all():
    oslo = ZoneInfo("Europe/Oslo")
    rows = [
        {
            "source": source,
            "key": 0,
            "topic": topic,
            "at": datetime(2024, 1, day, 12, tzinfo=oslo),
            "value": 1,
        }
        for topic in "ab"
        for day in (1, 2)
        for source in range(2)
    ]
    for more, expected in (
        ({}, [5, 5, 5, 5]),
        ({"topic": ["b"]}, [1, 1, 5, 5]),
        ({"at": [date(2024, 1, 2)]}, [1, 5, 1, 5]),
        ({"at": ["2024-01-01T23:30Z"], "topic": ["a"]}, [1, 5, 1, 1]),
    ):
        truth = pa.table({"key": [0], "value": [5]} | more)
        ranking = rank(pa.Table.from_pylist(rows), time="at", period="day", topic="topic", truth=truth)
        assert list(values_of(ranking)) == expected


def test_known_values_of_one_period_teach_all_of_the_run(tmp_path, caplog):
    days = np.split(CAMP, 3, axis=1)
    truth = known(np.arange(60), time=[0] * 60)
    ranking = rank(periods(days), time="time", truth=truth, state=tmp_path)
    assert by_source(ranking.timeline, "rank")[:3].tolist() == [1, 1, 1]
    assert rank(periods(days), time="time", truth=truth, state=tmp_path).version == 1
    assert rank(periods(days[:1], 3), time="time", truth=truth, state=tmp_path).version == 2
    assert "no known value is for a key of the claims" in caplog.text
    with pytest.raises(InputError, match="truth=True, not False"):
        rank(periods(days[:1], 4), time="time", state=tmp_path)
