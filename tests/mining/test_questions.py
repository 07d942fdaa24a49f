"""Mining with `against`, `nth`, lists of lengths and every kind of likeness equals that of all pairs."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from distindex.index.mining import candidates
from distindex.search.matrix_profile import rows as row_join
from tests.mining import naive
from tests.mining.test_exactness import days, long_table  # noqa: F401
from tests.naive import random_collection, walks

AGAINST = ("all", "past", "own", "own past")


def assert_answers(index, members, values, apart, k, nth, start="start", times=None, masks=(), **options):
    """`masks` are those of `where` and `among`, and `times` has each member's first and last."""
    table = naive.all_pairs(members, values, apart, times, *masks, **options)
    options["exclusion"] = apart
    rows = naive.nearest_rows(members, table, k)
    assert naive.rows_in(index.self_join(k, **options).to_arrow(), start) == rows
    assert naive.rows_in(index.motifs(4, **options).to_arrow(), start) == naive.motifs(rows, 4, apart)
    rows = naive.nth_rows(members, table, nth, apart)
    for count in (2, 40):
        found = index.discords(count, nth=nth, **options)
        assert naive.rows_in(found.to_arrow(), start) == naive.discords(rows, count, apart)


def random_likeness(rng, channels):
    options = {"normalize": [True, False, "mean"][rng.integers(3)]}
    if len(channels) > 1 and rng.random() < 0.6:
        some = rng.permutation(channels)[: rng.integers(1, len(channels) + 1)].tolist()
        weights = [0.3, *rng.choice([0, 1e-6, 1, 7.5], len(some) - 1).tolist()]
        options["channels"] = some if rng.random() < 0.5 else dict(zip(some, weights, strict=True))
    if rng.random() < 0.3:
        options["skip_flat_neighbors"] = [True, 1.5][rng.integers(2)]
    if rng.random() < 0.2:
        options["skip_flat"] = True
    return options


def check_random_windows(build, seed, points=240, **options):
    rng = np.random.default_rng(seed)
    length = int(rng.choice([3, 8, 17, 33]))
    stride = int(rng.choice([1, 1, 1, 1, 3, 30]))
    channels = [f"c{at}" for at in range(rng.choice([1, 1, 2, 4]))]
    sizes = [points, *rng.integers(2, points, rng.integers(3))]
    signals = {
        name: np.column_stack([naive.random_signal(rng, size) for _ in channels])
        for name, size in zip(rng.permutation(9).tolist(), sizes, strict=False)
    }
    if rng.random() < 0.4:
        next(iter(signals.values()))[rng.integers(points, size=2)] = np.nan
    # Signals begin at different times and have different steps, which may be floats and below zero.
    clocks = {name: (rng.integers(-90, 40), rng.choice([1, 2, 3])) for name in signals}
    unit = [1, 0.25][rng.integers(2)]

    def time_of(name, point):
        return (clocks[name][0] + clocks[name][1] * point) * unit

    table = long_table(signals)
    table["time"] = list(map(time_of, table["id"], table["time"]))
    layout = {"channels": channels} if len(channels) > 1 else {"values": "c0"}
    index = build(
        table, id="id", time="time", window=[length, 12, "any", "any"][rng.integers(4)], stride=stride,
        normalize=bool(rng.integers(2)), shard_size=int(rng.choice([150, 10_000])), **layout,
    )  # fmt: skip
    members, values = naive.windows_of(signals, length, stride)
    times = [[time_of(name, start + point) for point in (0, length - 1)] for name, start in members]
    filters = {
        None: None,
        "id >= 4": np.array([member.id >= 4 for member in members]),
        "start >= 50": np.array([member.start >= 50 for member in members]),
    }
    where, among = (list(filters)[at] for at in rng.choice([0, 0, 0, 1, 2], 2))
    apart = int(rng.choice([length // 4, length // 2, 0, 40]))
    options |= random_likeness(rng, channels) | {"against": AGAINST[seed % 4], "length": length}
    k, nth = int(rng.choice([1, 3])), int(rng.choice([1, 2, 5]))
    masks = filters[where], filters[among]
    assert_answers(
        index, members, values, apart, k, nth, times=times, masks=masks, where=where, among=among, **options
    )


@pytest.mark.parametrize("seed", range(24))
def test_windows(build, small_steps, seed):
    check_random_windows(build, seed)


@pytest.mark.parametrize("seed", range(100, 104))
@pytest.mark.parametrize("option", [{"warp": 2}, {"scale": (0.7, 1.5), "shift": 2.0}])
def test_windows_under_warping_or_limits(build, small_steps, seed, option):
    check_random_windows(build, seed, points=90, **option)


@pytest.mark.parametrize("seed", range(8))
def test_whole_series(build, small_steps, seed):
    rng = np.random.default_rng(seed)
    channels = [f"c{at}" for at in range(rng.choice([1, 3]))]
    series = random_collection(rng, 60, 12 * len(channels)).reshape(60, -1, 12)
    series[rng.random(60) < 0.3] = rng.integers(2)
    columns = {name: list(series[:, at]) for at, name in enumerate(channels)}
    layout = {"channels": channels} if len(channels) > 1 else {}
    index = build(pd.DataFrame({"id": range(60), **columns}), shard_size=40, leaf_size=16, **layout)
    options = random_likeness(rng, channels) | [{}, {"warp": 2}, {"shift": 3.0}, {}][seed % 4]
    if seed % 2:
        options["skip_flat_neighbors"] = True
    assert_answers(index, list(map(naive.Member, range(60))), series, 0, 2, 3, **options)


@pytest.mark.parametrize(("against", "length"), [("past", 9), ("own", 45), ("own past", 16)])
def test_signals_in_day_partitions_after_append_and_delete(build, small_steps, days, against, length):  # noqa: F811
    folder, signals = days
    index = build(folder, window=16, max_gap=1, shard_size=100)
    added = np.random.default_rng(0).standard_normal(30).round()
    index.append(pd.DataFrame({"id": "pump", "time": range(240, 270), "value": added, "day": 12}))
    index.delete("id = copy")
    signals = {"fan": signals["fan"], "pump": np.append(signals["pump"], added)}
    members, values = naive.windows_of(signals, length)
    assert_answers(
        index, members, values, 4, 2, 3, "start_time", against=against, length=length, normalize=False
    )


def test_on_ray_from_s3(ray_cluster, s3, small_steps, days):  # noqa: F811
    folder, signals = days
    members, values = naive.windows_of(signals, 16)
    with distindex.build(folder, f"{s3}/i", window=16, max_gap=1, shard_size=300, engine="ray") as index:
        for against in ("past", "own past"):
            assert_answers(index, members, values, 4, 2, 3, "start_time", against=against, normalize="mean")
        assert index.self_join(length=[8, 16], against="own", output=f"{s3}/join").written > 1


@pytest.mark.parametrize(
    "name", ["format1/index-windows", "format2/index-continued", "release-0.2/indexes/days"]
)
def test_the_indexes_of_earlier_releases(tmp_path, name):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / name, tmp_path / "index")
    with distindex.open(folder, engine="local") as index:
        ids = index.signals()["id"].to_pylist()
        members, values = naive.windows_of(dict(zip(ids, index.get(ids), strict=True)), 6)
        options = {"against": "own past", "normalize": "mean"}
        rows = naive.nth_rows(members, naive.all_pairs(members, values, 1, **options), 2, 1)
        found = index.discords(length=6, nth=2, **options)
        assert found.distances.tolist() == [row[1] for row in naive.discords(rows, 10, 1)] != []


def test_without_times_the_past_goes_by_place_in_the_signal(build):
    signals = walks(3, 100)
    members, values = naive.windows_of(dict(enumerate(signals)), 10)
    assert_answers(build(signals, window="any"), members, values, 2, 1, 2, against="past", length=10)


def test_a_fault_that_came_twice_is_found_by_the_second_neighbour(build):
    signal = np.sin(np.arange(3000) * np.pi / 25) + np.random.default_rng(0).normal(0, 0.05, 3000)
    signal[1010:1020] = signal[2010:2020] = 3.0
    signal[500] += 1
    index = build(signal[None], window="any", normalize=False)
    first, second = (index.discords(1, length=50, nth=nth).to_pandas()["start"][0] for nth in (1, 2))
    assert 450 < first <= 500 and (960 < second < 1020 or 1960 < second < 2020)


def test_several_lengths_rank_by_distance_over_its_root(build, tmp_path):
    frame = pd.DataFrame({"time": pd.date_range("2026-03-01", periods=300, freq="h"), "v": walks(1, 300)[0]})
    index = build(frame.assign(id="pump", length=7), id="id", values="v", columns=["length"], window="any")
    for mine, sign in ((index.motifs, 1), (index.discords, -1)):
        each = [mine(30, length=one).to_pandas().assign(points=one) for one in (8, 9, 12)]
        true = pd.concat(each)
        true["score"] = sign * true["distance"] / np.sqrt(true["points"])
        true = true.sort_values("score", kind="stable")[:30]
        found = mine(30, length=["12h", 8, 9, 8])
        table = found.to_pandas()
        assert (
            table[["length", "start", "distance"]].values.tolist()
            == true[["points", "start", "distance"]].values.tolist()
        )
        assert table["rank"].tolist() == list(range(1, 31)) and set(table["length_data"]) == {7}
        assert np.isfinite(found.series()[0]).sum(axis=1).tolist() == table["length"].tolist()
        assert table["length"].nunique() > 1 and found.plot(most=12).axes
    joined = index.self_join(2, length=[12, 8])
    each = [index.self_join(2, length=[one]).to_pandas() for one in (8, 12)]
    assert joined.to_pandas().equals(pd.concat(each, ignore_index=True))
    assert len(joined.plot().axes[0].lines) == 2
    write = partial(index.self_join, 2, output=tmp_path / "join")
    assert (write(length=[8, 12]).written, write(length=[12, 8]).reused) == (2, 2)
    assert pd.read_parquet(tmp_path / "join").equals(joined.to_pandas())


@pytest.mark.parametrize(
    "option", [{"against": "own"}, {"skip_flat_neighbors": True}, {"normalize": False}, {"length": [8]}]
)
def test_a_folder_is_not_resumed_under_another_question(build, tmp_path, option):
    write = partial(build(walks(2, 60), window=8).self_join, output=tmp_path / "join")
    write()
    assert write(against="all", skip_flat_neighbors=False, normalize=True).reused == 1
    with pytest.raises(distindex.AlreadyExistsError, match=next(iter(option))):
        write(**option)


@pytest.fixture
def machine(build):
    """Three channels, of which y has a fault."""
    values = np.sin(np.arange(400)[:, None] / [3, 4, 6]) + np.random.default_rng(0).normal(0, 0.02, (400, 3))
    values[300:305, 1] += 2
    frame = pd.DataFrame(values, columns=list("xyz")).assign(time=range(400))
    return build(frame, channels=list("xyz"), time="time", window=16), values


@pytest.mark.parametrize("warp", [None, 2])
def test_contributions_add_up_and_name_the_faulty_channel(machine, warp):
    index, _ = machine
    options = {"channels": {"z": 2, "y": 0.5}, "normalize": False, "warp": warp, "length": [12, 16]}
    for mine in (index.self_join, index.motifs, index.discords):
        found = mine(2, where="start > 280", **options)
        parts = found.contributions().to_pandas()
        assert parts["channel"].tolist() == ["z", "y"] * len(found)
        sums = parts.assign(square=parts["distance"] ** 2).groupby("row").sum()
        np.testing.assert_allclose(sums["square"], found.distances**2)
        np.testing.assert_allclose(sums["share"], 1)
    assert parts["share"][1] > parts["share"][0]
    assert [axes.get_ylabel() for axes in found.plot(view="timeline").axes] == ["z", "y"]


def test_the_commands_take_the_question(machine, cli):
    index, values = machine
    flags = ["--against", "own past", "--length", "12,16", "--no-normalize", "--channels", "y=4,x=1"]
    flags += ["--flat-neighbor-range", 1.5, "--nth", 2, "--contributions", "--format", "json"]
    rows = json.loads(cli("discords", index.uri, *flags).stdout)
    options = {"normalize": False, "channels": {"y": 4, "x": 1}, "skip_flat_neighbors": 1.5}
    found = index.discords(against="own past", length=[12, 16], nth=2, **options)
    assert [row["distance"] for row in rows] == found.distances.tolist() != []
    for row in rows:
        windows = sliding_window_view(values[:, 1], row["length"])
        square = 4 * np.square(windows[row["start"]] - windows[row["other_start"]]).sum()
        assert row["share_y"] == pytest.approx(square / row["distance"] ** 2)


def test_against_own_neither_fetches_nor_meets_other_signals(build, tmp_path, monkeypatch):
    ids, times = np.indices((200, 120)).reshape(2, -1)
    frame = pd.DataFrame({"id": ids, "time": times, "value": walks(200, 120).ravel(), "day": times // 40})
    frame.to_parquet(tmp_path / "fleet", partition_cols=["day"])
    index = build(tmp_path / "fleet", window="any")
    fetched, met = [], []
    fetch, compare = candidates.fetch_excerpt, row_join.RowJoin._compare
    monkeypatch.setattr(
        candidates, "fetch_excerpt", lambda *given: fetched.append(fetch(*given)) or fetched[-1]
    )
    monkeypatch.setattr(
        row_join.RowJoin,
        "_compare",
        lambda *given: met.append(len(given[1]) * given[2].size) or compare(*given),
    )
    assert len(index.self_join(length=11, against="own", where="id = 7 or id = 150")) == 2 * 110
    assert sum(len(one.ids) for one in fetched) == 4 * 110
    assert sum(met) == 2 * 110**2


@pytest.mark.parametrize("window", [None, 8, "any"])
def test_a_filter_that_selects_no_subject_is_a_warning(build, caplog, tmp_path, window):
    index = build(walks(5, 40), window=window)
    for where in ("id > 9", "start > 35")[: 2 if window else 1]:
        for mine in (index.self_join, index.motifs, index.discords):
            caplog.clear()
            assert len(mine(where=where, length=8 if window else None)) == 0
            assert "the filter where" in caplog.text


def test_an_empty_answer_names_what_left_no_neighbour(build, caplog):
    assert len(build(walks(2, 40), window=8).discords(against="own past", nth=30)) == 0
    assert "fewer than 30 neighbours beyond the exclusion of 2 under against='own past'" in caplog.text


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        (None, {"against": "own"}, "only to an index of windows"),
        (8, {"against": "future"}, "against must be"),
        (8, {"nth": 0}, "nth must be"),
        (8, {"length": []}, "empty list"),
        (8, {"length": [8, 1]}, "length must be"),
        (8, {"skip_flat_neighbors": "yes"}, "skip_flat_neighbors must be"),
    ],
)
def test_bad_questions_are_refused_by_name(build, window, options, message):
    with pytest.raises(distindex.InputError, match=message):
        build(walks(5, 40), window=window).discords(**options)
