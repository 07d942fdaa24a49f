"""A large lake is planned a few days at a time, and gives the index that one plan would."""

from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

import distindex
from distindex.index.ingest import excerpts, signals, stages
from tests.maintenance.excerpts import assert_as_planned_whole, counted
from tests.maintenance.faults import Crash, intercepted
from tests.signals.lakes import assert_matches, day_of, signals_of, true_matches, write


@pytest.fixture(autouse=True)
def as_large(monkeypatch):
    monkeypatch.setattr(excerpts, "LARGE", 0)
    monkeypatch.setattr(stages, "STAGED_READINGS", 0)
    monkeypatch.setattr(stages, "STAGE_PARTS", 40)


def ragged_days(lake, count, name="day={:03}".format):
    """Readings are lost or null, arrive in any order, and one sensor comes and goes."""
    rng = np.random.default_rng(0)
    days = []
    for day in range(count):
        table = day_of(day, range(5 if 10 < day < 20 else 4), points=12)
        table = table.set_column(
            2, "value", pa.array(table["value"].to_numpy(), mask=rng.random(len(table)) < 0.05)
        )
        days.append(table.take(rng.permutation(len(table))[:-3]))
        write(lake / name(day) / "0.parquet", days[-1])
    return days


def assert_holds(index, days, **options):
    query = np.sin(np.arange(17))
    true = true_matches(signals_of(pa.concat_tables(days), **options), query, **options)
    assert_matches(index.within(query, 1e9), true)


@pytest.mark.parametrize(
    "options",
    [
        {"window": "any", "shard_size": 60},
        {"window": 8, "stride": 3, "fill": "linear", "resample": 1.0, "shard_size": 20},
    ],
)
def test_no_plan_has_more_than_a_few_days(tmp_path, monkeypatch, options):
    days = ragged_days(tmp_path / "lake", 48)
    planned = []
    link = signals.link_parts
    monkeypatch.setattr(
        signals, "link_parts", lambda parts, *rest: planned.append(len(parts)) or link(parts, *rest)
    )
    with distindex.build(tmp_path / "lake", tmp_path / "index", engine="local", **options) as index:
        assert max(planned) <= 16 * 5 < 48 * 4
        assert_holds(index, days, **options)
        assert_as_planned_whole(index)
        assert (index.version, index.info()["series"], index.verify().ok) == (1, 5, True)


def test_on_ray_and_s3(tmp_path, s3, engine):
    days = ragged_days(tmp_path / "lake", 18)
    with distindex.build(
        tmp_path / "lake", f"{s3}/index", window="any", shard_size=60, engine=engine
    ) as index:
        assert_holds(index, days)


@pytest.mark.parametrize("name", [lambda day: f"day={day * 7 % 30:03}", lambda day: f"day={99 - day}"])
def test_partitions_in_any_order_of_time(build, tmp_path, name):
    days = ragged_days(tmp_path / "lake", 30, name)
    index = build(tmp_path / "lake", window=8, stride=3, shard_size=20)
    assert_holds(index, days, stride=3)
    assert_as_planned_whole(index)


def test_a_late_reading_that_makes_days_overlap_is_met_as_in_one_plan(build, tmp_path, monkeypatch, caplog):
    ragged_days(tmp_path / "lake", 30)
    write(tmp_path / "lake" / "day=025" / "1.parquet", day_of(24, [9], points=12)[-2:])
    staged = build(tmp_path / "lake", window="any", shard_size=60)
    assert caplog.text.count("signals do not run across 'day'") == 1
    monkeypatch.setattr(stages, "STAGED_READINGS", 1 << 28)
    whole = build(tmp_path / "lake", window="any", shard_size=60)
    assert staged.info()["across"] == whole.info()["across"] == []
    assert staged.signals() == whole.signals()
    staged.vacuum(grace=timedelta(0), dry_run=False)
    assert staged.verify().ok


def test_a_killed_build_goes_on_from_its_last_stage(tmp_path):
    days = ragged_days(tmp_path / "lake", 30)
    given = {"window": "any", "shard_size": 60, "engine": "local"}
    written = []

    def killed(moment, operation, key):
        if (moment, operation) == ("before", "write") and key.endswith("signal.npy"):
            written.append(key)
        if len(written) > 24:
            raise Crash

    with intercepted(None, killed), pytest.raises(Crash):
        distindex.build(tmp_path / "lake", tmp_path / "index", **given)
    with counted() as counts:
        index = distindex.build(tmp_path / "lake", tmp_path / "index", **given)
    assert counts["whole plans"] == 1
    assert len(list(tmp_path.glob("index/shards/*/signal.npy"))) <= index.info()["shards"] + 4
    assert_holds(index, days)


def test_a_broken_file_in_a_later_stage_is_set_aside(build, tmp_path):
    days = ragged_days(tmp_path / "lake", 30)
    path = tmp_path / "lake" / "day=022" / "0.parquet"
    path.write_bytes(b"PAR1" + bytes(200) + path.read_bytes()[204:])
    with pytest.raises(distindex.InputError, match=r"day=022/0\.parquet"):
        build(tmp_path / "lake", window="any", shard_size=60)
    del days[22]
    assert_holds(build(tmp_path / "lake", window="any", shard_size=60, on_bad="skip"), days)
