"""The store behind a proxy that refuses requests, loses replies and cuts bodies short."""

import traceback
from math import inf

import pytest

from distindex.errors import CorruptError, StoreError
from distindex.store import objects
from distindex.store.objects import Ranges, Store
from distindex.store.versions import VersionLog

DATA = bytes(range(256)) * 8


def log_through(proxy, s3, **options):
    return VersionLog(Store(s3, proxy.options(**options)), kind="test", format_version=1)


@pytest.mark.parametrize(
    ("what", "retries"),
    [
        ("ConditionalRequestConflict", 2),
        ("InternalError", 2),
        ("SlowDown", 2),
        *((what, retries) for what in ("lost reply", "late error") for retries in (0, 2)),
    ],
)
def test_a_commit_rides_out_a_bad_reply_and_knows_that_it_won(proxy, s3, what, retries):
    log = log_through(proxy, s3, retries=retries)
    proxy.spoil("PUT .*/versions/", what)
    assert log.commit(1, {"value": "mine"})
    assert (log.versions(), log.read(1)["value"]) == ([1], "mine")


@pytest.mark.parametrize("what", ["ConditionalRequestConflict", "lost reply", "late error"])
def test_a_bad_reply_does_not_hide_a_lost_race(proxy, s3, what):
    log = log_through(proxy, s3, retries=0)
    log.commit(1, {"value": "theirs"})
    proxy.spoil("PUT .*/versions/", what)
    assert not log.commit(1, {"value": "mine"})
    assert log.read(1)["value"] == "theirs"


def test_an_unknown_outcome_is_told_apart(proxy, s3):
    log = log_through(proxy, s3, retries=0)
    proxy.spoil("PUT .*/versions/", "late error")
    proxy.spoil("(GET|HEAD) .*json", "InternalError", inf)
    with pytest.raises(StoreError, match="may or may not have happened"):
        log.commit(1, {})
    assert log.versions() == [1]


def test_endless_conflicts_end_in_an_error(proxy, s3, monkeypatch):
    monkeypatch.setattr(objects, "ATTEMPTS", 1)
    proxy.spoil("PUT .*/versions/", "ConditionalRequestConflict", inf)
    with pytest.raises(StoreError, match="ConditionalRequestConflict"):
        log_through(proxy, s3).commit(1, {})


def test_a_server_that_ignores_the_condition_is_reported(proxy, s3, caplog):
    proxy.spoil("PUT .*/versions/", "unconditional", inf)
    assert log_through(proxy, s3).commit(1, {})
    assert "ignores conditional writes" in caplog.text


@pytest.mark.parametrize("what", ["InternalError", "SlowDown", "lost reply", "cut body", "short body"])
def test_reads_ride_out_a_bad_reply(proxy, s3, what):
    store = Store(s3, proxy.options())
    store.write("x", DATA)
    proxy.spoil("GET .*/x", what)
    assert store.read_ranges([Ranges("x", [0, 700], [100, 2000])]) == [DATA[:100], DATA[700:2000]]
    log = VersionLog(store, kind="test", format_version=1)
    log.commit(1, {"value": "whole"})
    proxy.spoil("GET .*json", what)
    assert log.read(1)["value"] == "whole"


@pytest.mark.parametrize("what", ["InternalError", "SlowDown", "lost reply", "cut body", "short body"])
def test_a_listing_is_whole_after_a_bad_reply(proxy, s3, what):
    store = Store(s3, proxy.options())
    for key in "abcd":
        store.write(f"folder/{key}", b"x")
    proxy.spoil("GET .*list-type", what)
    assert len(store.list("folder")) == 4


def test_reads_that_stay_short_are_an_error(proxy, s3):
    store = Store(s3, proxy.options())
    store.write("x", DATA)
    proxy.spoil("GET .*/x", "short body", inf)
    with pytest.raises(CorruptError, match=r"/x is damaged: it is shorter"):
        store.read_ranges([Ranges("x", [0], [100])])


def test_a_role_that_may_not_ask_about_its_bucket_can_list_an_empty_folder(proxy, s3):
    proxy.spoil(r"HEAD /[^/]*/?$|GET .*\?location", "AccessDenied", inf)
    assert Store(f"{s3}/index", proxy.options()).list("versions") == []


@pytest.mark.parametrize("what", ["AccessDenied", "InternalError"])
def test_a_refusal_is_never_taken_for_absence_and_quotes_no_credential(proxy, s3, what):
    store = Store(
        s3, proxy.options(retries=0, key="hunter2-key", secret="hunter2-secret", token="hunter2-token")
    )
    store.write("x", DATA)
    proxy.spoil("", what, inf)
    for operation in (
        lambda: store.read("x"),
        lambda: store.read_ranges([Ranges("x", [0], [1])]),
        lambda: store.info("x"),
        lambda: store.list("folder"),
        lambda: store.glob("*"),
        lambda: store.write("y", b""),
        lambda: store.create("y", b""),
        lambda: store.delete(["x"]),
    ):
        with pytest.raises(StoreError, match=f"cannot .* {s3}") as caught:
            operation()
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
