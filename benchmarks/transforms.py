"""The experiments of Wu, Agrawal and El Abbadi (CIKM 2000) on S&P 500 closes, and the choice of `auto`.

python -m benchmarks.transforms [--plot FILE]
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.datasets import DATA, load
from benchmarks.report import table
from benchmarks.sizes import sized
from distindex.plots.figure import render
from distindex.plots.transforms import draw_transforms
from distindex.search.codec import encode_series
from distindex.search.distances import prepared
from distindex.transforms.comparison import TransformScores, score_transforms

STOCKS, DAYS, WINDOW = sized(100, 3), 360, 128
SIZES, RADII = (4, 8, 16, 32, 64), (100, 200, 300, 400, 500)


def closes() -> np.ndarray:
    """The first days of every symbol that has all days, in the order of the symbols."""
    prices = pq.read_table(DATA / "prices" / "sp500_daily_close.parquet")
    prices = prices.sort_by([("symbol", "ascending"), ("date", "ascending")])
    _, first, counts = np.unique(prices["symbol"].to_numpy(), return_index=True, return_counts=True)
    return prices["close"].to_numpy()[first[counts == counts.max(), None] + np.arange(DAYS)].astype(float)


def windows(stocks: np.ndarray) -> np.ndarray:
    """A window from every day, wrapping round, scaled to [-100, 100], in random order."""
    rows = stocks[:, (np.arange(DAYS)[:, None] + np.arange(WINDOW)) % DAYS].reshape(-1, WINDOW)
    scaled = 200 * (rows - rows.min(axis=1, keepdims=True)) / np.ptp(rows, axis=1, keepdims=True) - 100
    return np.random.default_rng(0).permutation(scaled)


def percentages(title: str, heading: str, measure: str, rows: dict[int, list[TransformScores]]) -> None:
    names = [found.transform for found in next(iter(rows.values()))]
    cells = [[key, *(f"{100 * getattr(found, measure):.1f}" for found in row)] for key, row in rows.items()]
    table(f"{title}, %", [heading, *names], cells)


def paper(plot: str | None) -> None:
    stocks = closes()
    rows, fitted = windows(stocks[:STOCKS]), windows(stocks[STOCKS : 2 * STOCKS])
    print(f"{len(rows):,} windows of {WINDOW}; PCA is fitted to those of the next {STOCKS} symbols")

    twenty = [
        m for m in score_transforms(rows, fitted, [20, 40]) if m.size == (40 if "dft" in m.transform else 20)
    ]
    percentages("Energy in 20 coefficients (40 numbers for a DFT)", "coefficients", "energy", {20: twenty})
    found = score_transforms(rows, fitted, SIZES)
    by_size = {size: [m for m in found if m.size == size] for size in SIZES}
    percentages("Energy", "numbers", "energy", by_size)
    percentages("Reconstruction error", "numbers", "reconstruction_error", by_size)
    percentages("Matching error", "numbers", "matching_error", by_size)
    percentages("Precision out to the 10th neighbour", "numbers", "precision", by_size)
    by_radius = {radius: score_transforms(rows, fitted, [8], radius=radius) for radius in RADII}
    percentages("Precision with 8 numbers", "radius", "precision", by_radius)
    if plot:
        title = f"{len(rows):,} windows of {WINDOW} daily closes"
        figure = draw_transforms(pa.Table.from_pylist([m._asdict() for m in found]), title)
        Path(plot).write_bytes(render(figure, plot))


def choices(count: int = sized(70_000, 1000)) -> None:
    lines = []
    for name in ("walks", "ecg", "speech", "mix", "noise"):
        rows = load(name, count=count)[0]
        rows = rows[np.random.default_rng(0).choice(len(rows), count, replace=False)]
        chosen = [
            encode_series(
                rows.__getitem__, size, rows.shape[1], extremes=None, leaf_size=1024, transform="auto"
            )
            for size in (count, sized(20_000, 500))
        ]
        judged, fitted = np.split(prepared(rows[:10_000], True), 2)
        errors = {
            m.transform: m.matching_error for m in score_transforms(judged, fitted, [32], strongest=True)
        }
        cells = [f"{100 * errors[transform]:.1f}" for transform in ("mirrored-dft", "haar", "pca")]
        lines.append([name, *cells, *(shard.transform for shard in chosen)])
    header = ["data", "dft", "haar", "pca", f"auto, {count:,} series", "auto, 20,000 series"]
    table("Matching error of the strongest 32 numbers, %, and the choice for a shard", header, lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", help="draw the paper's experiments to this file")
    paper(parser.parse_args().plot)
    choices()
