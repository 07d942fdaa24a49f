import json
import signal
import subprocess
import sys
from datetime import date

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distindex import InputError, patterns
from distindex.cli.output import to_json
from distindex.patterns.feed import Feed
from distindex.store.objects import Store
from tests.patterns.streams import minutes, table, walk

CLOSES = walk(1500).round(2)
TICKS = [f"{1_700_000_000 + 60 * i},{close}\n" for i, close in enumerate(CLOSES)]


@pytest.fixture
def prices(tmp_path):
    bars = pa.table({"Symbol": ["=A1"] * 1500, "Time": minutes(1500), "Close": CLOSES})
    pyarrow.csv.write_csv(bars, tmp_path / "bars.csv")
    return tmp_path / "bars.csv"


def test_every_form_of_a_backtest_shows_the_scores(cli, prices, tmp_path):
    expected = patterns.backtest(prices, min_move=2, length=4, hold=10, engine="local")
    command = ["patterns", prices, "--min-move", 2, "--length", 4, "--hold", 10]
    assert repr(expected.summary) in cli(*command).stdout
    assert json.loads(cli(*command, "--format", "json").stdout) == expected.summary.to_arrow().to_pylist()
    events = cli(*command, "--show", "events", "--format", "csv")
    assert events.stdout.count("'=A1,") == len(expected)
    assert repr(expected.summary) in events.stderr
    written = cli(*command, "--output", tmp_path / "events.parquet", "--plot", tmp_path / "chart.png")
    assert repr(expected.summary) in written.stdout
    assert pq.read_table(tmp_path / "events.parquet").to_pylist() == expected.to_arrow().to_pylist()
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


def test_points_bars_and_symbols_are_the_librarys(cli, prices):
    split = {"splits": {"=A1": {"2024-01-01 10:00": 1.5}}, "engine": "local"}
    for arguments, expected in [
        (["points", "--split", "=A1@2024-01-01 10:00=3:2"], patterns.turning_points(prices, **split)),
        (["bars", "--bar", "1h"], patterns.bars(prices, "1h")),
        (["symbols"], patterns.backtest(prices, engine="local").by_symbol()),
    ]:
        got = cli("patterns", prices, "--format", "json", "--show", *arguments).stdout
        assert json.loads(got) == json.loads(to_json(expected.to_pylist()))


@pytest.mark.parametrize(
    "arguments",
    [
        ["--length", 20],
        ["--split", "soon"],
        ["--price", "bid"],
        ["--show", "bars"],
        ["--state", "x.json"],
        ["--plot-event", 1],
        ["--follow", "--output", "x.csv"],
    ],
)
def test_a_mistake_is_one_line(cli, prices, arguments):
    result = cli("patterns", prices, *arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)


def test_a_feed_prints_the_monitors_events_and_resumes_from_its_state(cli, tmp_path):
    monitor = patterns.Monitor(min_move=2, bar="2min")
    events = [event for tick in TICKS if (event := monitor.update(*tick.split(",")))]
    expected = "".join(to_json({"symbol": None, **event.to_dict()}) + "\n" for event in events)
    command = ["patterns", "-", "--state", tmp_path / "state.json"]
    first = cli(*command, "--min-move", 2, "--bar", "2min", input="".join(TICKS[:801]))
    assert "saved with min_move 2.0" in cli(*command, "--min-move", 3, input="").stderr
    second = cli(*command, "--bar", "120s", input="".join(TICKS[801:]))
    assert first.stdout and second.stdout and first.stdout + second.stdout == expected


def test_a_feed_can_start_from_a_table_of_history(cli, tmp_path):
    (tmp_path / "history.csv").write_text("".join(TICKS[:1000]))
    whole = cli("patterns", "--follow", input="".join(TICKS)).stdout
    later = cli("patterns", tmp_path / "history.csv", "--follow", input="".join(TICKS[1000:])).stdout
    assert later and whole.endswith(later) and len(later) < len(whole) / 2


@pytest.mark.parametrize("bad", [TICKS[0], "1800000000,nan\n", "1800000000\n", "1" * 70_000 + "\n"], ids=len)
def test_a_bad_line_stops_a_feed_with_its_state_saved_or_is_skipped(cli, tmp_path, bad):
    lines = "".join([*TICKS[:500], bad, *TICKS[500:700]])
    stopped = cli("patterns", "-", "--state", tmp_path / "state.json", input=lines)
    assert stopped.exit_code == 1 and "error: line 501 of the feed" in stopped.stderr
    assert "500 bars" in repr(patterns.Monitor.load(tmp_path / "state.json"))
    skipped = cli("patterns", "-", "--on-bad", "skip", input=lines)
    assert skipped.stderr.count("skipped line") == 1
    assert skipped.stdout == cli("patterns", "-", input="".join(TICKS[:700])).stdout


def test_events_come_while_the_feed_is_open_and_sigterm_saves_the_state(tmp_path):
    first = patterns.Monitor(min_move=2).extend(table(CLOSES))[0].time
    command = [
        sys.executable,
        "-m",
        "distindex",
        "patterns",
        "-",
        "--min-move",
        "2",
        "--state",
        tmp_path / "s",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write("".join(TICKS[: first + 1]))
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["price"] == CLOSES[first]
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    assert f"{first + 1} bars" in repr(patterns.Monitor.load(tmp_path / "s"))


@given(
    st.lists(st.tuples(st.integers(0, 2**40), st.floats(-1e9, 1e9)), min_size=1, max_size=4),
    st.sampled_from([",", ", ", ";", "\t", " ", "|", "json"]),
    st.booleans(),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_a_feed_reads_back_what_was_written(ticks, mark, header, end):
    if mark == "json":
        lines = [json.dumps({"Price": price, "timestamp": time}) for time, price in ticks]
    elif header:
        lines = [
            mark.join(map(str, row))
            for row in [("Close", "ticker", "TIME"), *((p, "X", t) for t, p in ticks)]
        ]
    else:
        lines = [mark.join(map(str, (*tick, 7))) for tick in ticks]
    feed = Feed()
    read = [feed.parse(line) for line in ("\ufeff" + end.join(lines)).splitlines(keepends=True)]
    assert [(time, float(price)) for time, price in filter(None, read)] == ticks


@given(st.lists(st.text('{}[]":,;\t\r 019.-eTZtimeclos\0', max_size=25), max_size=4))
def test_any_line_is_a_tick_or_an_input_error(lines):
    feed, monitor = Feed(), patterns.Monitor()
    for line in lines:
        before = repr(monitor)
        try:
            if tick := feed.parse(line):
                monitor.update(*tick)
        except InputError:
            assert repr(monitor) == before


def test_a_feed_does_not_guess_at_commas_or_mix_symbols():
    with pytest.raises(InputError, match="decimal=,"):
        Feed().parse("1;1,234")
    assert Feed(read_options={"decimal": ","}).parse("1;1.234,5") == (1, "1234.5")
    with pytest.raises(InputError, match="has a point"):
        Feed(read_options={"decimal": ","}).parse("1;12.5")
    with pytest.raises(InputError, match="name the time column"):
        Feed().parse("1,10,12,9,11")
    assert Feed(time="column_0", price="column_4").parse("1,10,12,9,11") == (1, "11")
    feed = Feed(read_options={"names": "symbol,time,price"})
    feed.parse("A,1,5")
    with pytest.raises(InputError, match="tick of 'B'"):
        feed.parse("B,2,5")


@pytest.mark.slow
@pytest.mark.parametrize("line", ["{}|1,5", "{};1,5", "{}\t1,5", "{} 1,5", "{} | 1,5", '{},"1,5"'])
def test_a_decimal_comma_is_no_delimiter_in_a_feed_or_a_file(tmp_path, line):
    lines, options = [line.format(f"2024-01-0{day}") for day in (2, 3)], {"decimal": ","}
    feed = Feed(read_options=options)
    assert [feed.parse(line) for line in lines] == [(date(2024, 1, day), "1.5") for day in (2, 3)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert patterns.bars(tmp_path / "a.csv", "1d", read_options=options)["close"].to_pylist() == [1.5, 1.5]


def test_the_job_runs_on_a_cluster(jobs_cluster, s3):
    for seed, name in enumerate(("A", "B", "C")):
        sink = pa.BufferOutputStream()
        pq.write_table(table(walk(3000, seed)), sink)
        Store(s3).write(f"bars/symbol={name}/part.parquet", sink.getvalue())
    done = jobs_cluster.submit("backtest_patterns.py", f"{s3}/bars", "--output", f"{s3}/events.parquet")
    assert done.returncode == 0, done.stdout + done.stderr
    expected = patterns.backtest(f"{s3}/bars", engine="local")
    assert str(expected.summary.tradable) in done.stdout
    assert pq.read_table(pa.BufferReader(Store(s3).read("events.parquet"))).equals(expected.to_arrow())
    assert jobs_cluster.submit("backtest_patterns.py", f"{s3}/nothing").returncode != 0
