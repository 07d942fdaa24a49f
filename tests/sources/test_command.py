"""``distindex sources``, and the job that wraps it."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from distindex.store.objects import Store
from tests.sources.synthetic import by_source, labelled, noisy, periods, rank, table

CLAIMS = periods([noisy([0.1, 0.5, 1, 2, 4], 20, day) for day in range(4)])


@pytest.fixture
def path(tmp_path):
    pq.write_table(CLAIMS, tmp_path / "claims.parquet")
    return tmp_path / "claims.parquet"


def test_options_reach_the_library(cli, path):
    options = {
        "time": "time",
        "period": "2",
        "agreement": "overlap",
        "tolerance": 1,
        "history": 0.2,
        "damping": 0.3,
    }
    done = cli("sources", path, *(f"--{name}={value}" for name, value in options.items()), "--format", "json")
    assert json.loads(done.stdout) == rank(CLAIMS, **options).to_arrow().to_pylist()


@pytest.mark.parametrize(
    ("arguments", "column", "rows"),
    [
        ("--show timeline", "cohesion", 20),
        ("--show alerts", "since", 0),
        ("--show communities", "copy_of", 5),
        ("--show consensus", "sources", 80),
        ("--show wild", "median", 0),
        ("--top 2 --resamples 10", "rank_high", 2),
    ],
)
def test_each_table_can_be_written(cli, path, arguments, column, rows):
    assert (
        cli("sources", path, "--time", "time", *arguments.split(), "-o", path.with_stem("out")).exit_code == 0
    )
    assert len(pq.read_table(path.with_stem("out"))[column]) == rows


def test_labels_and_known_values_reach_the_library(cli, tmp_path):
    truth, matrix = labelled([0.9, 0.8, 0.6, 0.5], 40)
    claims = table(matrix).cast(pa.schema(dict.fromkeys(["source", "key", "value"], pa.int64())))
    known = pa.table({"key": range(10), "value": truth[:10]})
    for name, content in (("claims", claims), ("known", known)):
        content.to_pandas().to_csv(tmp_path / f"{name}.csv", index=False)
    ranking = rank(claims, labels=True, truth=known)
    for arguments, expected in (
        ("--show confusion", ranking.confusion()),
        ("--show consensus --method majority", ranking.consensus(method="majority")),
        ("--resamples 9 --block 13", ranking.intervals(resamples=9, block=13)),
    ):
        options = ["--labels", "--truth", tmp_path / "known.csv", "--format", "json", *arguments.split()]
        done = cli("sources", tmp_path / "claims.csv", *options)
        assert json.loads(done.stdout) == expected.to_pylist()
    assert "do not cover errors that sources share" in done.stderr
    for stray in ("--block=3", "--method=mean"):
        assert "applies to" in cli("sources", tmp_path / "claims.csv", stray).stderr


def test_a_spreadsheets_file_keeps_its_names_as_text(cli, tmp_path):
    path = tmp_path / "claims.csv"
    path.write_text("Source;Key;Value\r\n007;a;1,0\r\nNA;a;1,1\r\n=1+1;a;1,5\r\nNA;b;\r\n", encoding="utf-16")
    done = cli("sources", path, "--format", "csv", "--plot", tmp_path / "plot.png")
    assert sorted(line.split(",")[0] for line in done.stdout.splitlines()[1:]) == ["'=1+1", "007", "NA"]
    assert "left out: 1 (from NA)" in done.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_mistake_is_one_line(cli, tmp_path):
    (tmp_path / "claims.csv").write_text("source,key,value\na,1,2.5\nb,1,2.7\nc,1,broken\n")
    done = cli("sources", tmp_path / "claims.csv")
    assert (done.exit_code, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    assert "holds text" in done.stderr
    assert "broken" in done.stderr


@pytest.mark.slow
def test_two_nightly_jobs_equal_one_run(jobs_cluster, s3):
    for night in range(2):
        sink = pa.BufferOutputStream()
        pq.write_table(CLAIMS.slice(200 * night, 200), sink)
        Store(s3).write(f"claims/{night}.parquet", sink.getvalue().to_pybytes())
        options = ["--time", "time", "--state", f"{s3}/state", "--output", f"{s3}/ranking.parquet"]
        done = jobs_cluster.submit("rank_sources.py", f"{s3}/claims/{night}.parquet", *options)
        assert done.returncode == 0, done.stdout + done.stderr
    written = pq.read_table(pa.BufferReader(Store(s3).read("ranking.parquet")))
    assert_allclose(by_source(written), by_source(rank(CLAIMS, time="time")))
    assert jobs_cluster.submit("rank_sources.py", f"{s3}/absent").returncode != 0
