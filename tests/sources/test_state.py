"""Runs that continue from a stored state."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from distindex import CorruptError, InputError, StoreError
from distindex.sources.settings import RankSettings
from distindex.store.objects import Store
from distindex.store.versions import VersionLog
from tests.sources import naive
from tests.sources.synthetic import by_source, noisy, periods, rank

FIXTURE = Path(__file__).parent.parent / "fixtures" / "format1" / "sources"
DAYS = np.array([noisy(np.linspace(0.2, 2, 8) + 6 * (day > 4) * np.eye(8)[2], 30, day) for day in range(8)])
DAYS[:2, 0] = DAYS[3, 5] = np.nan


def night(state, start, stop, days=DAYS, **options):
    return rank(periods(days[start:stop], start), time="time", state=state, **options)


@pytest.mark.parametrize("window", [1, 3])
def test_nightly_runs_equal_one_run(root, window):
    for start, stop in ((0, 3), (3, 4), (4, 8)):
        nightly = night(root, start, stop, window=window)
    whole = night(None, 0, 8, window=window)
    assert nightly.version == 3
    assert nightly.to_arrow() == whole.to_arrow()
    assert nightly.timeline == whole.timeline
    assert nightly.alerts() == whole.alerts()
    assert nightly.alerts()["source"].to_pylist() == [2]
    assert_allclose(nightly.agreement, whole.agreement, rtol=0)


def test_periods_may_come_late_or_again(tmp_path):
    night(tmp_path, 5, 8)
    night(tmp_path, 0, 2)
    again = night(tmp_path, 0, 8), night(tmp_path, 3, 4)
    assert [ranking.version for ranking in again] == [3, 3]
    assert again[0].timeline == again[1].timeline == night(None, 0, 8).timeline


def test_changed_claims_replace_a_period_only_when_asked(tmp_path):
    night(tmp_path, 0, 8)
    revised = DAYS.copy()
    revised[6, 1, 4] += 0.01
    with pytest.raises(InputError, match=r"already has period 6.*revise"):
        night(tmp_path, 5, 8, revised)
    revised[6, 3] = np.nan
    assert night(tmp_path, 5, 8, revised, revise=True).version == 2
    assert night(tmp_path, 0, 1).timeline == night(None, 0, 8, revised).timeline


def test_topics_keep_their_own_history(tmp_path):
    def claims(start, stop, *topics):
        return pa.concat_tables(periods(DAYS[start:stop, ::step], start, topic=step) for step in topics)

    rank(claims(0, 4, 1, -1), time="time", topic="topic", state=tmp_path)
    nightly = rank(claims(4, 8, 1), time="time", topic="topic", state=tmp_path)
    whole = rank(pa.concat_tables([claims(0, 8, 1), claims(0, 4, -1)]), time="time", topic="topic")
    assert nightly.to_arrow() == whole.to_arrow()
    assert_allclose(nightly.for_topic(1).agreement, whole.for_topic(1).agreement)
    assert len(nightly.for_topic(-1).consensus()) == 0
    assert nightly.for_topic(-1).communities()["community"].null_count == 8


def test_overlapping_runs_lose_no_period(tmp_path):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda day: night(tmp_path, day, day + 1), range(8)))
    assert night(tmp_path, 7, 8).timeline == night(None, 0, 8).timeline
    assert len(list(tmp_path.glob("records/*"))) == 8


def test_a_run_that_fails_to_commit_leaves_the_state_as_it_was(tmp_path, monkeypatch):
    night(tmp_path, 0, 4)

    def refuse(*_):
        raise StoreError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Store, "create", refuse)
        night(tmp_path, 4, 8)
    assert night(tmp_path, 3, 4).timeline == night(None, 0, 4).timeline


def test_other_settings_or_kinds_of_time_are_refused(tmp_path):
    night(tmp_path, 0, 2)
    with pytest.raises(InputError, match=r"damping=0\.5, not 0\.3"):
        night(tmp_path, 2, 3, damping=0.3)
    dated = periods(DAYS[:1]).drop("time")
    with pytest.raises(InputError, match="period is date32"):
        rank(dated.append_column("time", pa.repeat("2024-01", len(dated))), time="time", state=tmp_path)


def test_damage_and_paths_that_leave_the_state_are_refused(tmp_path):
    night(tmp_path, 0, 2)
    (path,) = tmp_path.glob("records/*")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(CorruptError, match=path.name):
        night(tmp_path, 2, 3)
    log = VersionLog(Store(tmp_path), kind="sources", format_version=1)
    log.commit(2, log.read(1) | {"segments": [{"key": "../elsewhere.parquet", "checksum": "0"}]})
    with pytest.raises(CorruptError, match="its own record files"):
        night(tmp_path, 2, 3)


def test_storage_secrets_are_kept_nowhere(s3):
    ranking = night(s3, 0, 2, storage_options={"key": "testing", "secret": "hunter2"})
    stored = [Store(s3).read(info.key) for info in Store(s3).list()]
    assert len(stored) == 2
    assert not any(b"hunter2" in data for data in [*stored, repr(vars(ranking)).encode()])


def fixture_days():
    """Arithmetic alone, so that no change in a random generator can part them from the stored state."""
    day, source, key = np.ogrid[:4, :5, :12]
    return key + (source + 1) * np.sin(7 * day + 13 * source * source + 3 * key * (source + 1)) / 4


def test_a_format_1_state_can_be_continued(tmp_path):
    """The fixture was written by two runs, over the first two of `fixture_days` and then the third."""
    shutil.copytree(FIXTURE, tmp_path / "state")
    ranking = night(tmp_path / "state", 3, 4, fixture_days())
    cohesions = np.array([naive.paper(day, "column-max") for day in fixture_days()])
    assert ranking.version == 3
    assert_allclose(by_source(ranking), [naive.history(own, 0.5, 1, 1)[-1] for own in cohesions.T])
    assert list(by_source(ranking, "claims")) == [48] * 5


def test_a_period_stored_without_allowing_for_coverage_may_come_again(tmp_path, monkeypatch):
    days = DAYS.copy()
    days[:, 1, 15:] = np.nan
    with monkeypatch.context() as patch:
        patch.setattr(RankSettings, "adjusts_for_coverage", False)  # as in version 0.1
        before = night(tmp_path, 0, 4, days)
    changed = days.copy()
    changed[3, 2, 0] += 0.01
    with pytest.raises(InputError, match="already has period 3"):
        night(tmp_path, 2, 6, changed)
    assert night(tmp_path, 4, 6, days).timeline["cohesion"][:20] == before.timeline["cohesion"][:20]
    assert night(tmp_path, 0, 6, days).timeline == night(None, 0, 6, days).timeline
    assert night(tmp_path, 0, 6, days).version == 3
    assert VersionLog(Store(tmp_path), kind="sources", format_version=1).read(3)["format"] == 1


def fixture_labels():
    day, source, key = np.ogrid[:3, :5, :30]
    return (key + ((7 * key + 3 * day + 5 * source) % 11 <= source)) % 3.0


def test_a_format_2_state_can_be_continued(tmp_path):
    """The fixture was written by one run, over the first two of `fixture_labels`, with key 0 known."""
    shutil.copytree(FIXTURE.parent.parent / "format2" / "sources", tmp_path / "state")
    options = {"labels": True, "truth": pa.table({"key": [0], "value": [0]})}
    ranking = night(tmp_path / "state", 1, 3, fixture_labels(), **options)
    assert ranking.version == 2
    assert_allclose(by_source(ranking), by_source(night(None, 0, 3, fixture_labels(), **options)))
