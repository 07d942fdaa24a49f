import json
import logging
import os
import traceback
from math import inf

import pytest

from distindex.errors import StoreError
from distindex.store.objects import Store
from tests.maintenance.lake import NOW, Lake, assert_holds


@pytest.fixture
def run(cli):
    def as_json(*arguments):
        result = cli(*arguments, "--format", "json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return as_json


@pytest.mark.parametrize("root", ["disk", pytest.param("s3", marks=pytest.mark.slow)], indirect=True)
def test_the_commands_look_after_an_index(root, cli, run):
    lake = Lake(root)
    lake.build()
    first = lake.series
    lake.write(0)
    assert run("refresh", lake.uri) == {"version": 2, "built": 1, "reused": 2, "dropped": 1, "skipped": 0}
    checks = ([], ["--since", 1], ["--version", 1, "--since", 1])
    assert [run("verify", lake.uri, *options)["shards"] for options in checks] == [3, 1, 0]
    assert run("restore", lake.uri, 1) == {"version": 3, "restored": 1}
    before = lake.objects()
    assert "dry run" in cli("vacuum", lake.uri, "--retain", "0").stderr
    assert run("vacuum", lake.uri, "--no-dry-run")["objects"] == 0
    assert lake.objects() == before
    assert run("vacuum", lake.uri, "--retain", "0", "--no-dry-run")["expired"] == [1, 2]
    assert [(row["operation"], row["expired"]) for row in run("history", lake.uri)] == [
        ("build", True),
        ("refresh", True),
        ("restore", False),
        ("vacuum", False),
    ]
    assert len(cli("history", lake.uri, "--format", "csv").stdout.splitlines()) == 5
    assert "restore" in cli("history", lake.uri).stdout
    assert_holds(lake.open(), first)


def test_history_and_restore_work_when_the_latest_manifest_is_damaged(lake, run):
    lake.build().restore(1)
    os.truncate(lake.path("versions/*2.json"), 9)
    assert [row["operation"] for row in run("history", lake.uri)] == ["build", "damaged"]
    assert run("restore", lake.uri, 1)["version"] == 3


def test_a_failure_is_one_line_and_a_non_zero_exit(lake, cli):
    lake.build()
    lake.path("shards/*/codes-0.npy").write_bytes(b"spoiled")
    for arguments, cause in (
        *(
            ((command, lake.store.uri), "there is no index")
            for command in ("refresh", "history", "verify", "vacuum")
        ),
        (("restore", lake.uri, 5), "has no version 5"),
        (("restore", lake.uri, 0), "at least 1"),
        (("vacuum", lake.uri, "--grace", "soon"), "time span"),
        (("verify", lake.uri), "codes-0.npy is damaged"),
    ):
        result = cli(*arguments)
        assert (result.exit_code, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
        assert cause in result.stderr


def test_secrets_appear_in_no_object_log_error_or_repr(s3, proxy, cli, caplog, tmp_path):
    caplog.set_level(logging.DEBUG, "distindex")
    lake, secrets = Lake(s3, days=1), {name: f"hunter2-{name}" for name in ("key", "secret", "token")}
    index = lake.build(storage_options=proxy.options(retries=0, **secrets), cache_dir=tmp_path)
    lake.write(1)
    results = [
        index,
        index.refresh(),
        index.knn(lake.series[0]),
        index.history(),
        index.verify(),
        index.info(),
    ]
    shown = [*map(repr, [*results, index.vacuum(**NOW)]), index._repr_html_()]
    shown += [repr(Store(lake.uri).read(key)) for key in lake.objects()]
    shown += [f"{path} {path.read_bytes()}" for path in tmp_path.iterdir()]
    proxy.spoil("", "AccessDenied", inf)
    for use in (index.refresh, index.history, index.verify, index.vacuum, lambda: index.knn(lake.series[0])):
        with pytest.raises(StoreError, match=r"AccessDenied|Forbidden") as caught:
            use()
        shown += traceback.format_exception(caught.value)
    options = secrets | {"endpoint_url": proxy.options()["endpoint_url"]}
    shown.append(cli("refresh", lake.uri, *(f"--storage-option={k}={v}" for k, v in options.items())).stderr)
    assert "AccessDenied" in shown[-1]
    assert "hunter2" not in "".join([*shown, caplog.text])
