"""`distindex.patterns` measured: python -m benchmarks.patterns [speed] [accuracy] [coverage]"""

import argparse
import logging
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.pattern_coverage import coverage
from benchmarks.pattern_rivals import fixed_intervals, similarities
from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from distindex import patterns
from distindex.patterns.matching import encode_runs
from distindex.patterns.stream import PriceStream
from tests.patterns import naive, streams

SCORES = ["predictions", "paper's", "paper's, shuffled", "tradable", "tradable, shuffled"]
END_POINTS = sized(100_000, 1000)
PARTS = ["speed", "accuracy", "coverage"]


def segmentation() -> None:
    closes = streams.walk(sized(200_000, 20_000), start=10_000)
    prices, listed = streams.table(closes), closes.tolist()
    ours = partial(patterns.turning_points, prices, min_move=5, engine="local")
    assert ours()["time"].to_pylist() == [point.bar for point in naive.segment(listed, 5)[0]]
    twin, whole = seconds(lambda: naive.segment(listed, 5), 3), seconds(ours, 21)
    rows = [["plain-Python twin", 1e9 * twin / len(closes), 1.0]]
    rows.append(["`turning_points`", 1e9 * whole / len(closes), twin / whole])
    for searching in (False, True):
        work = partial(_follow, listed[:20_000], searching)
        work()
        each = seconds(work, 3) / 20_000
        rows.append([f"`Monitor.update`, searching {'on' if searching else 'off'}", 1e9 * each, ""])
    table("Segmenting 200,000 bars of a random walk", ["", "ns a bar", "times the twin's speed"], rows)


def _follow(closes, searching) -> None:
    streams.fed(patterns.Monitor(min_move=5, searching=searching), range(len(closes)), closes)


def _scan(codes, columns, query, max_distance):
    """Every run is measured, in place and a column at a time, from codes and heights made beforehand."""
    total, gap = np.zeros(len(codes)), np.empty(len(codes))
    for column, size in zip(columns, query.sizes[0], strict=True):
        total += np.abs(np.subtract(column, size, out=gap), out=gap)
    total /= len(columns)
    found = np.flatnonzero((total < max_distance) & ((codes ^ query.codes[0]) & query.masks[0] == 0))
    return found, total[found]


def _plain_scan(codes, windows, query, max_distance):
    """The same as one would first write it, on a sliding view of the heights."""
    total = np.abs(windows - query.sizes[0]).mean(axis=1)
    found = np.flatnonzero((total < max_distance) & ((codes ^ query.codes[0]) & query.masks[0] == 0))
    return found, total[found]


def matching() -> None:
    closes, rows = streams.walk(sized(4_200_000, 200_000), start=100_000), []
    for length in (3, 5, 7):
        stream = PriceStream(patterns.Settings(min_move=5, length=length))
        history, queries, *_ = stream.advance(np.arange(len(closes)), closes)[-2]
        history = type(history)(history.settings, history.thresholds, history.points[:END_POINTS])
        assert len(history.points) == END_POINTS
        queries, limits = queries[:300], history.thresholds
        codes, _, sizes = encode_runs(history.points, history.settings)
        heights = np.abs(np.diff(history.points["price"]))
        shapes = [encode_runs(query, history.settings, limits.tie_tolerance) for query in queries]
        scans = [
            partial(_plain_scan, codes.astype(np.int16), sliding_window_view(heights, length - 1)),
            partial(_scan, codes.astype(np.int16), sizes.T.copy()),
        ]
        found = [np.sort(history.search(query, END_POINTS)[0]) for query in queries]
        for scan in scans:
            assert all(
                np.array_equal(scan(q, limits.max_distance)[0], f) for q, f in zip(shapes, found, strict=True)
            )
        ours = _each(history.search, queries, END_POINTS, 15)
        plain, tuned = (_each(scan, shapes, limits.max_distance, 3) for scan in scans)
        matches = float(np.mean([len(own) for own in found]))
        rows.append([length, matches, ours, plain, tuned, plain / ours, tuned / ours])
    header = [
        "length",
        "matches",
        "distindex, µs",
        "NumPy, µs",
        "tuned NumPy, µs",
        "times NumPy",
        "times tuned",
    ]
    table("Matching one event against 100,000 turning points", header, rows)


def _each(search, queries, argument, repeats) -> float:
    def work():
        for query in queries:
            search(query, argument)

    return 1e6 * seconds(work, repeats) / len(queries)


def memory() -> None:
    rows, closes = [], streams.walk(4_000_000, start=100_000)
    for bars in sized((10_000, 100_000, 4_000_000), (10_000,)):
        prices = streams.table(closes[:bars])
        held = []
        for min_move in (1e9, 1e9, 5):  # the first loads the kernels; the second fixes no point
            tracemalloc.start()
            monitor = patterns.Monitor(min_move=min_move, searching=False)
            monitor.extend(prices)
            monitor.searching = True
            streams.fed(monitor, range(bars, bars + 50), closes[bars - 50 : bars][::-1])
            held.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.stop()
        rows.append([bars, held[1] / 1024, len(monitor.points), (held[2] - held[1]) / len(monitor.points)])
    table("A monitor's memory", ["bars", "KiB apart from the history", "points", "bytes a point"], rows)


def score_row(summary) -> list:
    scores = (summary.paper, summary.shuffled_paper, summary.tradable, summary.shuffled_tradable)
    cells = [
        f"{100 * s.hit_rate:.1f} ± {50 * (s.high - s.low):.1f}" if s.predictions else "none" for s in scores
    ]
    return [summary.tradable.predictions, *cells]


def accuracy(folder: Path) -> None:
    files = [folder / "stocks_1min_2024.parquet", folder / "fx_crypto_1min.parquet"]
    tables = (pq.read_table(file, columns=["symbol", "time", "close"]) for file in files)
    real = pa.concat_tables(one[: sized(None, 10_000)] for one in tables)

    def scores(prices=real, **options):
        return patterns.backtest(prices, engine="local", **options).summary

    sets = {"a random walk": streams.table(streams.walk(len(real), start=10_000)), "all nine": real}
    sets |= {
        name: real.filter(pc.field("symbol") == name) for name in sorted(real["symbol"].unique().to_pylist())
    }
    rows = [[name, len(prices), *score_row(scores(prices))] for name, prices in sets.items()]
    table("Percent right, with the defaults", ["prices", "bars", *SCORES], rows)

    changes = [
        *({"length": length} for length in (3, 4, 6, 7, 8)),
        *({"horizon": horizon} for horizon in (2, 3, 4, 5)),
        *({"hold": hold} for hold in (1, 5, 120)),
        {"smooth": 20},
        {"cross_symbol": True},
    ]
    rows = [["`{}={}`".format(*next(iter(c.items()))), *score_row(scores(**c))] for c in changes]
    table("One option changed, all nine symbols", ["option", *SCORES], rows)

    rivals = similarities(real) | fixed_intervals(real)
    assert rivals["permutation and amplitude"] == scores()
    rows = [[name, summary.events, *score_row(summary)] for name, summary in rivals.items()]
    table("The paper's rivals, all nine symbols", ["method", "searches", *SCORES], rows)

    rows = []
    for smooth in (1, 5, 20):
        summary = scores(smooth=smooth)
        rows.append(
            [smooth, summary.bars, summary.events, summary.searches_saved, summary.bars / summary.events]
        )
    table("Searches saved", ["`smooth`", "bars", "searches", "saved", "times fewer"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="|".join(PARTS))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared/data")
    arguments = parser.parse_args()
    logging.getLogger("distindex").setLevel(logging.ERROR)
    if "speed" in arguments.parts:
        segmentation()
        matching()
        memory()
    if "coverage" in arguments.parts:
        coverage()
    if "accuracy" in arguments.parts:
        if not (arguments.data / "prices").is_dir():
            parser.error(f"the minute bars are not in {arguments.data / 'prices'}; give --data")
        accuracy(arguments.data / "prices")


if __name__ == "__main__":
    main()
