"""What an open index takes and says: spans, times as starts, its settings, and why it found nothing."""

import inspect
import json
import re
import resource
import signal
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import distindex
from distindex import InputError, UnknownIdError

TIMES = pd.date_range("2026-01-01 00:04", periods=600, freq="5min")
VALUES = np.random.default_rng(0).standard_normal(600).cumsum()
FRAME = pd.DataFrame({"id": "a", "time": TIMES, "value": VALUES})


@pytest.fixture
def lake(tmp_path):
    FRAME.assign(day=TIMES.day).to_parquet(tmp_path / "lake", partition_cols=["day"])
    return tmp_path / "lake"


@pytest.mark.parametrize(
    "options",
    [{"window": 12}, {"window": "1h"}, {"window": "any"}, {"window": 12, "resample": "5min"}],
    ids=str,
)
def test_a_span_is_its_number_of_points(build, lake, options):
    index = build(lake, **options)
    query = VALUES[100:124]
    calls = [
        lambda length, exclusion, warp: index.knn(query, 5, exclusion=exclusion, warp=warp),
        lambda length, exclusion, warp: index.within(query, 3, exclusion=exclusion, warp=warp),
        lambda length, exclusion, warp: index.histogram(query, [0, 2, 4], method="exact", warp=warp),
        lambda length, exclusion, warp: index.similar(
            "a", start=TIMES[9], length=length, exclusion=exclusion
        ),
        lambda length, exclusion, warp: index.discords(3, length=length, exclusion=exclusion),
        lambda length, exclusion, warp: index.self_join(length=length, exclusion=exclusion),
    ]
    for call in calls:
        assert (
            call("2h", timedelta(hours=3), np.timedelta64(10, "m")).to_arrow() == call(24, 36, 2).to_arrow()
        )
    assert index.knn(query, exclusion="0s").to_arrow() == index.knn(query, exclusion=0).to_arrow()
    np.testing.assert_array_equal(index.get("a", start=TIMES[280], length="1d"), VALUES[280:568])


def test_batches_and_commands_take_spans(tmp_path, lake, engine, cli):
    uri = tmp_path / "index"
    np.save(tmp_path / "queries.npy", VALUES[:48].reshape(2, 24))
    with distindex.build(lake, uri, window=12, engine=engine) as index:
        motifs = index.motifs(2, length="2h", exclusion="3h").distances
        assert motifs.tolist() == index.motifs(2, length=24, exclusion=36).distances.tolist()
    for spelled, written in (({"exclusion": "3h", "warp": "10min"}, 1), ({"exclusion": 36, "warp": 2}, 0)):
        done = distindex.batch_knn(uri, tmp_path / "queries.npy", tmp_path / "out", engine=engine, **spelled)
        assert done.written == written
    window = ("--start", TIMES[9], "--warp")
    for command in (
        ("motifs", uri, "--warp"),
        ("similar", uri, "a", *window),
        ("knn", uri, "--id", "a", *window),
    ):
        spans = cli(*command, "0s", "--length", "2h", "--exclusion", "3h")
        assert (spans.exit_code, spans.stdout) == (
            0,
            cli(*command, 0, "--length", 24, "--exclusion", 36).stdout,
        )


SECONDS = np.arange(600) / 360
HERTZ = TIMES[0] + pd.to_timedelta(SECONDS, unit="s")


@pytest.mark.parametrize(
    ("times", "span", "points"),
    [
        (HERTZ, "500ms", 180),
        (TIMES + pd.to_timedelta(np.random.default_rng(0).uniform(-2, 2, 600), unit="s"), "1d", 288),
        (HERTZ.round("ms"), "1s", 360),
        (SECONDS.astype(np.float32), "0.5", 180),
        (pd.date_range("2026-03-20", periods=600, freq="D", tz="Europe/London"), "2w", 14),
        (pd.date_range("2026-03-20", periods=700, freq="h").delete(range(10, 210, 2)), "1d", 24),
    ],
)
def test_rounded_times_and_absent_readings_leave_one_step(build, times, span, points):
    assert len(build(FRAME.assign(time=times), window=8).get("a", start=0, length=span)) == points


IRREGULAR = TIMES[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 600, 600).cumsum(), unit="s")


@pytest.mark.parametrize(
    ("frame", "span", "message"),
    [
        (FRAME, "7min", "not a whole number of the times' step"),
        (FRAME, "soon", "length must be a whole number of points or a span"),
        (FRAME, timedelta(hours=-1), "must not be negative"),
        (FRAME, "1mo", "no fixed length"),
        (pd.concat([FRAME, FRAME[::12].assign(id="b")]), "6h", "one step, but 'a' has .* and 'b' has"),
        (FRAME.assign(time=IRREGULAR), "6h", "the times of 'a' are irregular"),
        (FRAME.assign(time=range(600)), "6h", "plain numbers"),
        (pd.DataFrame({"id": ["a"], "values": [VALUES]}), "6h", "has no times"),
    ],
)
def test_a_span_with_no_number_of_points_is_refused(build, frame, span, message):
    with pytest.raises(InputError, match=message):
        build(frame, window=8).discords(length=span)


def test_whole_series_warp_by_a_span_if_they_are_on_a_grid(build):
    frame = pd.DataFrame({"id": np.repeat(range(25), 24), "time": np.tile(TIMES[:24], 25), "value": VALUES})
    index = build(frame, resample="5min")
    assert index.similar(3, warp="15min").to_arrow() == index.similar(3, warp=3).to_arrow()
    with pytest.raises(InputError, match="only with resample"):
        build(frame).similar(3, warp="15min")


def test_a_time_inside_a_cell_names_it(build, lake):
    index = build(lake, window=12, resample="5min")
    for point in (0, 287, 288, 599):
        cell = TIMES[point].floor("5min")
        for time in (cell, TIMES[point], f"{cell + pd.Timedelta('299.999999999s')}"):
            assert index.get("a", start=time, length=1).tolist() == [VALUES[point]]
    assert (
        index.similar("a", start=TIMES[9]).to_arrow()
        == index.similar("a", start="2026-01-01 00:45").to_arrow()
    )
    for time, nearest in (
        ("2025-12-31 23:59:59", "2026-01-01 00:00"),
        ("2026-01-03 02:00", "2026-01-03 01:55"),
    ):
        with pytest.raises(UnknownIdError, match=f"nearest reading is at '{nearest}"):
            index.get("a", start=time, length=1)
    tenths = build(FRAME.assign(time=np.arange(600) / 10), window=12, resample=0.1)
    assert [tenths.get("a", start=time)[0] for time in (0.3, 0.39, "0.7")] == VALUES[[3, 3, 7]].tolist()


def test_a_local_day_is_a_cell_of_23_or_25_hours(build):
    times = pd.date_range("2026-03-01", "2026-11-01", freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"id": "a", "time": times, "value": times.day_of_year.astype(float)})
    index = build(frame, window="3d", resample="1d", timezone="Europe/Berlin", max_gap="1d")
    for time in ("2026-03-29 23:59", "2026-03-30 00:00", "2026-10-25 23:30", "2026-10-26 00:10"):
        day = pd.Timestamp(time).day_of_year
        assert index.get("a", start=time, length="2d").tolist() == [day, day + 1]
    for time in ("0001-01-02", "9999-12-30"):
        with pytest.raises(UnknownIdError):
            index.get("a", start=time)
    assert index.signals().select(["step", "gaps"]).to_pylist() == [{"step": timedelta(days=1), "gaps": 0}]


@pytest.mark.parametrize(
    ("times", "between"),
    [
        (TIMES, "2026-01-02 00:01"),
        (TIMES.tz_localize("Asia/Tokyo"), "2026-01-02 00:01"),
        (TIMES - TIMES[0], "1437min"),
        (np.arange(600) * 10, 2875.0),
        (np.arange(600) / 3, 95.8),
    ],
)
def test_a_time_between_readings_names_the_nearest(tmp_path, build, times, between):
    FRAME.assign(time=times, day=TIMES.day).to_parquet(tmp_path / "lake", partition_cols=["day"])
    index = build(tmp_path / "lake", window=12)
    with pytest.raises(UnknownIdError, match="nearest readings are at") as caught:
        index.similar("a", start=between)
    advised = [time.strip("'") for time in str(caught.value).partition(" are at ")[2].split(" and ")]
    assert [index.get("a", start=time)[0] for time in advised] == VALUES[287:289].tolist()
    with pytest.raises(UnknownIdError, match=r"no series has the id 'b'$"):
        index.get("b", start=between)


@pytest.mark.parametrize("start", [{"start": TIMES[590]}, {"start": 14, "where": "day = 3"}], ids=str)
def test_reading_past_the_end_says_how_many_points_follow(build, lake, start):
    index = build(lake, window=12)
    with pytest.raises(InputError, match=r"has 600 points.*only 10 points follow.*give length=10"):
        index.get("a", **start)
    np.testing.assert_array_equal(index.get("a", **start, length=10), VALUES[590:])


HOLED = FRAME.assign(value=np.where(np.arange(600) % 10, VALUES, np.nan))


@pytest.mark.parametrize("window", ["any", 5])
@pytest.mark.parametrize(
    ("frame", "length", "where", "cause"),
    [
        (HOLED, 12, None, "every window of 12 points has a missing value"),
        (FRAME[HOLED["value"].notna()], 12, None, "a gap longer than max_gap"),
        (FRAME, 601, None, "shorter than the 601 points that were asked for; the longest has 600"),
        (FRAME, 30, "day = 3", "passes the filter where is shorter .* the longest has 24"),
        (FRAME, 5, "start_time >= '2026-01-03 01:45'", "the longest has 3"),
        (FRAME, 5, "id = b", "the filter where matches no series"),
        (FRAME, 12, "start_time > '2027-01-01'", "the filter where matches no series"),
    ],
)
def test_an_empty_search_names_its_cause(tmp_path, build, caplog, window, frame, length, where, cause):
    frame.assign(day=frame["time"].dt.day).to_parquet(tmp_path / "lake", partition_cols=["day"])
    index = build(tmp_path / "lake", window=window, max_gap="5min")
    query = np.arange(float(length))
    searches = [
        lambda: len(index.knn(query, where=where)),
        lambda: len(index.within(query, 99, where=where)),
        lambda: len(list(index.within_batches(query, 99, where=where))),
        lambda: index.count(query, 99, where=where).upper,
        lambda: index.histogram(query, where=where).total,
        *(
            lambda mine=mine: len(mine(length=length, where=where))
            for mine in (index.motifs, index.discords, index.self_join)
        ),
    ]
    for search in searches:
        caplog.clear()
        assert search() == 0
        (message,) = caplog.messages
        assert re.search(cause, message)


def test_a_stored_window_with_a_missing_value_is_named(build):
    with pytest.raises(InputError, match="'a' that starts at 7 has nan at position 3"):
        build(HOLED, window=5).similar("a", start=7)


def test_other_causes_of_an_empty_search(tmp_path, engine, caplog):
    def said(found):
        assert not len(found)
        text = caplog.text
        caplog.clear()
        return text

    with distindex.build(
        FRAME[:14].assign(site="x"),
        tmp_path / "a",
        values="value",
        columns=["site"],
        window=12,
        engine=engine,
    ) as index:
        caplog.clear()
        assert not said(index.within(np.arange(12.0) % 2, 0.01, where="start > 0"))
        assert not said(index.within(np.arange(9.0) % 2, 0.01))
        assert not said(index.knn(np.empty((0, 99))))
        assert "within the exclusion of 3" in said(index.similar("a", start=0))
        assert "filter where matches no" in said(index.similar("a", start=0, where="site = y"))
        assert "filter among matches no" in said(index.discords(among="site = y"))
        assert "no neighbour beyond the exclusion of 3" in said(index.motifs())
        assert "skip_flat" in said(index.discords(exclusion=0, skip_flat=1e9))
    with distindex.build(VALUES.reshape(-1, 12), tmp_path / "b", engine=engine) as whole:
        assert "filter where matches no" in said(whole.knn(VALUES[:12], where="id > 3 and id < 4"))
        whole.delete("id >= 0")
        assert "deleted" in said(whole.knn(VALUES[:12]))


def test_info_has_every_setting_as_build_takes_it(tmp_path, build, lake, cli):
    options = {
        "resample": "5min",
        "fill": "linear",
        "max_gap": "90min",
        "duplicates": "mean",
        "leaf_size": 50,
    }
    index = build(lake, window=12, **options)
    info = index.info()
    assert {name: info[name] for name in options} == options
    of_the_run = {
        "data",
        "mode",
        "storage_options",
        "engine",
        "progress",
        "cache_dir",
        "cache_size",
        "memory",
        "idle_timeout",
    }
    assert inspect.signature(distindex.build).parameters.keys() - of_the_run - info.keys() == {"channels"}
    assert json.loads(cli("info", index.uri, "--format", "json").stdout) == info
    assert re.search(r"max_gap +90min", cli("info", index.uri).stdout)
    wide = pd.DataFrame(VALUES.reshape(6, 100)).add_prefix("t")
    assert build(wide).info()["values"] == build(wide, values="t0:t99").info()["values"] == "t0:t99"


def test_an_unknown_value_is_refused_even_where_it_would_change_nothing(tmp_path, build, cli):
    index = build(FRAME, window="any")
    query = VALUES[:12]
    calls = {
        "exact": lambda: index.count(query, 1, exact="no"),
        "dry_run": lambda: index.vacuum(dry_run="false"),
        "with_ids": lambda: index.read_queries(query, with_ids="no"),
        "max_leaves": lambda: index.knn(query, max_leaves="all"),
        "skip_flat": lambda: index.motifs(length=12, skip_flat="true"),
        "progress": lambda: distindex.open(index.uri, progress="off"),
    }
    for name, call in calls.items():
        with pytest.raises(InputError, match=f"{name} must be"):
            call()
    for command, option in (("motifs", "units"), ("discords", "view"), ("self-join", "mode")):
        done = cli(command, index.uri, "--length", 12, f"--{option}", "odd")
        assert (done.exit_code, done.stdout, f"{option} must be" in done.stderr) == (1, "", True)


def test_advice_names_the_option_of_the_call_that_was_made(build):
    series = VALUES.reshape(-1, 12)
    index = build(pd.DataFrame({"id": np.arange(50) // 2, "lot": np.arange(50) % 2, "values": list(series)}))
    with pytest.raises(
        distindex.AmbiguousIdError, match=r"id_where=\[\('lot', '=', (.)\)\], or --id-where"
    ) as caught:
        index.similar(3)
    assert len(index.similar(3, id_where=str(caught.value).split('"')[-2])) == 10
    with pytest.raises(InputError, match=r'layout="columns".*read_queries'):
        index.knn(series[:3].T)
    assert index.knn(index.read_queries(series[:3].T, layout="columns"), 1).ids == [0, 0, 1]


def test_a_full_disk_is_a_store_error_from_every_writer(tmp_path, build, cli):
    index = build(FRAME, window=12)
    query = VALUES[:12]
    np.save(tmp_path / "queries.npy", query[None])
    out = tmp_path / "out"
    writers = [
        lambda: index.write_within(query, 99, out / "matches.parquet"),
        lambda: index.self_join(output=out / "join"),
        lambda: distindex.batch_knn(index.uri, tmp_path / "queries.npy", out / "batch", k=99, engine="local"),
    ]
    knn = ("knn", index.uri, tmp_path / "queries.npy", "-k", 99)
    (
        index.within(query, 99),
        index.self_join(),
        cli(*knn, "--plot", tmp_path / "a.png"),
    )  # these may fill caches
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        for write in writers:
            with pytest.raises(distindex.StoreError, match=f"cannot write .*{out}"):
                write()
        commands = [
            cli(*knn, flag, out / name) for flag, name in (("--plot", "a.png"), ("--output", "a.csv"))
        ]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert all(done.exit_code == 1 and f"cannot write {out}" in done.stderr for done in commands)
    assert not (out / "matches.parquet").exists()
