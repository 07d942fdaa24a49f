"""The made-up data behind ``tests/fixtures/release-0.2``, and the calls that its writer and its tests share.

That folder is a copy of the bucket ``s3://released``. The sources were on S3 because a file's address and tag
are part of what is stored, and there they are the same on every machine.

================  ============================================================
``sources/NAME``  the files that ``indexes/NAME`` was built from
``later/NAME``    more files of the same kind, which a test adds to the source
``queries/``      the queries of the batches
``results/NAME``  the folders of batches and self-joins
``states/NAME``   the states of rankings and of monitors
================  ============================================================
"""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import distindex
from distindex import patterns

FIXTURES = Path(__file__).parent.parent / "fixtures" / "release-0.2"
BUCKET = "s3://released"


def walks(count, length):
    """Random walks by integer arithmetic, so that no change in a random generator can alter them."""
    steps = np.arange(count * length).reshape(count, length) ** 3 % 100_003 % 21 - 10
    return steps.cumsum(axis=1) / 2


#: A source of whole series has the first six, and its later files have the others.
SERIES = walks(12, 16)
IDS = [f"{number:03}" for number in range(12)]
#: A source of signals has the first 20 points of each, in two days, and its later files have a third day.
SIGNALS = walks(3, 30)
#: Long enough for a self-join to have two parts.
LONG_SIGNAL = (np.arange(200 * 256) ** 2 % 100_003 % 7).astype(np.int8)
START = datetime(2026, 3, 1, tzinfo=UTC)

#: For each batch: its index, its queries and its options.
BATCHES = {
    "text-filter": ("history", "matrix.npy", {"where": "lot != 1 and (id >= '003' or lot in (0, 5))"}),
    "list-filter": ("history", "ids.parquet", {"where": [("lot", "in", [0, 2])], "warp": 0.2}),
    "expression": ("history", "long.parquet", {"where": pc.field("lot") != 1, "epsilon": 0.0}),
    "read-options": ("history", "commas.csv", {"read_options": {"decimal": ",", "delimiter": ";"}}),
    "windows": (
        "days",
        "short.npy",
        {"where": "start_time >= '2026-03-01 12:00' and start < 9", "exclusion": 1},
    ),
}


def batch(name, index, output):
    """Four queries, in two parts."""
    _, queries, options = BATCHES[name]
    queries = f"{BUCKET}/queries/{queries}"
    return distindex.batch_knn(index, queries, output, k=2, part_size=2, engine="local", **options)


#: For each self-join: its index and its options.
SELF_JOINS = {
    "series-join": ("history", {"k": 2, "where": "lot != 1", "among": [("lot", "<", 2)], "skip_flat": True}),
    "windows-join": ("long-signal", {"k": 1}),
    "signals-join": ("any-length", {"k": 1, "length": 6, "exclusion": 2, "skip_flat": 0.5}),
}

#: The options of each ranking. Its state has the claims of the first two months.
RANKINGS = {
    "days": {"time": "local", "period": "day", "topic": "topic"},
    "weeks": {"time": "date", "period": "week", "agreement": "cosine", "robust": False},
    "months": {"time": "local", "period": "month", "damping": 0.7},
    "hours": {"time": "local", "period": "6h", "agreement": "overlap", "tolerance": 2.0},
    "timedelta": {"time": "local", "period": timedelta(minutes=90)},
    "numbers": {"time": "number", "period": 10},
    "labels": {"time": "date", "value": "label"},
    "known": {"time": "number", "truth": pa.table({"key": [0, 1, 2], "value": [0.0, 10.0, 20.0]})},
}


def claims(months):
    month, source, key = (axis.ravel() for axis in np.meshgrid(months, range(5), range(12), indexing="ij"))
    error = (((month * 5 + source) * 12 + key) ** 3 % 1009 % 21 - 10) * (source + 1) / 10
    times = [START + timedelta(days=31 * int(number), hours=23.5) for number in month]
    return pa.table(
        {
            "source": np.array(list("abcde"))[source],
            "key": key,
            "topic": np.array(["heat", "damp"])[key % 2],
            "local": pa.array(times, pa.timestamp("ms", "Europe/Berlin")),
            "date": [time.date() for time in times],
            "number": month * 10 + 3,
            "value": key * 10 + error,
            "label": np.array(["cat", "dog", "fox"])[(key + (abs(error) > 2)) % 3],
        }
    )


CLOSES = 500 + walks(1, 1500)[0]
_NAIVE = START.replace(tzinfo=None)
#: For each monitor: its options, the time of its nth tick, and how many ticks it had when it was saved.
MONITORS = {
    "minutes": (
        {"bar": "2min", "min_move": 4, "symbol": "ABC"},
        lambda n: _NAIVE + timedelta(minutes=n),
        701,
    ),
    "timedelta": ({"bar": timedelta(seconds=90), "min_move": 4}, lambda n: START + timedelta(minutes=n), 700),
    "weeks": ({"bar": "1w", "min_move": 4}, lambda n: date(2000, 1, 1) + timedelta(days=3 * n), 700),
    "unix": ({"bar": "1h", "min_move": 4, "time_unit": "s"}, lambda n: 1_700_000_000 + 1800 * n, 700),
    "warming-up": ({"smooth": 2, "horizon": 2, "time_weight": 0.1}, lambda n: n, 50),
}


def monitor(name):
    """The monitor that was saved. It knows of one split that is past, and of one that is still to come."""
    options, time, ticks = MONITORS[name]
    made = patterns.Monitor(length=3, **options)
    if name == "minutes":
        made.split(1.01, at=time(300))
        made.split(1.02, at=time(900))
    for tick in range(ticks):
        made.update(time(tick), CLOSES[tick])
    return made
