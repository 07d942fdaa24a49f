"""`Index.anomalies` scores as its slow twin does, finds labelled anomalies, and says what it cannot judge."""

import json
import pickle
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num

import distindex
from distindex import InputError, LimitError
from distindex.index.mining import anomalies as driver
from distindex.index.mining import anomaly_results, anomaly_series, anomaly_signals
from tests import naive
from tests.index.test_plots import close_figures  # noqa: F401
from tests.mining import naive_anomalies as twin
from tests.released.cases import FIXTURES
from tests.signals.lakes import ragged_readings, write

AGAINST = ("own", "own past", "all", "past")
START = np.datetime64("2026-03-01T00:00", "s")
STEP = np.timedelta64(5, "m")


@pytest.fixture
def small_tasks(monkeypatch):
    """A few hundred points then take many reads, tasks, stretches and blocks."""
    monkeypatch.setattr(driver, "WINDOW_POINTS", 50)
    monkeypatch.setattr(driver, "READ_VALUES", 300)
    monkeypatch.setattr(driver, "TASK_PAIRS", 30_000)
    monkeypatch.setattr(anomaly_signals, "BLOCK_POINTS", 300)


def readings(signals, dated=False):
    times = np.concatenate([np.arange(len(one)) for one in signals.values()])
    return pa.table(
        {
            "id": np.repeat(list(signals), [len(one) for one in signals.values()]),
            "time": START + times * STEP if dated else times,
            "value": np.concatenate(list(signals.values())),
        }
    )


def write_days(lake, table, points, days):
    for day in days:
        write(lake / f"day={day}/part.parquet", table.filter(table["time"].to_numpy() // points == day))
    return lake


def scores_of(found, id=None):
    table = found.scores()
    return (table if id is None else table.filter(pc.field("id") == id))["score"].to_numpy()


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def daily(seed, points=3000):
    return np.sin(np.arange(points) * 2 * np.pi / 288) + 0.1 * noise(seed, points)


def varied(seed):
    """Signals that are rough, quantised, stuck, idle, periodic, far from 0 and short."""
    rng = np.random.default_rng(seed)
    walk = rng.standard_normal(230).cumsum()
    walk[150:175] = walk[150]
    idle = np.zeros(180)
    idle[rng.integers(100, 170)] = 7
    return {
        "counts": rng.poisson(0.3, 200).astype(float),
        "far": 1e9 + rng.standard_normal(160),
        "idle": idle,
        "short": rng.standard_normal(rng.integers(3, 30)),
        "square": np.arange(170) // 3 % 2 + 0.5 * (np.arange(170) == 120),
        "walk": walk,
    }


def assert_as_twin(found, signals, length, against="own", normalize=False, times=None, breaks=None):
    """All the scores and, since k leaves none out, all the events."""
    wanted, neighbours = twin.point_scores(list(signals.values()), length, against, normalize, times, breaks)
    events, names = found.to_arrow(), list(signals)
    assert events["score"].to_pylist() == sorted(events["score"].to_pylist(), reverse=True)
    assert len(events)
    for signal, name in enumerate(names):
        scores = scores_of(found, name)
        np.testing.assert_allclose(scores, wanted[signal], rtol=1e-9, atol=1e-12)
        own = events.filter(pc.field("id") == name).to_pylist()
        peaks = sorted(twin.peaks(scores, length), key=lambda peak: -scores[peak])
        assert [row["score"] for row in own] == scores[peaks].tolist()
        for row, peak in zip(own, peaks, strict=True):
            start = row["start"] if times is None else list(times[signal]).index(row["start_time"])
            assert start <= peak < start + length
            distance, other = neighbours[signal][start]
            assert row["distance"] == pytest.approx(distance, rel=1e-12)
            place = row["other_start"] if times is None else row["other_start_time"]
            assert row["other_id"] == names[other.signal]
            assert place == (other.start if times is None else times[other.signal][other.start])


# Exactness


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("against", AGAINST)
@pytest.mark.parametrize(("seed", "normalize"), [(0, False), (1, "mean"), (2, True)])
def test_scores_and_events_are_the_twins(build, against, seed, normalize):
    signals = varied(seed)
    if normalize:  # their many ties would be broken by rounding
        signals = {name: signals[name] for name in ("idle", "short")} | {"walk": naive.walks(1, 250)[0]}
    index = build(readings(signals), window="any")
    found = index.anomalies(999, against=against, length=7 + seed, normalize=normalize)
    assert_as_twin(found, signals, 7 + seed, against, normalize)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("against", AGAINST)
def test_days_with_gaps_and_missing_values(build, tmp_path, engine, against):
    signals = {"a": noise(0, 240).cumsum(), "b": noise(1, 200)}
    signals["a"][[60, 63, 170]] = np.nan
    times = [np.arange(240) + 9 * (np.arange(240) >= 100), 30 + np.arange(200) + 5 * (np.arange(200) >= 70)]
    table = readings(signals).set_column(1, "time", [np.concatenate(times)])
    lake = write_days(tmp_path / "lake", table, 50, range(5))
    index = build(lake, window=12, stride=3, max_gap=2, time="time", engine=engine)
    found = index.anomalies(999, against=against, length=8)
    assert_as_twin(found, signals, 8, against, times=times, breaks=[[100], [70]])
    assert found.scores()["time"].to_pylist() == np.concatenate(times).tolist()
    assert {"id": "a", "remark": "gaps"} in found.remarks().select(["id", "remark"]).to_pylist()


@pytest.mark.parametrize("against", AGAINST)
def test_signals_without_times(build, against):
    signals = dict(enumerate(noise(0, 2, 150)))
    found = build(np.array(list(signals.values())), window=16).anomalies(999, against=against, length=8)
    assert_as_twin(found, signals, 8, against)
    assert found.scores()["time"].to_pylist() == 2 * list(range(150))
    assert "end_time" not in found.to_arrow().column_names


def test_later_days_change_no_whole_score(build, tmp_path, engine):
    signals = {name: values for name, values in varied(5).items() if name != "short"}
    table, lake = readings(signals), tmp_path / "lake"
    index = build(write_days(lake, table, 40, range(3)), window="any", time="time", engine=engine)
    before = index.anomalies(against="own past", length=8)
    write_days(lake, table, 40, range(3, 6))
    index.refresh()
    after = index.anomalies(999, against="own past", length=8)
    for name in signals:
        np.testing.assert_array_equal(scores_of(before, name)[:113], scores_of(after, name)[:113])
        assert np.isfinite(scores_of(before, name)[80:]).all()
    index.delete("id = 'far'")
    del signals["far"]
    times = [np.arange(len(one)) for one in signals.values()]
    assert_as_twin(index.anomalies(999, against="past", length=8), signals, 8, "past", times=times)


@pytest.mark.parametrize("seed", range(4))
def test_ragged_lakes_after_a_refresh(build, tmp_path, seed):
    table, lake = ragged_readings(np.random.default_rng(seed)), tmp_path / "lake"
    options = {"window": ["any", 5, 20][seed % 3], "time": "time", "max_gap": 3, "shard_size": 100}
    index = build(write_days(lake, table, 25, range(6)), **options)
    write_days(lake, table, 25, range(6, 12))
    index.refresh()
    own = [table.filter(pc.field("id") == id) for id in range(3)]
    signals = {id: one["value"].to_numpy() for id, one in enumerate(own)}
    times = [one["time"].to_numpy() for one in own]
    breaks = [np.flatnonzero(np.diff(one) > 3) + 1 for one in times]
    found = index.anomalies(999, against=AGAINST[seed], length=6)
    assert_as_twin(found, signals, 6, AGAINST[seed], times=times, breaks=breaks)


def test_appended_and_deleted_signals(build):
    signals = varied(6)
    index = build(readings({name: signals[name] for name in ("counts", "far")}), window=16)
    index.append(readings({"walk": signals["walk"]}))
    index.delete("id = 'far'")
    found = index.anomalies(999, against="all", length=8)
    assert_as_twin(found, {name: signals[name] for name in ("counts", "walk")}, 8, "all")
    assert len(found.scores()) == 430


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("against", AGAINST)
def test_a_filter_changes_no_score(build, tmp_path, against):
    lake = write_days(tmp_path / "lake", readings(varied(7)), 40, range(6))
    index = build(lake, window="any", time="time")
    whole = {
        (row["id"], row["time"]): row["score"]
        for row in index.anomalies(against=against, length=8).scores().to_pylist()
    }
    for where, times in [
        ("day = 3", range(120, 167)),
        ("start_time in (100, 140)", [*range(100, 108), *range(140, 148)]),
        ("end_time >= 225", range(218, 230)),
        ("start_time >= 227", range(227, 230)),  # no window starts there, but the last holds them
    ]:
        found = index.anomalies(where=f"id = 'walk' and {where}", against=against, length=8)
        assert found.scores().to_pydict() == {
            "id": ["walk"] * len(times),
            "time": list(times),
            "score": [whole["walk", time] for time in times],
        }
        assert found.to_arrow()["score"][0].as_py() == scores_of(found).max()
    starts = (
        index.anomalies(99, where="day = 3", against=against, length=8).to_arrow()["start_time"].to_numpy()
    )
    assert set(starts // 40) == {3}


def test_several_lengths_and_a_span(build):
    index = build(readings({"a": daily(0, 600)}, dated=True), window="any")
    short, long = (scores_of(index.anomalies(length=length)) for length in (12, 36))
    both = index.anomalies(99, length=["1h", 36])
    np.testing.assert_array_equal(scores_of(both), np.maximum(short, long))
    events = both.to_arrow()
    assert set(events["length"].to_pylist()) == {12, 36}
    spans = events["end_time"].to_numpy() - events["start_time"].to_numpy()
    np.testing.assert_array_equal(spans, (events["length"].to_numpy() - 1) * STEP)


def test_every_event_above_a_least_score(build):
    index = build(readings(varied(8)), window="any")
    scores = index.anomalies(999, length=8).to_arrow()["score"].to_numpy()
    found = driver.anomalies(index._session, None, length=8, least_score=0.8)
    assert 10 < len(found) < len(scores)
    assert found.to_arrow()["score"].to_pylist() == scores[scores >= 0.8].tolist()


@pytest.mark.parametrize("factor", [1e-140, 1e140])
def test_units_change_no_score(build, factor):
    values = daily(0, 400)
    found = build(readings({"a": values, "b": values * factor}), window="any").anomalies()
    np.testing.assert_allclose(scores_of(found, "a"), scores_of(found, "b"), rtol=1e-9)


@pytest.mark.parametrize("name", ["days", "gaps", "any-length"])
def test_a_released_index(tmp_path, name):
    with distindex.open(
        shutil.copytree(FIXTURES / "indexes" / name, tmp_path / name), engine="local"
    ) as index:
        found = index.anomalies(length=2)
        ids = index.signals()["id"].to_pylist()
        assert len(found)
        for id, values in zip(ids, index.get(ids), strict=True):
            times = found.scores().filter(pc.field("id") == id)["time"].to_numpy()
            breaks = np.flatnonzero(np.diff(times) > np.diff(times).min()) + 1 if name == "gaps" else ()
            (wanted,), _ = twin.point_scores([values.astype(float)], 2, breaks=[breaks])
            np.testing.assert_allclose(scores_of(found, id), wanted, rtol=1e-9)


def test_an_index_of_the_first_format(tmp_path):
    copy = shutil.copytree(FIXTURES.parent / "format1" / "index-windows", tmp_path / "index")
    with distindex.open(copy, engine="local") as index:
        ids = index.signals()["id"].to_pylist()
        wanted, _ = twin.point_scores([one.astype(float) for one in index.get(ids)], 4, "all")
        np.testing.assert_allclose(
            scores_of(index.anomalies(against="all", length=4)), np.concatenate(wanted)
        )


# Channels and whole series


def test_each_channel_is_judged_in_its_own_units(build, engine):
    volts, pascals = daily(0, 1500) / 1000, daily(1, 1500) * 1e6
    volts[900:930] += 0.002
    table = pa.table({"time": np.arange(1500), "volts": volts, "pascals": pascals, "spare": np.zeros(1500)})
    index = build(table, time="time", channels=["pascals", "spare", "volts"], window=32, engine=engine)
    found = index.anomalies(2)
    first = next(iter(found))
    assert (first["channel"], first["start"] < 915 < first["start"] + 128) == ("volts", True)
    alone = {name: scores_of(index.anomalies(channels=[name])) for name in ("pascals", "volts")}
    np.testing.assert_array_equal(alone["volts"], scores_of(build(volts[None], window="any").anomalies()))
    np.testing.assert_array_equal(scores_of(found), np.maximum(*alone.values()))
    weighted = index.anomalies(channels={"volts": 0.25, "pascals": 4, "spare": 0})
    np.testing.assert_array_equal(scores_of(weighted), np.maximum(alone["volts"] / 2, alone["pascals"] * 2))

    shares = found.contributions().slice(0, 3).to_pydict()
    wanted = np.array([alone["pascals"][alone["volts"].argmax()], 0, alone["volts"].max()])
    assert (shares["rank"], shares["channel"]) == ([1, 1, 1], ["pascals", "spare", "volts"])
    assert shares["score"] == wanted.tolist()
    np.testing.assert_allclose(shares["share"], wanted**2 / (wanted**2).sum())
    assert found.remarks().select(["channel", "remark"]).to_pylist() == [
        {"channel": "spare", "remark": "idle"}
    ]
    assert found.plot().axes[0].get_ylabel() == "volts"


@pytest.mark.parametrize("normalize", [None, "mean", True])
def test_whole_series_are_compared_with_each_other(build, engine, normalize):
    series = np.sin(np.arange(32) / 3) + 0.1 * noise(0, 120, 32)
    series[50:60] = 0
    series[77, 10:20] += 3
    index = build(series, engine=engine)
    found = index.anomalies(3, normalize=normalize)
    wanted = twin.series_scores(series, normalize or False)
    np.testing.assert_allclose(scores_of(found), wanted, rtol=1e-9)
    assert found.to_arrow()["id"].to_pylist() == np.argsort(-wanted)[:3].tolist()
    assert found.to_arrow().column_names == ["rank", "id", "score", "distance", "other_id"]
    assert found.plot().axes[0].get_title("left").startswith("1: id 77, score")


def test_whole_series_with_channels_and_a_filter(build, monkeypatch):
    series = noise(0, 100, 2, 16) * np.array([[1e6], [1]])
    series[42, 1] += 4
    index = build(series, channels=["pascals", "volts"])
    found = index.anomalies(1)
    wanted = np.maximum(*(twin.series_scores(series[:, channel]) for channel in (0, 1)))
    np.testing.assert_allclose(scores_of(found), wanted, rtol=1e-9)
    assert found.to_arrow()["id"].to_pylist() == [42]
    assert found.contributions()["share"][1].as_py() > 0.8
    monkeypatch.setattr(anomaly_series, "SAMPLE", 20)
    assert scores_of(index.anomalies(where="id >= 90")).tolist() == scores_of(index.anomalies())[90:].tolist()


# Quality


@pytest.mark.parametrize("against", ["own", "own past"])
def test_odd_signals_neither_crowd_the_list_nor_vanish(build, caplog, against):
    rng = np.random.default_rng(0)
    fault, stuck = daily(0, 6000), 50 + noise(1, 6000)
    fault[5500:5540] += 1
    stuck[2000:2600] = stuck[2000]
    signals = {
        "fault": fault,
        "stuck": stuck,
        "dead": np.zeros(6000),
        "stub": noise(2, 5),
        "young": noise(3, 200),
    }
    for number in range(4):
        signals[f"idle{number}"] = np.zeros(6000)
        signals[f"idle{number}"][2000 + 100 * number :][:3] = rng.uniform(0, 1e6, 3)
        signals[f"spiky{number}"] = noise(number, 6000) + (rng.random(6000) < 0.01) * rng.uniform(
            20, 100, 6000
        )
    found = build(readings(signals), window="any").anomalies(against=against)
    first, second, *_ = found
    assert (first["id"], first["start"] < 5520 < first["start"] + 128) == ("fault", True)
    assert first["score"] > 3 > second["score"]
    assert not any(row["id"].startswith(("idle", "dead")) for row in found)
    remarks = {(row["id"], row["remark"]) for row in found.remarks().to_pylist()}
    idle = {(name, "idle") for name in signals if name.startswith(("idle", "dead"))}
    assert remarks >= {("stuck", "stuck"), ("stub", "short"), *idle}
    assert "in 1 signal (stuck), the values are stuck" in caplog.text
    assert "in 5 signals (dead, idle0, idle1, idle2, idle3), the values hardly ever change" in caplog.text
    if against == "own":
        assert len(remarks) == 7
        assert "in 1 signal (stub), some points have no score" in caplog.text
        assert np.isfinite(scores_of(found, "young")).all()  # at a shorter length
    else:
        assert ("young", "short") in remarks


def test_an_idle_signal_that_wakes_is_found(build):
    values = np.zeros(3000)
    values[2800:] = 500
    (event,) = build(readings({"errors": values}), window="any").anomalies(1, against="own past")
    assert 2.5 < event["score"] <= 3


@pytest.mark.parametrize("against", ["own", "own past"])
def test_one_huge_glitch_hides_no_other_fault(build, against):
    values = daily(0, 6000)
    values[5500:5540] = 2
    (alone,) = build(readings({"a": values}), window="any").anomalies(1, against=against)
    values[4600] = -9999
    glitch, fault = build(readings({"a": values}), window="any").anomalies(2, against=against)
    assert glitch["start"] + 64 == 4600
    assert 5500 < fault["start"] + 64 < 5540
    assert fault["score"] > 0.9 * alone["score"]


def test_a_fault_that_came_twice_stands_out_from_other_signals(build):
    values = daily(0, 6000)
    values[2540:2580] += 2  # each across two of the blocks from which references are taken
    values[3950:3990] += 2
    first, second, third = build(readings({"a": values, "b": daily(1)}), window="any").anomalies(3)
    assert (first["id"], second["id"]) == ("a", "a")
    assert second["score"] > 3 * third["score"]


def test_quiet_signals_score_about_one(build):
    signals = {
        f"{kind}{seed}": make(seed)
        for seed in range(3)
        for kind, make in [("day", daily), ("hiss", lambda seed: noise(seed, 3000))]
    }
    scores = scores_of(build(readings(signals), window="any").anomalies())
    assert 0.8 < scores.min() < np.median(scores) < 1 < scores.max() < 1.25


def test_labelled_server_metrics(build, shared_data):
    table = pq.read_table(shared_data / "signals/nab_labelled.parquet").sort_by(
        [("id", "ascending"), ("time", "ascending")]
    )
    scores = build(table.drop_columns("anomaly"), window="any").anomalies().scores()
    assert scores["id"].to_pylist() == table["id"].to_pylist()
    assert scores["time"].equals(table["time"])
    ids, labels, scores = table["id"].to_numpy(), table["anomaly"].to_numpy(), scores["score"].to_numpy()
    assert np.mean([twin.average_precision(labels[ids == id], scores[ids == id]) for id in set(ids)]) >= 0.52


def test_the_ucr_anomalies_come_first(build, shared_data):
    files = sorted((shared_data / "ucr").glob("*_UCR_Anomaly_*.txt"))
    assert len(files) == 2
    for file in files:
        first, last = map(int, file.stem.split("_")[-2:])
        found = build(np.loadtxt(file)[None], window="any").anomalies()
        assert first <= scores_of(found).argmax() <= last
        assert first <= next(iter(found))["start"] + 64 <= last


# Showing, and refusing


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    fault = daily(0, 1500)
    fault[1000:1030] += 2
    table = readings({"<b>$pump$": fault, "fan": daily(1, 1500), "spare": np.zeros(1500)}, dated=True)
    table = table.append_column("score", [np.repeat([7, 8, 9], 1500)])
    path = tmp_path_factory.mktemp("plant") / "index"
    with distindex.build(table, path, values="value", columns=["score"], window=16, engine="local") as index:
        yield index, path


def test_the_table_and_its_views(plant):
    found = plant[0].anomalies(2)
    assert isinstance(found, distindex.Anomalies)
    assert found.to_arrow().column_names == [
        *("rank", "id", "start", "start_time", "end_time", "score", "length", "distance"),
        *("other_id", "other_start", "other_start_time", "score_data"),
    ]
    assert repr(found).startswith("Anomalies: 2 events; see remarks() on 1 signal\nrank")
    assert "&lt;b&gt;$pump$" in found._repr_html_()
    copy = pickle.loads(pickle.dumps(found))
    assert copy.to_arrow().equals(found.to_arrow())
    assert copy.scores().equals(found.scores())
    with pytest.raises(InputError, match="pickled"):
        copy.plot()


def test_the_plot_shows_the_event_its_score_and_its_neighbour(plant):
    index = plant[0]
    found = index.anomalies(2)
    event = next(iter(found))
    signal, pair, _, _, score, _ = found.plot().axes
    window, other = (
        index.get(event["id"], start=event[side], length=128) for side in ("start", "other_start")
    )
    assert r"<b>\$pump\$" in signal.get_title("left")
    np.testing.assert_array_equal(signal.lines[1].get_ydata(), window)
    assert signal.lines[1].get_xdata()[0] == date2num(event["start_time"])
    np.testing.assert_array_equal(score.lines[0].get_ydata(), scores_of(found, event["id"]))
    np.testing.assert_array_equal([line.get_ydata() for line in pair.lines], [other, window])
    figure, axes = pyplot.subplots()
    assert found.plot(ax=axes) is figure
    assert axes.get_title("left").startswith("1: ")


def test_signals_that_share_an_id_are_told_apart(build, tmp_path):
    for seed, site in enumerate(["lund", "oslo"]):
        write(tmp_path / f"lake/site={site}/part.parquet", readings({"pump": noise(seed, 100)}))
    scores = build(tmp_path / "lake", window="any", time="time").anomalies().scores()
    assert scores["site"].to_pylist() == ["lund"] * 100 + ["oslo"] * 100


def test_the_command(plant, cli, tmp_path):
    index, path = plant
    done = cli("anomalies", path, "-k", 2, "--format", "json", "--plot", tmp_path / "a.png")
    assert [row["score"] for row in json.loads(done.stdout)] == [row["score"] for row in index.anomalies(2)]
    assert "warning: in 1 signal (spare)" in done.stderr
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    flags = "--where", "id = fan", "--against", "own past", "--length", "2h", "--length", 12, "--remove-mean"
    cli("anomalies", path, *flags, "--show", "scores", "-o", tmp_path / "s.parquet")
    wanted = index.anomalies(where="id = fan", against="own past", length=[24, 12], normalize="mean")
    assert pq.read_table(tmp_path / "s.parquet")["score"].equals(wanted.scores()["score"])
    assert "idle" in cli("anomalies", path, "--show", "remarks").stdout
    assert "--show must be one of" in cli("anomalies", path, "--show", "all").stderr


def test_a_filter_that_passes_nothing_is_a_warning(plant, build, caplog):
    for index in (plant[0], build(noise(0, 20, 8))):
        caplog.clear()
        found = index.anomalies(where="id = 999")
        assert (len(found), len(found.scores()), len(found.remarks())) == (0, 0, 0)
        assert "the filter where matches no series" in caplog.text
        assert found.plot().axes[0].texts[0].get_text() == "no anomalies"
    assert plant[0].anomalies(where="id = 999").to_arrow().schema == plant[0].anomalies().to_arrow().schema


def test_exact_repeats_give_no_event_but_a_warning(build, caplog):
    for index in (build(readings({"a": np.arange(2000.0) % 7}), window="any"), build(np.ones((9, 4)))):
        caplog.clear()
        found = index.anomalies()
        assert (len(found), scores_of(found).max()) == (0, 0)
        assert "every subject that has a score repeats exactly" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"against": "self"}, "against must be one of"),
        ({"length": 1}, "length must be a whole number of at least 2"),
        ({"length": []}, "length is an empty list"),
        ({"normalize": "z"}, "normalize must be"),
        ({"channels": ["x"]}, "this index has no channels"),
    ],
)
def test_bad_options_are_named(plant, options, message):
    with pytest.raises(InputError, match=message):
        plant[0].anomalies(**options)


def test_what_whole_series_cannot_do(build):
    index = build(noise(0, 20, 8))
    with pytest.raises(InputError, match="whole series, which have no past"):
        index.anomalies(against="own past")
    with pytest.raises(InputError, match="length applies only to an index of windows"):
        index.anomalies(length=4)
    with pytest.raises(InputError, match="no channels"):
        index.anomalies().contributions()
    with pytest.raises(InputError, match="has only 5; to look for anomalies inside a series"):
        build(noise(0, 5, 8)).anomalies()


def test_limits(plant, monkeypatch):
    events = plant[0].anomalies().to_arrow()
    for module in (driver, anomaly_results):
        monkeypatch.setattr(module, "MAX_RESULT_ROWS", 2000)
    found = plant[0].anomalies()
    assert found.to_arrow().equals(events)
    with pytest.raises(LimitError, match="4,500 points"):
        found.scores()
    with pytest.raises(LimitError, match="use 'own' or 'own past'"):
        plant[0].anomalies(against="all")
