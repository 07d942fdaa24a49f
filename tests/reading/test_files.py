"""Which files and partitions make one signal, where no column is the id."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

import distindex
from distindex import InputError
from distindex.tables import open_dataset
from distindex.tables.names import path_stem
from tests.reading.readings import advised, hourly, only_signal, signals_of

FRAME = hourly(96)
VALUES = FRAME["value"].tolist()
DAYS = [FRAME[at : at + 24] for at in range(0, 96, 24)]
DEALT = [FRAME[at::4] for at in range(4)]


def write(root, pattern, frames):
    for number, frame in enumerate(frames, 8):
        path = root / pattern.format(n=number, day=frame["time"].iloc[0], letter="dcba"[number - 8])
        path.parent.mkdir(parents=True, exist_ok=True)
        frame.to_parquet(path, index=False)
    return root


@pytest.mark.parametrize(
    ("pattern", "frames", "name", "is_guess"),
    [
        ("{day:%Y-%m-%d}.parquet", DAYS, "value", False),
        ("{day:%Y/%m/%d}.parquet", DAYS, "value", False),
        ("pump_{day:%Y%m%d}.parquet", DAYS, "pump", False),
        ("part-{n:05}-c000.snappy.parquet", DEALT, "value", False),
        ("data_{n}.parquet", DAYS, "value", False),
        ("export ({n}).parquet", DAYS, "value", True),
        ("{letter}.parquet", DAYS, "value", True),
    ],
)
def test_the_pieces_of_a_table_are_joined(build, caplog, tmp_path, pattern, frames, name, is_guess):
    index = build(write(tmp_path, pattern, frames), window=12)
    assert signals_of(index) == {name: VALUES}
    assert bool(caplog.text) == is_guess
    assert index.knn(VALUES[42:54], k=1).to_arrow()["start"].to_pylist() == [42]
    assert distindex.preview(tmp_path, window=12).series == 1
    index.rebuild(join_files=False)
    assert index.info()["series"] == 4


@pytest.mark.parametrize(
    ("pattern", "frames", "is_guess"),
    [
        ("{letter}.parquet", [FRAME] * 4, False),
        ("part-{n}.parquet", [FRAME] * 4, False),
        ("{n}.parquet", DEALT, False),
        ("patient{n}.parquet", DAYS, True),
        ("{n}.parquet", [day[:3] for day in DAYS], True),
    ],
)
def test_the_files_of_several_things_stay_apart(build, caplog, tmp_path, pattern, frames, is_guess):
    assert build(write(tmp_path, pattern, frames)).info()["series"] == 4
    assert bool(caplog.text) == is_guess
    if is_guess:
        assert build(tmp_path, **advised(caplog.text, "join_files")).info()["series"] == 1


@pytest.mark.parametrize(
    "pattern", ["NAME_{day:%F}.parquet", "NAME/{day:%F}.parquet", "NAME/part-{n}.parquet"]
)
def test_each_sensors_files_are_joined(build, tmp_path, pattern):
    write(tmp_path, pattern.replace("NAME", "pump"), DAYS)
    write(tmp_path, pattern.replace("NAME", "fan"), DAYS[:2])
    index = build(tmp_path)
    assert signals_of(index) == {"fan": VALUES[:48], "pump": VALUES}
    write(tmp_path, pattern.replace("NAME", "mill"), DAYS[1:])
    index.refresh()
    assert signals_of(index)["mill"] == VALUES[24:]


def test_exports_that_share_a_reading_are_joined_on_advice(build, caplog, tmp_path):
    write(tmp_path, "{day:%F}.parquet", [FRAME[at : at + 25] for at in range(0, 96, 24)])
    build(tmp_path)
    options = advised(caplog.text, "join_files") | advised(caplog.text, "duplicates")
    assert only_signal(build(tmp_path, **options)) == VALUES
    with pytest.raises(InputError, match="join_files=False"):
        build(tmp_path, join_files=True)


@pytest.mark.parametrize("pattern", ["{day:%F}.parquet", "{letter}.parquet"])
def test_a_folder_may_begin_with_one_file(build, caplog, tmp_path, pattern):
    index = build(write(tmp_path, pattern, DAYS[:1]))
    write(tmp_path, pattern, DAYS[:3])
    index.refresh()
    if "letter" in pattern:
        index.rebuild(**advised(caplog.text, "join_files"))
    assert only_signal(index) == VALUES[:72]
    index.append(DAYS[3].reset_index(drop=True))
    assert only_signal(index) == VALUES


def test_a_delta_table_is_one_signal_however_it_is_cut(build, tmp_path):
    write_deltalake(tmp_path, DEALT[0].reset_index(drop=True))
    index = build(tmp_path, window=12)
    for frame in DEALT[1:]:
        write_deltalake(tmp_path, frame.reset_index(drop=True), mode="append")
    for _ in range(2):
        index.refresh()
        assert signals_of(index) == {"value": VALUES}
        DeltaTable(tmp_path).optimize.compact()


def test_several_files_in_each_day_are_joined(build, tmp_path):
    for day in DAYS:
        write(tmp_path, "day={day:%F}/part-{n}.parquet", [day[::2], day[1::2]])
    assert only_signal(build(tmp_path)) == VALUES


@pytest.mark.parametrize("extra", [{}, {"id": "ecg"}])
def test_a_partition_that_names_a_thing_is_named(build, caplog, tmp_path, extra):
    write(tmp_path / "ward", "patient=p{n}/trace.parquet", [day.assign(**extra) for day in DAYS])
    assert "'patient'" in distindex.preview(tmp_path / "ward", window=12).guesses[0]
    build(tmp_path / "ward", window=12)
    assert len(build(tmp_path / "ward", window=12, **advised(caplog.text, "across"))) == 4 * 13
    assert not caplog.text
    for folder in ("day={n}", "p={day:%Y%m%d}", "ingested={day:%F}"):
        root = write(tmp_path / folder[0], folder + "/trace.parquet", [day.assign(**extra) for day in DAYS])
        assert len(build(root, window=12)) == 85
        assert not caplog.text
        assert distindex.preview(root, window=12).series == 1


def test_whole_series_are_one_to_a_file(tmp_path):
    index = distindex.build(write(tmp_path, "{day:%F}.parquet", DAYS))
    assert np.array_equal(index.get("2026-02-03.parquet"), VALUES[24:48])
    with pytest.raises(InputError, match="join_files"):
        distindex.build(pd.concat(DAYS), join_files=True)


@pytest.mark.parametrize(
    ("path", "stem"),
    [
        ("site=a/day=1/part-00000-1f2e.snappy.parquet", ""),
        ("north/pump-7_2026-03-01T08-00.csv.gz", "north/pump-7"),
        ("17/2026/03/01.csv", "17"),
        ("meter_104233.csv", "meter_104233"),
        ("fan/00000-0-3f2b8c1e-77aa-4b0c-9d11-0123456789ab.parquet", "fan"),
    ],
)
def test_stems_are_as_stored_indexes_have_them(path, stem):
    assert path_stem(path) == stem


def test_a_text_file_with_more_rows_than_were_recorded_is_not_cut_short(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    first = open_dataset(tmp_path)
    again = open_dataset(tmp_path, known=[replace(first.files[0], rows=90)], like=first.schema)
    with pytest.raises(InputError, match="more than the 90 rows"):
        again.pieces()[0].read()
