"""Claims that are labels."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from distindex import InputError
from distindex.plots.figure import render
from distindex.sources import dawid_skene, reading
from tests.sources import naive
from tests.sources.synthetic import by_source, in_words, labelled, periods, rank, table

ACCURACIES = np.linspace(0.95, 0.5, 8)


def one_key(values, **options):
    return rank(
        pa.table({"source": range(len(values)), "key": [0] * len(values), "value": values}), **options
    )


def chosen(ranking, **options):
    return ranking.consensus(**options)["value"].to_pylist()


@pytest.mark.parametrize("matrices", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_fit_equals_its_twin(seed, matrices, monkeypatch):
    random = np.random.default_rng(seed)
    sources = [8, 8, 40][seed % 3]
    truth, matrix = labelled(np.linspace(0.7, 0.4, sources), 50, 2 + seed, seed)
    matrix[1:][random.random((sources - 1, 50)) < np.linspace(1, 0, 50) ** 0.5] = np.nan
    known = np.where(random.random(50) < 0.2 * (seed % 2), truth, np.nan)
    given = pa.table({"key": range(50), "value": known}) if seed % 2 else None
    for module, name, value in (
        (dawid_skene, "MAX_ROUNDS", 3),
        (dawid_skene, "MATRIX_LABELS", 100 * matrices),
        (reading, "BLOCK_CLAIMS", 40),
        (reading, "PIECE_ROWS", 30),
        (dawid_skene, "TASK_CLAIMS", [50, 1000][seed // 3]),
    ):
        monkeypatch.setattr(module, name, value)
    claims = table(matrix)
    ranking = rank(claims.take(random.permutation(len(claims))), labels=True, truth=given, robust=False)
    first, overlap = naive.cohesion(matrix, "overlap", tolerance=0)
    accuracy, beliefs = naive.dawid_skene(matrix, known, first, matrices, 3)
    assert_allclose(by_source(ranking), accuracy)
    assert_allclose(ranking.agreement, overlap[np.ix_(ranking.top(sources), ranking.top(sources))])
    if not matrices:  # which chooses among the labels that are claimed
        beliefs *= [np.isin(range(2 + seed), [*key, own]) for key, own in zip(matrix.T, known, strict=True)]
    assert chosen(ranking) == list(beliefs.argmax(axis=1))
    assert_allclose(ranking.consensus()["probability"], beliefs.max(axis=1))


def test_a_tie_gives_a_label_that_was_claimed_at_even_odds():
    for values in (["fox", "fox", "cat", "cat"], ["cat", "fox"]):
        for method in ("weighted", "majority"):
            (row,) = one_key(values).consensus(method=method).to_pylist()
            assert (row["value"], row["probability"]) == ("cat", pytest.approx(0.5))


def test_thousands_of_claims_for_a_key_do_not_underflow():
    assert chosen(one_key(["cat"] * 700 + ["fox"] * 800)) == ["fox"]


def test_a_large_column_is_judged_by_cells_from_all_of_it():
    source, key = np.indices((5, 5000)).reshape(2, -1)
    words, numbers = np.array(["cat", "dog"])[key % 2], (key % 2).astype(str)
    claims = pa.table({"source": source, "key": key})
    assert chosen(rank(claims.append_column("value", [np.where(source < 2, numbers, words)])))[0] == "cat"
    with pytest.raises(InputError, match="not numbers: 'cat'"):
        rank(claims.append_column("value", [np.where(source < 2, words, numbers)]))


def test_a_handful_of_claims_still_ranks():
    ranking = one_key(["dog", "fox", "fox"])
    assert (chosen(ranking), ranking.top(3)) == (["fox"], [1, 2, 0])
    assert one_key(["cat"] * 3).consensus().to_pylist() == [
        {"key": 0, "value": "cat", "probability": 1, "sources": 3}
    ]


def test_a_source_that_swaps_two_labels_is_shown_and_still_helps():
    truth, matrix = labelled([0.7, 0.7, 0.7, 0.7, 1], 1500)
    matrix[4] = np.array([1, 0, 2])[truth]
    ranking = rank(table(matrix), labels=True)
    assert ranking.top(5)[-1] == 4
    assert (
        np.mean(chosen(ranking) == truth) > 0.95 > 0.85 > np.mean(chosen(ranking, method="majority") == truth)
    )
    found = ranking.confusion().to_pandas()
    said = table(matrix).to_pandas().rename(columns={"value": "claimed"})
    counted = (
        said.assign(value=np.array(chosen(ranking))[said.key]).groupby(["source", "value", "claimed"]).size()
    )
    assert found.set_index(["source", "value", "claimed"]).claims.to_dict() == counted.to_dict()
    assert_allclose(found.groupby(["source", "value"]).share.sum(), 1)
    assert found.query("source == 4 and share > 0.9").claimed.to_list() == [1, 0, 2]


@pytest.mark.parametrize("kinds", [2, 5, 3000])
def test_probabilities_are_honest_for_independent_sources(kinds):
    truth, matrix = labelled([0.85, 0.7, 0.65, 0.6], 3000, kinds)
    ranking = rank(table(matrix), labels=True)
    assert ranking.top(4) == [0, 1, 2, 3]
    right = np.mean(chosen(ranking) == truth)
    assert right >= np.mean(chosen(ranking, method="majority") == truth)
    assert np.mean(ranking.consensus()["probability"]) == pytest.approx(right, abs=0.025)


def test_labels_of_any_type_and_writer_give_the_same_scores(tmp_path):
    truth, matrix = labelled(ACCURACIES, 40, 2)
    expected = rank(table(matrix), labels=True)
    frame = table(matrix).to_pandas()
    codes = frame.value.astype(int)
    polars, duckdb = pytest.importorskip("polars"), pytest.importorskip("duckdb")
    for pair, dtype, labels in (
        (["no", "yes"], "str", None),
        (["no", "yes"], pd.CategoricalDtype(["yes", "unused", "no"]), None),
        ([False, True], "boolean", True),
        (["007", "7"], object, True),
        ([-(2**62) - 1, -(2**62)], "int64", True),
        ([date(2024, 1, 1), date(2024, 1, 2)], object, True),
    ):
        own = frame.assign(value=codes.map(dict(enumerate(pair))).astype(dtype))
        own.to_parquet(tmp_path / "pandas.parquet")
        duckdb.read_parquet(str(tmp_path / "pandas.parquet")).write_parquet(str(tmp_path / "duckdb.parquet"))
        for claims in (
            own,
            polars.from_pandas(own),
            tmp_path / "pandas.parquet",
            tmp_path / "duckdb.parquet",
        ):
            ranking = rank(claims, labels=labels)
            assert_allclose(by_source(ranking), by_source(expected))
            assert chosen(ranking) == [pair[int(code)] for code in chosen(expected)]
    assert np.mean(chosen(expected) == truth) > 0.9


def test_a_text_files_labels_stay_as_written(tmp_path):
    (tmp_path / "claims.csv").write_text("source,key,value\na,1,1.10\nb,1,1.1\nc,1,1.10\n")
    assert chosen(rank(tmp_path / "claims.csv", labels=True)) == ["1.10"]
    assert chosen(rank(tmp_path / "claims.csv")) == [pytest.approx(1.1)]


@pytest.mark.parametrize("other", [[], ["unsure"]])
def test_a_label_is_the_same_with_a_zero_fraction(tmp_path, caplog, monkeypatch, other):
    monkeypatch.setattr(reading, "PIECE_ROWS", 30)
    truth, matrix = labelled(ACCURACIES[:4], 40, 3, 0)
    clean = table(matrix).to_pandas()
    clean["value"] = [*other, *clean.value.astype(int).astype(str)[len(other) :]]
    mixed = clean.assign(
        value=clean.value.mask((clean.source == 0) & (clean.value != "unsure"), clean.value + ".0")
    )
    assert mixed.value.str.endswith(".0").any()
    found = []
    for frame, known in ((clean, truth[:9].astype(int)), (mixed, truth[:9].astype(float))):
        frame.to_csv(tmp_path / "claims.csv", index=False)
        pd.DataFrame({"key": range(9), "value": known}).to_csv(tmp_path / "truth.csv", index=False)
        ranking = rank(tmp_path / "claims.csv", labels=True, truth=tmp_path / "truth.csv")
        found.append((ranking.to_arrow(), ranking.consensus()))
    assert found[0] == found[1]
    assert caplog.text.count("and likewise other whole numbers") == 1


def test_numbers_and_booleans_are_not_labels_by_themselves():
    assert chosen(one_key(["0", "1", "1", "0"]), method="mean") == [0.5]
    assert chosen(one_key([False, True, True, False]), method="mean") == [0.5]
    assert chosen(one_key(["cat", "cat", "dog", "4x4"])) == ["cat"]


def test_odd_labels_are_kept_and_reported(caplog):
    ranking = one_key(["cat", "Cat", "cat ", "cat", "NA", " ", "", None])
    assert (chosen(ranking), ranking.counts["claims"], ranking.counts["missing"]) == (["cat"], 5, 3)
    for message in (
        "'Cat' and 'cat' look alike",
        "'cat ' look alike",
        "as labels: 'NA'",
        "no label, left out: 3",
    ):
        assert message in caplog.text
    assert chosen(one_key(["cat", "NA", "NA"], read_options={"missing": ["na"]})) == ["cat"]


def test_a_repeated_claim_counts_once_as_its_commonest_label(caplog):
    claims = pa.table({"source": list("aaaaabc"), "key": [0] * 7, "value": list("xzzzxyz")})
    (row,) = rank(claims).consensus(method="majority").to_pylist()
    assert row == {"key": 0, "value": "z", "probability": 2 / 3, "sources": 3}
    assert "commonest label: 4" in caplog.text


def test_keys_and_periods_without_a_label_have_no_consensus():
    values = ["cat", "cat", None, None, None, None, "dog", None]
    claims = pa.table(
        {"source": [0, 1] * 4, "key": [0, 0, 1, 1] * 2, "time": [0, 0, 1, 1, 2, 2, 2, 2], "value": values}
    )
    ranking = rank(claims, time="time")
    assert chosen(ranking) == chosen(ranking, method="majority") == ["cat", None, None, "dog"]
    assert ranking.intervals(resamples=5)["rank"].to_pylist() == [1, 2]
    assert len(ranking.wild) == 0


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["1", "2", "3", "high"], {}, "not numbers: 'high' in row 3.*labels=True"),
        (["off", "off", "off", "2.5", "2.7"], {}, "not numbers: 'off'"),
        (["n/a", "n/a", "3"], {}, "not numbers: 'n/a'"),
        (["1,5", "$2", "3 kg"], {}, "not numbers: '1,5'"),
        (["cat", "dog"], {"labels": False}, "not numbers: 'cat'"),
        ([date(2024, 1, 1)] * 2, {}, "labels=True"),
        (["", None], {"labels": True}, "holds no labels"),
        ([None, None], {"labels": True}, "holds no labels"),
        (["cat"], {}, "single source"),
        (["cat", "dog"], {"labels": "value"}, "True, False or None"),
        (["cat", "dog"], {"agreement": "cosine"}, "only when they are equal"),
        (["cat", "dog"], {"agreement": "overlap", "tolerance": 1}, "tolerance=1 does not apply"),
    ],
)
def test_bad_labels_are_refused_with_their_cause(values, options, message):
    with pytest.raises(InputError, match=message):
        one_key(values, **options)


def test_what_suits_only_one_kind_of_value_is_refused_for_the_other():
    with pytest.raises(InputError, match="weighted, majority, not 'mean'"):
        one_key(["cat", "dog"]).consensus(method="mean")
    with pytest.raises(InputError, match="only labels"):
        one_key([1, 2]).confusion()


def test_each_topic_has_its_own_labels():
    matrices = {"few": labelled(ACCURACIES, 40, 2)[1], "more": labelled(ACCURACIES[::-1], 60, 5)[1] + 1}
    whole = rank(
        in_words(pa.concat_tables(table(m, topic=name) for name, m in matrices.items())), topic="topic"
    )
    for name, matrix in matrices.items():
        alone, own = rank(in_words(table(matrix))), whole.for_topic(name)
        for view in ("to_arrow", "consensus", "confusion", "communities"):
            both = getattr(whole, view)()
            assert both.filter(both["topic"].to_numpy() == name) == getattr(own, view)()
            assert getattr(own, view)().drop("topic") == getattr(alone, view)()


def test_nightly_runs_equal_one_run_and_alert(tmp_path):
    days = [
        labelled(np.where((np.arange(8) == 1) & (day >= 8), 0.3, ACCURACIES), 150, 3, day)[1]
        for day in range(12)
    ]
    days[5][2, 0] = 7  # a label of one night only
    whole = rank(in_words(periods(days)), time="time")
    for start, stop in ((0, 5), (6, 12), (4, 7)):
        nightly = rank(in_words(periods(days[start:stop], start)), time="time", state=tmp_path)
    assert nightly.timeline == whole.timeline
    assert nightly.alerts() == whole.alerts()
    assert whole.alerts().select(["source", "active"]).to_pylist() == [{"source": 1, "active": True}]
    assert render(whole.plot(), "x.png").startswith(b"\x89PNG")
    with pytest.raises(InputError, match="labels=True, not False"):
        rank(periods(days), time="time", state=tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_faultless_source_that_fails_alerts_soon(seed):
    accuracies = np.tile(np.linspace(0.995, 0.9, 10), (16, 1))
    accuracies[10:, 0] = 0.4
    days = [labelled(own, 40, 3, [seed, day])[1] for day, own in enumerate(accuracies)]
    (alert,) = rank(periods(days), time="time", labels=True).alerts().to_pylist()
    assert (alert["source"], alert["period"] in (10, 11, 12)) == (0, True)


@pytest.mark.parametrize("seed", range(3))
def test_labelling_only_in_an_easy_period_or_only_the_easy_label_earns_nothing(seed):
    accuracies = np.tile([0.85, 0.8, 0.75, 0.7, 0.65, np.nan], (8, 1))
    accuracies[3] = 0.99, 0.98, 0.97, 0.96, 0.95, 0.88
    days = [labelled(own, 500, 3, [seed, day])[1] + 0 * own[:, None] for day, own in enumerate(accuracies)]
    assert rank(periods(days), time="time", labels=True).top(6)[-1] == 5

    truth, easy = labelled([0.95] * 6, 2000, 3, seed)
    hard = labelled([0.7] * 5 + [0.4], 2000, 3, seed)[1]
    matrix = np.where(truth == 0, easy, hard)
    matrix[5, (truth > 0) & (np.arange(2000) > 150)] = np.nan
    assert np.mean(matrix[5] == truth) / np.mean(matrix[5] >= 0) > np.mean(matrix[:5] == truth)
    assert rank(table(matrix), labels=True).top(6)[-1] == 5


def test_copies_are_flagged_and_faultless_sources_are_not():
    _, matrix = labelled([1, 1, *ACCURACIES, 0], 200)
    matrix[-1] = matrix[7]
    (row,) = rank(table(matrix), labels=True).communities().drop_null().to_pylist()
    assert {row["source"], row["copy_of"]} == {7, 10}


def test_files_on_either_engine_equal_memory(engine, tmp_path, monkeypatch):
    truth, matrix = labelled(ACCURACIES, 60, 4)
    claims = in_words(table(matrix)).sort_by("value")  # so that the files have different labels
    known = in_words(pa.table({"key": range(9), "value": truth[:9]}))
    for part in range(3):
        pq.write_table(claims.slice(160 * part, 160), tmp_path / f"{part}.parquet")
    whole = rank(claims, truth=known)
    monkeypatch.setattr(reading, "BLOCK_CLAIMS", 250)
    monkeypatch.setattr(dawid_skene, "TASK_CLAIMS", 250)
    parts = rank(tmp_path, truth=known, engine=engine)
    assert_allclose(by_source(parts), by_source(whole))
    assert chosen(parts) == chosen(whole) == chosen(pickle.loads(pickle.dumps(parts)))
    assert parts.confusion() == whole.confusion()
    assert parts.intervals(resamples=2).drop("score") == whole.intervals(resamples=2).drop("score")
