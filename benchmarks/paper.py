"""The evaluation of the DSTree paper (Wang et al., VLDB 2013): one tree, leaves of 100, k = 1.

    python -m benchmarks.paper [DATA[:LENGTH] ...] [--series N]

Half of the queries are series of the collection and half are fresh. Everything reported is a count or a
ratio of distances, so none of it depends on the machine.
"""

import argparse
from collections import defaultdict

import numpy as np

from benchmarks.datasets import COUNT, load
from benchmarks.report import table
from benchmarks.sizes import sized
from distindex.search.bases import spectrum
from distindex.search.candidates import Thresholds
from distindex.search.codec import DONE, Encoded, encode_series, lane_masks, scan_shard
from distindex.search.distances import measure, prepared
from distindex.search.dstree import Tree, home_leaf, node_bounds, pyramids, segment_widths
from distindex.search.tally import ESTIMATE, make_grid, tree_tally

LEAF_SIZE, QUERIES, BINS, BLOCK = 100, sized(200, 10), 50, 2048
LEVELS = {"0": 0.0, "1/3": 1 / 3, "2/3": 2 / 3, "1": 1.0}
SETS = sized(("mix:64", "mix:128", "mix:256", "mix:512", "ecg:256"), ("mix:64", "ecg:256"))


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0))


def _finest(rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Points whose distance is the EAPCA lower bound under the finest segmentation."""
    finest = len(widths) // 2
    return (pyramids(rows, widths)[:, finest:] * np.sqrt(widths[finest:, None])).reshape(len(rows), -1)


def brute_force(rows: np.ndarray, order: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``[query, position]``: every distance, and the best lower bound that any leaf could give for it."""
    widths = segment_widths(rows.shape[1])
    true, best_bound = np.empty((2, len(queries), len(rows)), np.float32)
    for start in range(0, len(rows), BLOCK):
        block = prepared(rows[order[start : start + BLOCK]], True)
        true[:, start : start + BLOCK] = _distances(queries, block)
        best_bound[:, start : start + BLOCK] = _distances(_finest(queries, widths), _finest(block, widths))
    return true, best_bound


def survivors(shard: Encoded, query: np.ndarray) -> np.ndarray:
    """The positions that the tree and the codes leave to be read."""
    widths, thresholds = segment_widths(query.shape[1]), Thresholds.nearest(1, np.full(1, np.inf))
    outcome, found, _ = scan_shard(
        shard.tree,
        shard.codes,
        shard.basis,
        widths,
        spectrum(query, shard.transform),
        pyramids(query, widths),
        np.arange(1),
        np.zeros((0, 3), np.int64),
        lane_masks(np.ones(len(shard.order), bool)),
        thresholds,
        1 << 16,
        None,
        None,
    )
    assert outcome == DONE
    return found["address"]


def without_deviations(tree: Tree) -> Tree:
    """The same tree, knowing only its means."""
    ranges = tree.synopses.ranges.copy()
    ranges[:, 2:] = 0, np.inf
    return tree._replace(synopses=tree.synopses._replace(ranges=ranges))


def shape(tree: Tree, depth: np.ndarray) -> dict[str, float]:
    leaves = tree.left < 0
    return {
        "series": int(tree.stop[0]),
        "nodes": len(tree.left),
        "series per leaf": tree.stop[0] / leaves.sum(),
        "segments per node": len(tree.synopses.segment) / len(tree.left),
        "mean depth of a leaf": depth[leaves].mean(),
        "its deviation over its mean": depth[leaves].std() / depth[leaves].mean(),
        "height": int(depth.max()),
    }


def histogram_errors(
    tree: Tree, pyramid: np.ndarray, widths: np.ndarray, true: np.ndarray
) -> dict[str, float]:
    """The total variation from the exact histogram at each level, and that of knowing only the root."""
    edges = np.linspace(0, 2 * np.sqrt(widths[1]), BINS + 1)  # no z-normalised series are farther apart
    exact = np.histogram(np.minimum(true, edges[-1]), edges)[0]
    grid, errors = make_grid(edges, cells=BINS, holds_all=True), {}
    for label, level in LEVELS.items():
        estimate = tree_tally(tree, pyramid, widths, tree.stop - tree.start, grid, level)[ESTIMATE, 1:-1]
        errors[f"histogram error, level {label}"] = np.abs(estimate - exact).sum() / (2 * len(true))
    return errors


def evaluate(name: str, length: int, count: int) -> dict[str, float]:
    rows, fresh = load(name, length, count, QUERIES // 2)
    known = rows[np.random.default_rng(2).choice(len(rows), QUERIES // 2, replace=False)]
    queries, widths = prepared(np.concatenate([known, fresh]), True), segment_widths(length)
    shard = encode_series(
        rows.__getitem__, len(rows), length, extremes=None, leaf_size=LEAF_SIZE, transform="auto"
    )
    tree, means_only = shard.tree, without_deviations(shard.tree)
    leaves = np.flatnonzero(tree.left < 0)
    leaves = leaves[np.argsort(tree.start[leaves])]
    starts, sizes = tree.start[leaves], (tree.stop - tree.start)[leaves]
    true, best_bound = brute_force(rows, shard.order, queries)

    def nearest(positions: np.ndarray, q: int) -> float:
        which = np.zeros(len(positions), np.int64)
        return measure(rows[shard.order[positions]], queries[[q]], which, True).min()

    seen = defaultdict(list)
    for q, pyramid in enumerate(pyramids(queries, widths)):
        best, read = (
            nearest(np.flatnonzero(true[q] <= true[q].min() + 1e-3), q),
            survivors(shard, queries[[q]]),
        )
        assert nearest(read, q) == best, "the search lost the nearest series"
        lower, upper, depth = node_bounds(tree, pyramid, widths)
        loose = node_bounds(means_only, pyramid, widths)[0]
        home = home_leaf(tree, pyramid)
        guess = nearest(np.arange(tree.start[home], tree.stop[home]), q)
        # Best first, a search opens its home leaf and then exactly those bounded below the answer.
        opened, opened_by_means = ((bound[leaves] < best) | (leaves == home) for bound in (lower, loose))
        pruned = 100 * (1 - sizes[opened].sum() / len(rows))
        error = 100 * (guess / best - 1) if guess > best else 0.0
        facts = {
            "pruned by the tree, %": pruned,
            "series left by the codes": len(read),
            "heuristic error, %": error,
        }
        if q < len(known):
            facts["from the data: pruned by the tree, %"] = pruned
            facts["from the data: heuristic error, %"] = error
        else:
            least, most = np.minimum.reduceat(true[q], starts), np.maximum.reduceat(true[q], starts)
            facts |= {
                "fresh: pruned by the tree, %": pruned,
                "fresh: queries with under half pruned, %": 100.0 * (pruned < 50),
                "fresh: pruned by means alone, %": 100 * (1 - sizes[opened_by_means].sum() / len(rows)),
                "fresh: pruned with a leaf for each series, %": 100 * np.mean(best_bound[q] >= best),
                "fresh: series left by the codes": len(read),
                "fresh: heuristic error, %": error,
                "fresh: LB tightness in opened leaves": np.mean((lower[leaves] / least)[opened]),
                "fresh: LB tightness in opened leaves, means alone": np.mean((loose[leaves] / least)[opened]),
                "fresh: LB tightness": np.mean(lower[leaves] / least),
                "fresh: LB tightness, means alone": np.mean(loose[leaves] / least),
                "fresh: UB tightness": np.mean(most / upper[leaves]),
            }
        facts |= histogram_errors(tree, pyramid, widths, true[q])
        for fact, value in facts.items():
            seen[fact].append(value)
    return shape(tree, depth) | {fact: float(np.mean(seen[fact])) for fact in sorted(seen)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sets", nargs="*", default=SETS, help="mix, walks, noise, ecg or speech")
    parser.add_argument("--series", type=int, default=COUNT, help="the size of a synthetic set")
    options, columns = parser.parse_args(), []
    for given in options.sets:
        name, _, length = given.partition(":")
        columns.append(evaluate(name, int(length or 256), options.series))
    rows = [[fact, *(column[fact] for column in columns)] for fact in columns[0]]
    table(f"Means over {QUERIES} queries", ["", *options.sets], rows)


if __name__ == "__main__":
    main()
