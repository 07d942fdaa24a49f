"""What mining gives, what it refuses, and how much work flat and repeated data take."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import distindex
from distindex.index.mining import neighbours, parts, self_join
from distindex.search.matrix_profile import join
from distindex.search.matrix_profile.rows import RowJoin
from tests.mining import naive
from tests.naive import walks


@pytest.fixture
def readings(tmp_path):
    times = pd.date_range("2026-03-01", periods=120, freq="h")
    for site, values in zip(("lund", "oslo"), walks(2, 120), strict=True):
        frame = pd.DataFrame({"id": "pump", "time": times, "value": values, "site": site, "rank": 7})
        frame.to_parquet(tmp_path / "plant", partition_cols=["site", "rank"])
    return tmp_path / "plant"


def test_the_columns_name_both_members(build, readings):
    index = build(readings, window=12)
    names = ["rank", "distance", "id", "other_id", "start", "other_start", "start_time", "other_start_time"]
    names += ["site", "rank_data", "other_site", "other_rank_data"]
    for mine in (index.self_join, index.motifs, index.discords):
        found = mine(2, where="site = oslo", among="site = lund")
        assert found.to_arrow().column_names == list(found.to_pandas()) == found.to_polars().columns == names
        assert found.to_pandas()[["site", "other_site"]].drop_duplicates().values.tolist() == [
            ["oslo", "lund"]
        ]
        assert mine(where="start > 500").to_arrow().schema == found.to_arrow().schema


def test_the_pairs_values_are_as_far_apart_as_is_said(build):
    index = build(walks(3, 200), window=16, normalize=False)
    for found in (index.motifs(4), index.discords(4)):
        subjects, others = found.series()
        np.testing.assert_allclose(np.linalg.norm(subjects - others, axis=1), found.distances)
        copy = pickle.loads(pickle.dumps(found))
        assert copy.to_arrow() == found.to_arrow()
        with pytest.raises(distindex.InputError, match="pickled"):
            copy.series()


def test_a_subject_with_no_neighbour_has_no_row_and_is_counted(build, caplog):
    signal = walks(1, 22)
    index = build(signal, window=16)  # of its seven windows, the middle three are near all the others
    assert index.self_join().to_arrow()["start"].to_pylist() == [0, 1, 5, 6]
    assert "there are 3" in caplog.text
    naive.assert_mined(index, naive.self_join(*naive.windows_of({0: signal[0]}, 16), 3, 4), 3, 4)
    caplog.clear()
    lone = build(signal)
    assert (len(lone.discords()), len(lone.motifs()), len(lone.self_join(5))) == (0, 0, 0)
    assert caplog.text.count("there are 1") == 2


@pytest.mark.parametrize("window", [None, 16])
def test_skip_flat_leaves_out_subjects_that_span_no_more(build, window):
    series = walks(12, 16 if window is None else 40)
    series[:2] = 5.0
    series[2:4] = np.arange(series.shape[1]) % 2 / 8
    index = build(series, window=window)
    assert index.motifs(1).to_arrow()["id"].to_pylist() == [0]
    assert index.motifs(1, skip_flat=True).to_arrow()["id"].to_pylist() == [2]
    assert set(index.self_join(skip_flat=0.125).to_arrow()["id"].to_pylist()) == set(range(4, 12))
    assert len(index.discords(skip_flat=1e9)) == 0


@pytest.fixture
def work(monkeypatch):
    """The pairs of groups that the kernel filters, and those that it compares."""
    counts = np.zeros(2, np.int64)
    note = join.FactorTuner.note
    monkeypatch.setattr(
        join.FactorTuner, "note", lambda self, *own: np.add(counts, own, out=counts) is note(self, *own)
    )
    return counts


@pytest.mark.parametrize("normalize", [True, False])
def test_flat_windows_add_next_to_no_work(build, work, normalize):
    signal = np.concatenate([walks(1, 1000)[0], np.full(200_000, 3.0)])
    index = build(signal[None], window="any", normalize=normalize)
    profile = index.self_join(length=32).to_pandas()
    assert len(index.motifs(length=32)) == len(index.discords(length=32)) == 10
    assert work[0] < 0.001 * len(signal) ** 2 and work[1] < len(signal)
    assert (profile["distance"][1000:] == 0).all()
    assert (profile["other_start"][1009:] == 1000).all()


def test_the_past_and_a_long_exclusion_skip_the_pairs_that_they_rule_out(build, work, monkeypatch):
    by_rows = []
    compare = RowJoin._compare
    monkeypatch.setattr(
        RowJoin, "_compare", lambda *given: by_rows.append(len(given[1]) * given[2].size) or compare(*given)
    )
    monkeypatch.setattr(parts, "WINDOW_POINTS", 4000)
    points = 40_000
    index = build(walks(1, points), window="any")
    for options, share in (({"against": "past"}, 1 / 2), ({"exclusion": points // 2}, 1 / 4)):
        work[:] = 0
        by_rows.clear()
        index.self_join(length=16, **options)
        assert 0 < sum(by_rows) < share * points**2 and 0 < work[0] < 1.2 * share * points**2
        assert work[1] < 0.05 * share * points**2


def test_copies_of_a_series_are_searched_for_once(build, monkeypatch):
    asked = []
    nearest = neighbours.nearest
    monkeypatch.setattr(neighbours, "nearest", lambda *given: asked.append(given[1].count) or nearest(*given))
    found = build(np.tile(walks(3, 16), (1000, 1))).self_join().to_pandas()
    assert sum(asked) == 3
    assert found["other_id"].tolist() == [3, 4, 5, *[0, 1, 2] * 999]


def test_a_result_too_large_for_memory_is_refused_before_any_work(build, monkeypatch):
    monkeypatch.setattr(self_join, "neighbours", None)
    index = build(walks(1, 30_000), window="any")
    with pytest.raises(distindex.LimitError, match=r"29,991 subjects with k = 1,000 .* give output"):
        index.self_join(1000, length=10)


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        (None, {"k": 0}, "k must be"),
        (None, {"exclusion": 3}, "only to an index of windows"),
        (None, {"length": 9}, "these series have 40 points"),
        (None, {"among": "site = oslo"}, "no column 'site'"),
        (None, {"skip_flat": "yes"}, "skip_flat must be"),
        (8, {"exclusion": -1}, "exclusion must be"),
        (8, {"length": 1}, "length must be"),
        ("any", {}, "give length"),
    ],
)
def test_bad_options_are_refused_by_name(build, window, options, message):
    index = build(walks(5, 40), window=window)
    for mine in (index.self_join, index.motifs, index.discords):
        with pytest.raises(distindex.InputError, match=message):
            mine(**options)


def test_progress_shows_the_time_left(build, small_steps, capsys):
    index = build(walks(1, 900), window=16, progress=True)
    for mine, label in [(index.self_join, "joining"), (index.motifs, "motifs"), (index.discords, "discords")]:
        capsys.readouterr()
        mine()
        shown = capsys.readouterr().err
        assert label in shown and "100%" in shown and "<00:00" in shown


def test_the_commands_give_what_the_methods_do(build, readings, cli, tmp_path):
    index = build(readings, window=12)
    options = ["-k", 2, "--among", "site = lund", "--exclusion", 5, "--length", 9, "--flat-range", 2.5]
    for name in ("self-join", "motifs", "discords"):
        mine = getattr(index, name.replace("-", "_"))
        expected = mine(2, among="site = lund", exclusion=5, length=9, skip_flat=2.5)
        done = cli(name, index.uri, *options, "--format", "json", "--plot", tmp_path / f"{name}.png")
        assert [row["distance"] for row in json.loads(done.stdout)] == expected.distances.tolist() != []
        assert (tmp_path / f"{name}.png").stat().st_size
    folder = ["self-join", index.uri, "--skip-flat", "--output", tmp_path / "join", "--format", "json"]
    assert [json.loads(cli(*folder).stdout)["reused"] for _ in range(2)] == [0, 1]
    assert pd.read_parquet(tmp_path / "join").equals(index.self_join().to_pandas())
    assert "does not go with a folder" in cli(*folder, "--plot", tmp_path / "join.png").stderr
