"""The index's commands."""

import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from distindex.cli.app import app
from distindex.cli.options import parse_duration
from distindex.errors import InputError
from tests import naive
from tests.index.conftest import list_column, write_parquet, write_sites


@pytest.fixture
def ask(cli):
    def run(*arguments):
        done = cli(*arguments, "--format", "json")
        assert done.exit_code == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture
def built(ask, tmp_path):
    series, _ = write_sites(tmp_path / "data", 300, 16)
    assert ask("build", tmp_path / "data", tmp_path / "index")["series"] == 300
    return tmp_path / "index", series


def test_build_and_knn_on_each_engine_and_store(ask, engine, root):
    ray = ["--ray", "local"] * (engine == "ray")
    series, _ = write_sites(f"{root}/data", 300, 16)
    ask("build", f"{root}/data", f"{root}/index", "--shard-size", 100, "--transform", "haar", *ray)
    assert ask("info", f"{root}/index")["transforms"] == {"haar": 3}
    rows = ask("knn", f"{root}/index", "--id", 42, "-k", 4, *ray)
    assert [row["id"] for row in rows] == np.argsort(naive.distances(series, series[42]))[:4].tolist()


@pytest.mark.parametrize("name", ["queries.npy", "queries.parquet", "queries.csv"])
def test_queries_from_files(ask, built, tmp_path, name):
    index, series = built
    np.save(tmp_path / "queries.npy", series[5:8])
    write_parquet(tmp_path / "queries.parquet", pa.table({"values": list_column(series[5:8])}))
    np.savetxt(tmp_path / "queries.csv", series[5:8], delimiter=",")
    assert [(row["query"], row["id"]) for row in ask("knn", index, tmp_path / name, "-k", 1)] == [
        (0, 5),
        (1, 6),
        (2, 7),
    ]


def test_within_count_and_histogram(ask, cli, built, tmp_path):
    index, series = built
    true, query = naive.distances(series, series[1])[200:], ["--id", 1, "--where", "site = oslo"]
    inside = int((true <= 4).sum())
    assert len(ask("within", index, *query, "--radius", 4)) == inside > 0
    assert ask("count", index, *query, "--radius", 4, "--exact") == dict.fromkeys(
        ["lower", "estimate", "upper"], inside
    )
    assert [
        row["lower"] for row in ask("histogram", index, *query, "--bins", "0,4,9", "--method", "exact")
    ] == [inside, 100 - inside]
    (quantile,) = ask("histogram", index, *query, "--quantile", 0.1)
    assert quantile["lower"] <= np.sort(true)[9] <= quantile["upper"]
    assert "█" in cli("histogram", index, *query, "--plot", tmp_path / "bins.png").stdout.splitlines()[30]
    for flags in ([], ["--stream"]):
        cli("within", index, *query, "-r", 4, "--output", tmp_path / "hits.parquet", *flags)
        assert pq.read_table(tmp_path / "hits.parquet").num_rows == inside
    assert (tmp_path / "bins.png").stat().st_size > 1000


@pytest.mark.parametrize("warp", ["4", "0.25"])
def test_counts_histograms_and_mining_take_warp(ask, tmp_path, warp):
    series = naive.walks(40, 16)
    table = pa.table({"id": np.arange(40), "values": list_column(series)})
    write_parquet(tmp_path / "data.parquet", table)
    index = tmp_path / "index"
    ask("build", tmp_path / "data.parquet", index)
    true = np.array([naive.distances(series, one, warp=4) for one in series])

    inside = int((true[1] <= 3).sum())
    assert inside > (naive.distances(series, series[1]) <= 3).sum()
    query = [index, "--id", 1, "--warp", warp]
    assert ask("count", *query, "--radius", 3, "--exact")["lower"] == inside
    bins = ask("histogram", *query, "--bins", "0,3,99", "--method", "exact")
    assert [row["lower"] for row in bins] == [inside, 40 - inside]

    np.fill_diagonal(true, np.inf)
    nearest = true.min(axis=1)
    for command, expected in (
        ("self-join", nearest),
        ("motifs", [min(nearest)]),
        ("discords", [max(nearest)]),
    ):
        rows = ask(command, index, "-k", 1, "--warp", warp)
        assert [row["distance"] for row in rows] == pytest.approx(expected)


def test_a_window_is_named_by_id_and_start(ask, cli, tmp_path):
    np.save(tmp_path / "signals.npy", naive.walks(2, 300))
    ask("build", tmp_path / "signals.npy", tmp_path / "index", "--window", 20)
    (hit,) = ask("knn", tmp_path / "index", "--id", "signals.npy:1", "--start", 77, "-k", 1)
    assert (hit["start"], hit["distance"]) == (77, 0)
    assert "needs --start" in cli("knn", tmp_path / "index", "--id", "signals.npy:1").stderr


def test_where_narrows_an_id_that_recurs(ask, cli, tmp_path):
    for day, series in enumerate(naive.walks(2, 8)):
        write_parquet(
            tmp_path / f"data/day={day}/part.parquet", pa.table({"id": ["007"], "values": [series]})
        )
    ask("build", tmp_path / "data", tmp_path / "index")
    assert '--where "day = ' in cli("knn", tmp_path / "index", "--id", "007").stderr
    assert [row["day"] for row in ask("knn", tmp_path / "index", "--id", "007", "--where", "day = 1")] == [1]
    assert [row["day"] for row in ask("knn", tmp_path / "index", "--id", "007", "--id-where", "day = 1")] == [
        1,
        0,
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["--id", 999],
        ["--id", "x"],
        ["--id", 1, "-k", 0],
        ["--id", 1, "--where", "x = 1"],
        ["absent.npy"],
        ["--id", 1, "-o", "hits.xls"],
    ],
)
def test_a_mistake_is_one_line(cli, built, arguments):
    done = cli("knn", built[0], *arguments)
    assert (done.exit_code, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    with pytest.raises(Exception, match=r"\w") as caught:
        cli("knn", built[0], *arguments, "--verbose")
    assert str(caught.value) in done.stderr


def test_users_text_stays_text(ask, cli, tmp_path):
    ids = ["=1+1", "[bold]x[/bold]", "\x1b[2J", "Tromsø"]
    write_parquet(tmp_path / "data.parquet", pa.table({"id": ids, "values": list_column(naive.walks(4, 8))}))
    ask("build", tmp_path / "data.parquet", tmp_path / "index")
    command = ["knn", str(tmp_path / "index"), "--id", "=1+1"]
    assert {row["id"] for row in ask(*command)} == set(ids)
    assert next(csv.DictReader(io.StringIO(cli(*command, "--format", "csv").stdout)))["id"] == "'=1+1"
    table = cli(*command).stdout
    assert ("[bold]x[/bold]" in table, "\x1b" in table) == (True, False)
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, "-m", "distindex", *command, "--format", "csv"], env=ascii_only, capture_output=True
    )
    assert "Tromsø" in done.stdout.decode()


def test_the_help_puts_every_command_under_a_heading():
    assert all(isinstance(one.rich_help_panel, str) for one in app.registered_commands)
    text = CliRunner().invoke(app, ["--help"]).output
    places = [
        text.index(word) for word in ("Get started", " demo ", "─ Search", " knn ", "Look after", " vacuum ")
    ]
    assert places == sorted(places)


def test_the_demo_checks_itself(ask):
    summary = ask("demo", "--series", 2000)
    assert (summary["exact"], summary["series"]) == (True, 2000)
    assert summary["series_read_per_query"] < 50
    assert summary["discord"] == 1995  # the day with a loose wire


@pytest.mark.parametrize(
    "code", ["import distindex", "from distindex.cli.app import app; app(['--help'], standalone_mode=False)"]
)
def test_starting_loads_nothing_heavy(code):
    check = "; import sys; assert not {'ray', 'numba', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code + check], capture_output=True).returncode == 0


def test_time_spans():
    assert [parse_duration(text).total_seconds() for text in ("0", "90s", "1.5h", "7 days")] == [
        0,
        90,
        5400,
        604800,
    ]
    for text in ("7", "-1d", "5MS", "1 month"):
        with pytest.raises(InputError, match="time span"):
            parse_duration(text)
