import json

import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.jobs.lake import put_series

SERIES = naive.walks(600, 32)


@pytest.fixture
def night(cli, tmp_path):
    """Runs the command on an index of two days, and gives its outcome and its report."""
    for day in range(2):
        put_series(tmp_path / f"source/day={day}/0.parquet", SERIES[200 * day : 200 * day + 200], 200 * day)
    distindex.build(tmp_path / "source", tmp_path / "index", shard_size=200, engine="local")

    def run(*options, index=tmp_path / "index"):
        done = cli("reindex", index, "--report", tmp_path / "report.json", "--format", "json", *options)
        return done, json.loads((tmp_path / "report.json").read_text())

    return run


def rewrite_a_day(tmp_path):
    put_series(tmp_path / "source/day=1/0.parquet", SERIES[400:], 200)


def damage(tmp_path, but=()):
    path = next(path for path in (tmp_path / "index").glob("shards/*/series-0.npy") if path not in but)
    data = bytearray(path.read_bytes())
    data[-1] ^= 1
    path.write_bytes(data)


def test_a_night_verifies_only_what_is_new_and_then_vacuums(night, tmp_path):
    rewrite_a_day(tmp_path)
    done, report = night("--retain", "0")
    assert (done.exit_code, json.loads(done.stdout), report["status"]) == (0, report, "ok")
    assert report["refresh"] == {"version": 2, "built": 1, "reused": 1, "dropped": 1, "skipped": 0}
    assert (report["verify"]["shards"], report["vacuum"]["expired"]) == (1, [1])
    assert len(list(tmp_path.glob("index/shards/*/rows.arrow"))) == 2
    found = distindex.open(tmp_path / "index", engine="local").knn(SERIES[::100], 3)
    naive.assert_knn(found, SERIES[[*range(200), *range(400, 600)]], SERIES[::100], 3)
    _, quiet = night()
    assert (quiet["refresh"]["built"], quiet["verify"]["shards"], quiet["vacuum"]["version"]) == (0, 0, 3)


def test_what_an_interrupted_night_committed_is_verified_before_any_vacuum(night, tmp_path, monkeypatch):
    old = set((tmp_path / "index").glob("shards/*/*"))
    rewrite_a_day(tmp_path)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(distindex.Index, "verify", interrupt)
        assert night()[0].exit_code != 0
    damage(tmp_path, but=old)
    with monkeypatch.context() as patch:
        patch.setattr(distindex.Index, "repair", interrupt)
        for _ in range(2):
            done, report = night("--retain", "0")
            assert (done.exit_code != 0, report["status"], report["step"]) == (True, "failed", "repair")
            assert "series-0.npy is damaged" in report["damage"]
    assert distindex.open(tmp_path / "index", version=1, engine="local").verify().shards == 2
    done, report = night("--retain", "0")
    assert (done.exit_code, report["repair"]) == (0, {"version": 3, "repaired": 1})
    assert distindex.open(tmp_path / "index", engine="local").verify().shards == 2


def test_old_shards_are_verified_and_repaired_on_request(night, tmp_path):
    damage(tmp_path)
    assert "repair" not in night()[1]
    done, report = night("--verify-all")
    assert (done.exit_code, report["status"], report["repair"]["repaired"]) == (0, "ok", 1)
    assert "repair" not in night("--verify-all")[1]


def test_a_bad_night_has_fields_to_alert_on_and_a_limit(night, tmp_path):
    assert night()[1]["complete"] is True
    Store(tmp_path / "source").write("day=2/0.parquet", b"")
    done, report = night("--on-bad", "skip", "--max-skipped", "10%")
    assert (done.exit_code, report["step"]) == (1, "refresh")
    done, report = night("--on-bad", "skip")
    assert (done.exit_code, report["complete"], report["skipped_share"]) == (0, False, 1)
    assert report["set_aside"] == ["day=2/0.parquet"]


def test_a_failure_is_one_line_and_a_report(night, tmp_path):
    done, report = night(index=tmp_path / "absent")
    assert (done.exit_code, report["step"], done.stderr) == (1, "open", f"error: {report['error']}\n")
    source = Store(tmp_path / "source")
    source.delete([info.key for info in source.list()])
    done, report = night()
    assert (done.exit_code, report["status"], report["step"]) == (1, "failed", "refresh")
    assert distindex.open(tmp_path / "index", engine="local").version == 1
