"""Saved patterns in Python and in a folder, the command, and what is wrong with either."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distindex
from distindex.store.objects import Store
from tests import naive
from tests.watching.plant import DAY, FAULT, Plant, events, frame


@pytest.fixture
def plant(tmp_path):
    return Plant(tmp_path, [("a", 3), ("b", 2 * DAY + 3)]).build(0)


def save(folder, name, **members):
    Store(str(folder)).write(f"{name}.json", json.dumps(members).encode())


def test_a_folder_has_queries_inline_or_in_files(plant, root):
    folder = f"{root}/patterns"
    save(folder, "inline", query=FAULT.tolist(), radius=0.1, warp="1h", where=[["id", "=", "a"]], shift=None)
    save(folder, "in a file", query="queries/fault.csv", radius=0.1)
    save(folder, "by its uri", query=f"{folder}/queries/fault.csv", radius=0.1, where="id = b")
    save(folder, "queries/not a pattern", value=[1, 2])
    Store(folder).write(
        "queries/fault.csv", frame("x", 0, FAULT[:10])[["time", "value"]].to_csv(index=False).encode()
    )
    assert sorted(events(plant.watch(patterns=folder))) == [("in a file", "a", 3), ("inline", "a", 3)]
    assert events(plant.night(1, 2, patterns=f"{folder}/by its uri.json")) == [
        ("by its uri", "b", 2 * DAY + 3)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"normalize": False},
        {"normalize": "mean", "warp": 2},
        {"scale": [0.9, 1.5]},
        {"shift": 4},
        {"channels": ["y"]},
        {"channels": {"y": 2, "x": 0.5}},
        {"missing": "ignore"},
    ],
    ids=str,
)
def test_a_saved_pattern_takes_the_options_of_within(tmp_path, options):
    x, y = naive.walks(2, 4 * DAY)
    readings = frame("a", 0, x).rename(columns={"value": "x"}).assign(y=y)
    query = {
        name: (readings[name][30:45] + np.arange(15) % 2).tolist() for name in options.get("channels", "xy")
    }
    if "missing" in options:
        query["x"][4] = query["y"][4] = None
    readings.to_parquet(tmp_path / "lake", partition_cols=["day"])
    whole = distindex.build(tmp_path / "lake", window=12, channels=["x", "y"], engine="local")
    asked = pd.DataFrame(query)
    radius = whole.knn(asked, 25, exclusion=0, **options).distances[-1] * 1.0001
    save(tmp_path / "patterns", "p", query=query, radius=radius, exclusion=0, **options)
    index = distindex.build(
        readings[:DAY].drop(columns="day"), window=12, channels=["x", "y"], engine="local"
    )
    found = list(distindex.watch(index, tmp_path / "state", patterns=tmp_path / "patterns"))
    index.append(readings[DAY:].drop(columns="day"))
    found += distindex.watch(index, tmp_path / "state", patterns=tmp_path / "patterns")
    expected = whole.within(asked, radius, **options)
    assert {one["start_time"]: one["distance"] for one in found} == pytest.approx(
        {one["start_time"]: one["distance"] for one in expected}
    )
    assert len(found) == len(expected) > 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": None}, "nothing to watch for"),
        ({"patterns": {}}, "nothing to watch for"),
        ({"patterns": [(FAULT, 1)]}, "patterns must be a folder"),
        ({"patterns": {3: (FAULT, 1)}}, "name must be printable text"),
        ({"patterns": {"anomaly": (FAULT, 1)}}, "kept for anomalies"),
        ({"patterns": {"p": FAULT}}, r"'p': it must be \(query, radius\)"),
        ({"patterns": {"p": {"query": FAULT}}}, "'p': it has no radius"),
        ({"patterns": {"p": (FAULT, -1)}}, "'p': radius"),
        ({"patterns": {"p": (FAULT, 1, {"wrap": 1})}}, "'p': it has no option 'wrap'"),
        ({"patterns": {"p": (FAULT, 1, {"where": "site = x"})}}, "'p': there is no column 'site'"),
        ({"patterns": {"p": ([FAULT, FAULT], 1)}}, "'p': it must have one query, not 2"),
        ({"patterns": {"p": ([1, np.nan, 3], 1)}}, "'p': query 0 has nan"),
        ({"where": "site = x"}, "^there is no column 'site'"),
        ({"anomalies": "high"}, "anomalies must be"),
        ({"anomalies": (2, {"k": 3})}, "the options are"),
        ({"deliver": "out.jsonl"}, "deliver must be a function"),
    ],
)
def test_bad_input_is_refused_even_with_no_new_data(plant, options, message):
    plant.watch()
    with pytest.raises(distindex.InputError, match=message):
        plant.watch(**options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no saved patterns in"),
        ("{", r"p\.json is not valid JSON"),
        ("[1, 2]", r"p\.json must hold an object"),
        ('{"query": "gone.csv", "radius": 1}', "'p': .*gone.csv"),
        ('{"query": [1, 2, 4], "radius": "wide"}', "'p': radius"),
        ('{"query": ["1", "2"], "radius": 1}', "has the text '1' in its query"),
    ],
)
def test_a_bad_folder_is_named(plant, tmp_path, text, message):
    if text is not None:
        Store(tmp_path).write("patterns/p.json", text.encode())
    with pytest.raises(distindex.DistindexError, match=message):
        plant.watch(patterns=tmp_path / "patterns")
    assert not Path(plant.state).exists()


def test_the_state_cannot_be_the_index(plant):
    with pytest.raises(distindex.InputError, match="a folder of its own"):
        distindex.watch(plant.uri, plant.uri, patterns={"p": (FAULT, 1)}, engine="local")


def test_the_command_writes_json_lines_and_its_status_tells_what_happened(plant, tmp_path, cli):
    save(tmp_path / "patterns", "=fault", query=FAULT.tolist(), radius=0.1)

    def night(day, *flags):
        plant.land(day)
        plant.index.refresh()
        return cli("watch", plant.uri, plant.state, "--patterns", tmp_path / "patterns", *flags)

    first = night(0)
    [alert] = map(json.loads, first.stdout.splitlines())
    assert (first.exit_code, alert["pattern"], alert["start_time"]) == (3, "=fault", "2026-03-01T01:30:00")
    for status, words in [(0, "144 new points"), (4, "no new data")]:
        done = night(1)
        assert (done.exit_code, done.stdout) == (status, "")
        assert words in done.stderr
    assert night(1, "--alerts-ok").exit_code == 4
    assert night(1, "--length", 5).exit_code == 1

    (tmp_path / "taken").touch()
    failed = night(2, "--output", tmp_path / "taken")
    assert (failed.exit_code, failed.stderr[:7]) == (1, "error: ")
    written = night(2, "--output", tmp_path / "alerts", "--alerts-ok")
    [file] = (tmp_path / "alerts").glob("*.jsonl")
    assert (written.exit_code, written.stdout, json.loads(file.read_text())["id"]) == (0, "", "b")

    plant.state += "-other"
    assert night(2, "--format", "csv", "--where", "id = b").stdout.splitlines()[1].split(",")[1:3] == [
        "'=fault",
        "b",
    ]
