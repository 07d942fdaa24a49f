"""Accuracy, speed and memory of ranking sources: ``python -m benchmarks.sources [SECTION ...]``."""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

from benchmarks.report import seconds, table
from distindex.engine import get_engine
from distindex.sources import rank
from distindex.sources.scoring.records import measure
from distindex.sources.settings import AGREEMENTS, NORMALIZATIONS, Settings


def claims_of(values):
    """The claims of an array indexed by source and key, or by time, source and key."""
    names = ("time", "source", "key")[-values.ndim :]
    labels = np.indices(values.shape, np.int32).reshape(values.ndim, -1)
    return pa.table(dict(zip(names, labels, strict=True)) | {"value": values.ravel()})


def simulate(random, errors, keys):
    """Uniform true values from 0 to 10, plus Gaussian noise with the deviations `errors`."""
    truth = random.uniform(0, 10, (*errors.shape[:-1], 1, keys))
    return truth + random.normal(size=(*errors.shape, keys)) * errors[..., None]


def paper(_):
    runs = []
    for seed in range(200):
        random = np.random.default_rng(seed)
        errors = np.abs(random.normal(size=100))
        runs.append((claims_of(simulate(random, errors, 20)), set(np.argsort(errors)[:10])))

    def precision(**options):
        return float(
            np.mean([len(best & set(rank(claims, **options).top(10))) / 10 for claims, best in runs])
        )

    rows = [
        [agreement]
        + [
            "refused"
            if (agreement, name) == ("euclidean", "none")
            else precision(
                agreement=agreement, normalization=name, tolerance=0.1 if agreement == "overlap" else None
            )
            for name in NORMALIZATIONS
        ]
        for agreement in AGREEMENTS
    ]
    table("The paper's test: precision at 10, 200 runs", ["agreement", *NORMALIZATIONS], rows)
    dampings = (0.1, 0.5, 0.9)
    table(
        "The same by damping",
        ["damping", *dampings],
        [["precision", *(precision(damping=f) for f in dampings)]],
    )


def alerts(_):
    rows = []
    for keys, factor in product((20, 100), (1, 1.5, 2, 10)):
        delays, false = [], 0
        for seed in range(100):
            random = np.random.default_rng([seed, keys, int(10 * factor)])
            errors = np.tile(random.uniform(0.5, 1.5, 20), (40, 1))
            errors[20:, 0] *= factor
            found = rank(claims_of(simulate(random, errors, keys)), time="time").alerts().to_pandas()
            true = (found.source == 0) & (found.period >= 20) & (factor > 1)
            false += int((~true).sum())
            delays += list(found.period[true][:1] - 19)
        flagged = (
            [len(delays), float(np.median(delays)), float(np.quantile(delays, 0.9))] if delays else [""] * 3
        )
        healthy = 100 * (20 * 37 - 20 * (factor > 1))
        rows.append([keys, f"{factor}×" if factor > 1 else "unchanged", *flagged, 1000 * false / healthy])
    header = [
        "keys a period",
        "noise",
        "flagged of 100",
        "median periods",
        "90th percentile",
        "false alerts per 1,000",
    ]
    table("One of 20 sources fails after 20 of 40 periods", header, rows)


def intervals(_):
    rows = []
    for keys in (20, 200):
        covered, widths = [], []
        for seed in range(30):
            random = np.random.default_rng([seed, keys])
            errors = random.uniform(0.5, 1.5, 20)
            found = rank(claims_of(simulate(random, errors, keys))).intervals().to_pandas()
            true = errors.argsort().argsort()[found.source] + 1
            covered += list((found.rank_low <= true) & (true <= found.rank_high))
            widths += list(found.rank_high - found.rank_low + 1)
        rows.append([keys, float(np.mean(covered)), float(np.mean(widths))])
    table(
        "90% intervals for the ranks of 20 sources, 30 runs",
        ["keys", "hold the true rank", "mean ranks"],
        rows,
    )


def real_sets(folder):
    """Each set's name, claims, true values and key columns."""
    claims, truth = (pd.read_parquet(folder / f"weather_{part}.parquet") for part in ("claims", "truth"))
    for name in ("temperature", "humidity", "pressure", "visibility", "realfeel"):
        yield (
            f"weather ({name})",
            claims[claims.attribute == name],
            truth[truth.attribute == name],
            ["city", "hour"],
        )
    for name, key, suffix in (
        ("pm25", "time", "parquet"),
        ("emotion", "key", "csv"),
        ("population", "key", "parquet"),
    ):
        read = getattr(pd, f"read_{suffix}")
        yield name, read(folder / f"{name}_claims.{suffix}"), read(folder / f"{name}_truth.{suffix}"), [key]


def averaged(frame, by):
    return frame.astype({"value": float}).groupby(by, as_index=False).value.mean()


def true_errors(claims, truth, key):
    """The mean absolute error of each source that has at least 20 claims with a true value."""
    both = averaged(claims, ["source", *key]).merge(averaged(truth, key), on=key)
    errors = (both.value_x - both.value_y).abs().groupby(both.source)
    return errors.mean()[errors.size() >= 20]


def real(folder):
    correlations, consensus = {}, []
    for name, claims, truth, key in real_sets(folder):
        ranking, errors = rank(claims, key=key), true_errors(claims, truth, key)
        if len(errors) >= 5:
            plain, by_key = (
                rank(claims, key=key, scale="none", robust=False),
                rank(claims, key=key, scale="key"),
            )
            orders = [found.to_pandas().set_index("source")["rank"] for found in (ranking, by_key, plain)]
            means = averaged(claims, ["source", *key])
            strays = (means.value - means.groupby(key).value.transform("median")).abs()
            orders.append(strays.groupby(means.source).mean())
            correlations[name] = [len(errors), *(spearmanr(o[errors.index], errors)[0] for o in orders)]
        row = [name]
        for method in ("weighted", "mean", "median"):
            both = ranking.consensus(method=method).to_pandas().merge(averaged(truth, key), on=key)
            error = float((both.value_x - both.value_y).abs().mean())
            row.append(f"{error:.1e}" if error > 1e6 else error)
        consensus.append(row)
    three = np.mean([correlations[name][1:] for name in ("weather (temperature)", "pm25", "emotion")], axis=0)
    rows = [[name, *row] for name, row in correlations.items()] + [
        ["mean of temperature, pm25, emotion", "", *three]
    ]
    header = ["set", "sources", "default", 'scale="key"', "plain", "distance from the median"]
    table("Spearman correlation of rank with true error", header, rows)
    table("Mean absolute error of the consensus", ["set", "weighted", "mean", "median"], consensus)


def speed(_):
    random = np.random.default_rng(0)
    values = simulate(random, random.uniform(0.5, 1.5, 2000), 20_000)
    claims, engine = claims_of(values), get_engine("local")
    rank(claims_of(values[:5, :5]))  # compiles

    def pdist_on_all_cores():
        bands = np.array_split(values, 4 * engine.width)
        with ThreadPoolExecutor(engine.width) as threads:
            list(threads.map(lambda pair: cdist(*pair), combinations(bands, 2)))
            list(threads.map(pdist, bands))

    staged = rank(claims)._claims
    ours = {
        "agreement matrix and scores": seconds(lambda: measure(staged, Settings(), engine, False), 3),
        "all of rank(), from a table of 40 million claims": seconds(lambda: rank(claims), 3),
    }
    single, threaded = seconds(lambda: pdist(values)), seconds(pdist_on_all_cores)
    peers = {"pdist, from a ready matrix": single, f"the same in blocks on {engine.width} threads": threaded}
    rows = [[name, time, single / time, threaded / time] for name, time in (peers | ours).items()]
    table("2,000 sources × 20,000 keys", ["", "seconds", "× pdist", "× threaded"], rows)


CHILD = """
import sys, time
from distindex.sources import rank
start = time.perf_counter()
rank(sys.argv[1], engine="local")
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) * 1024 / 1e6)
"""


def memory(folder):
    def cost(path):
        done = subprocess.run([sys.executable, "-c", CHILD, path], capture_output=True, text=True, check=True)
        return [*map(float, done.stdout.split())]

    rows = [["population: 4,082 sources, 42,480 keys", *cost(folder / "population_claims.parquet")]]
    random = np.random.default_rng(0)
    for sources, keys, files in ((200, 10_000, 10), (200, 10_000, 50), (10_000, 500, 1)):
        with tempfile.TemporaryDirectory() as scratch:
            for part in range(files):
                claims = claims_of(simulate(random, np.linspace(0.5, 1.5, sources), keys))
                claims = claims.set_column(1, "key", pa.array(claims["key"].to_numpy() + part * keys))
                pq.write_table(claims, f"{scratch}/{part}.parquet", use_dictionary=["source"])
            rows.append(
                [f"{sources:,} sources, {files * len(claims) // 10**6} million claims", *cost(scratch)]
            )
    table("From Parquet, in a new process", ["claims", "seconds", "peak MB"], rows)


DRIVER = """
import sys, time
from distindex.engine.connect import start_private
from distindex.sources import rank

def peak():
    line = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6

def cost(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    print(time.perf_counter() - wall, time.process_time() - cpu, peak())
    return result

start_private()
rank(sys.argv[2], engine="ray").consensus()  # starts the workers and loads the kernels
print(peak())
ranking = cost(lambda: rank(sys.argv[1], engine="ray"))
cost(lambda: (ranking.wild, ranking.consensus(), ranking.communities(), ranking.intervals(resamples=2)))
"""


def driver(checkout):
    """The cost to Ray's driver, of this distindex or of the one in the folder `checkout`."""
    rows, random = [], np.random.default_rng(0)
    environment = os.environ | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    for millions, files in ((2, "key"), (20, "key"), (20, "source"), (100, "key")):
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "claims").mkdir()
            values = simulate(random, np.linspace(0.5, 1.5, 200), 5000 * millions)
            pq.write_table(claims_of(values[:, :5000]), f"{scratch}/warm.parquet")
            axis = int(files == "key")
            for number, part in enumerate(np.split(values, millions if axis else 200, axis)):
                claims = claims_of(part)
                labels = claims[files].to_numpy() + number * part.shape[axis]
                pq.write_table(claims.set_column(axis, files, [labels]), f"{scratch}/claims/{number}.parquet")
            command = [sys.executable, "-c", DRIVER, "claims", "warm.parquet"]
            done = subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=scratch, env=environment)
            rows.append([f"{millions} million, in files by {files}", *map(float, done.stdout.split())])
    costs = ["seconds", "CPU seconds", "peak MB"]
    header = ["claims", "MB before", *(f"{work}: {cost}" for work in ("rank", "findings") for cost in costs)]
    table("The driver on Ray, for 200 sources", header, rows)


def main():
    sections = {
        section.__name__: section for section in (paper, real, alerts, intervals, speed, memory, driver)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument(
        "--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data" / "sources"
    )
    parser.add_argument(
        "--checkout", type=Path, help="for driver: the folder of another version of distindex"
    )
    arguments = parser.parse_args()
    logging.getLogger("distindex").setLevel(logging.ERROR)
    for name in arguments.sections or sections:
        if name in ("real", "memory") and not arguments.data.is_dir():
            print(f"\n{name} needs the real claims; name their folder with --data")
        elif name == "driver":
            driver(arguments.checkout)
        else:
            sections[name](arguments.data)


if __name__ == "__main__":
    main()
