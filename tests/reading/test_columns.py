"""Text, flags, counters and clocks beside the readings."""

import logging

import numpy as np
import pandas as pd
import polars as pl
import pytest

import distindex
from distindex import InputError
from distindex.tables.inference import profile
from tests.reading.readings import advised, hourly, signals_of, walk

FLEET = pd.concat(
    [
        hourly(30).assign(id=name, value=walk(30, at), site=site)
        for at, (name, site) in enumerate(("ax", "by", "cx"))
    ],
    ignore_index=True,
)
SIGNALS = {name: rows["value"].tolist() for name, rows in FLEET.groupby("id")}


def test_constant_text_is_kept_without_a_warning(build, caplog):
    index = build(FLEET.assign(comment=None), window=8)
    assert signals_of(index) == SIGNALS
    assert not caplog.text
    assert set(index.knn(walk(8), k=30, where="site = x").ids) == {"a", "c"}
    assert set(distindex.build(pl.from_pandas(FLEET)).knn(walk(30), k=3, where="site = y").ids) == {"b"}


def test_naming_the_values_keeps_the_columns_of_the_release(build):
    assert list(build(FLEET, values="value").info()["columns"]) == ["id"]


@pytest.mark.parametrize(
    "cells", [["ok"] * 90, ["ok", "bad"] * 45, [True] * 90, FLEET["time"].dt.strftime("%a")]
)
def test_other_text_is_ignored_and_named(build, caplog, cells):
    index = build(FLEET.assign(status=cells))
    assert signals_of(index) == SIGNALS
    assert list(index.info()["columns"]) == ["id", "site"]
    assert "ignored: 'status'" in caplog.text


def test_text_that_changes_only_after_the_sample_is_ignored(build, caplog, monkeypatch):
    monkeypatch.setattr(profile, "_DEEP_ROWS", 40)
    index = build(FLEET.assign(firmware=["old"] * 80 + ["new"] * 10))
    assert signals_of(index) == SIGNALS
    assert list(index.info()["columns"]) == ["id", "site"]
    assert "'firmware' may change" in caplog.text


@pytest.mark.parametrize(("name", "is_guess"), [("sensor", False), ("Device ID", False), ("tag", True)])
def test_text_that_tells_series_apart_is_their_id(build, caplog, name, is_guess):
    frame = FLEET.rename(columns={"id": name}).sample(frac=1, random_state=0).reset_index(drop=True)
    index = build(frame.drop(columns="site") if is_guess else frame)
    assert signals_of(index) == SIGNALS
    assert bool(caplog.text) == is_guess


def test_two_columns_may_make_the_id(build):
    frame = FLEET.assign(id=FLEET["id"].replace("b", "a")).rename(columns={"id": "metric", "site": "host"})
    assert signals_of(build(frame)) == {"a/x": SIGNALS["a"], "a/y": SIGNALS["b"], "c/x": SIGNALS["c"]}


def test_patients_in_one_table_are_not_run_together(build):
    frame = hourly(60).assign(patient=np.repeat(["p", "q"], 30))
    assert list(signals_of(build(frame))) == ["p", "q"]


def test_a_reading_sent_twice_makes_no_id_of_a_label(build):
    frame = hourly(200).assign(shift=["day", "night"] * 100)
    frame.loc[1, "time"] = frame["time"][0]
    with pytest.raises(InputError, match="repeated"):
        build(frame)
    assert build(frame, duplicates="last").info()["series"] == 1


def test_readings_with_a_stray_word_are_not_passed_over(build):
    frame = hourly(50).assign(heat=["Bad", *map(str, walk(49))])
    for options in ({}, {"channels": True}, {"layout": "columns"}, {"layout": "long"}):
        with pytest.raises(InputError, match=r"'heat'.*'Bad'"):
            build(frame.rename(columns={"value": "flow"}), **options)
    frame["heat"] = pd.to_numeric(frame["heat"], errors="coerce")
    assert build(frame, channels=True).channels == ("value", "heat")
    assert build(frame.assign(zip="0150"), channels=True).channels == ("value", "heat")


@pytest.mark.parametrize(
    ("name", "cells", "is_compared"),
    [
        ("anomaly", np.repeat([0.0, 1.0], 20), False),
        ("#", np.arange(1, 41), False),
        ("RecNo", np.arange(40) + 7000.0, False),
        ("logged", 1.77e9 + 3600 * np.arange(40), False),
        ("uptime", 3600.5 * np.arange(40), False),
        ("valve", np.repeat([0.0, 1.0], 20), True),
        ("packet", np.arange(40.0) % 16, True),
        ("hours_on", np.arange(40) / 4, True),
        ("ramp", np.arange(40.0), True),
    ],
)
def test_bookkeeping_is_never_compared_silently(build, caplog, name, cells, is_compared):
    frame = hourly(40).assign(heat=walk(40, 1), **{name: cells})
    index = build(frame, channels=True)
    assert index.channels == ("value", "heat", name)[: 2 + is_compared]
    assert f"{name!r}: " in caplog.text
    assert index.knn(frame[5:15], k=1).distances[0] < 1e-6
    assert build(frame, channels=["value", "heat", name]).channels[2] == name
    assert not caplog.text


def test_a_meter_that_only_rises_is_a_channel(build, caplog):
    frame = hourly(40).assign(wh=2e9 + abs(walk(40, 1)).cumsum(), runtime=2000 + walk(40, 2))
    assert build(frame, channels=True).channels == ("value", "wh", "runtime")
    assert not caplog.text


def test_a_counter_among_the_columns_is_named(build, caplog):
    build(hourly(40).rename(columns={"value": "flow"}).assign(heat=walk(40, 1), RecNo=np.arange(40)))
    assert "'RecNo': read as series" in caplog.text


@pytest.mark.parametrize("options", [{}, {"channels": True}])
def test_the_advice_for_a_new_sensor_indexes_it(build, caplog, tmp_path, options):
    frame = hourly(60).assign(pump=walk(60, 1), fan=walk(60, 2)).rename(columns={"value": "flow"})
    frame[:30].drop(columns="fan").to_csv(tmp_path / "a.csv", index=False)
    index = build(tmp_path, window=8, **options, join_files=bool(options) or None)
    frame[30:].to_csv(tmp_path / "b.csv", index=False)
    index.refresh()
    index.rebuild(**advised(caplog.text, "channels" if options else "values"))
    assert "fan" in (index.channels or signals_of(index))


@pytest.mark.parametrize(
    "options",
    [
        *({"normalize": word} for word in ("none", "median", "false", 2)),
        {"join_files": "no"},
        {"aggregate": "median", "resample": "1h"},
        {"aggregate": "last"},
        {"timezone": "Mars/Olympus"},
        {"duplicates": {"mean": "value"}},
        {"duplicates": {"last": "site"}},
        {"duplicates": ["last"]},
        {"stride": "often"},
    ],
)
def test_an_unknown_value_is_an_error(build, options):
    for call in (build, lambda *given, **named: distindex.preview(*given, window="any", **named)):
        with pytest.raises(InputError, match=next(iter(options))):
            call(FLEET, **options)


def test_a_preview_tells_what_a_build_logs(caplog, tmp_path):
    FLEET.assign(**{"<b>\x1b": ["ok", "bad"] * 45}).to_parquet(tmp_path / "a.parquet")
    seen = distindex.preview(tmp_path, window="6h", uri=tmp_path / "index")
    assert [path.name for path in tmp_path.iterdir()] == ["a.parquet"]
    assert not caplog.text
    assert (seen.layout, seen.step, seen.series) == ("long", "1h", 3)
    assert list(seen.roles.values()) == ["time", "values", "id", "kept", "ignored"]
    assert seen.to_arrow()["role"].to_pylist() == list(seen.roles.values())
    assert len(seen.guesses) == 1
    assert "\x1b" not in repr(seen) + seen._repr_html_()
    assert "&lt;b&gt;" in seen._repr_html_()
    distindex.build(tmp_path, window="6h")
    [record] = caplog.records
    assert record.levelno == logging.WARNING
    assert record.getMessage().splitlines()[:3] == [
        f"read {seen.summary}",
        r"  time: 'time'; values: 'value'; id: 'id'; kept: 'site'; ignored: '<b>\x1b'",
        "  the step is 1h",
    ]
    assert seen.summary == "90 rows in 1 file, in the long layout: 3 signals, in windows of 6 points"


def test_a_plain_reading_is_no_warning(caplog):
    caplog.set_level(logging.INFO, "distindex.index.ingest")
    distindex.build(np.eye(50))
    [record] = caplog.records
    assert record.levelno == logging.INFO
    assert "50 series of 50 points" in record.getMessage()
    wide = pd.DataFrame(np.eye(500)).add_prefix("t")
    assert len(repr(distindex.preview(wide)).splitlines()) == 5
