"""Time and memory."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist, pdist

from benchmarks.report import seconds, table
from benchmarks.sizes import sized
from benchmarks.sources.simulated import claims_of, simulate
from distindex.engine import get_engine
from distindex.sources import rank
from distindex.sources.cohesion import score_claims
from distindex.sources.settings import RankSettings


def speed(_):
    random = np.random.default_rng(0)
    values = simulate(random, random.uniform(0.5, 1.5, sized(2000, 50)), sized(20_000, 200))
    claims, engine = claims_of(values), get_engine("local")
    rank(claims_of(values[:5, :5]))  # compiles

    def pdist_on_all_cores():
        bands = np.array_split(values, 4 * engine.width)
        with ThreadPoolExecutor(engine.width) as threads:
            list(threads.map(lambda pair: cdist(*pair), combinations(bands, 2)))
            list(threads.map(pdist, bands))

    loaded = rank(claims)._claims
    ours = {
        "agreement matrix and scores": seconds(
            lambda: score_claims(loaded, RankSettings(), engine, False), 3
        ),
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
    for sources, keys, files in sized(
        ((200, 10_000, 10), (200, 10_000, 50), (10_000, 500, 1)), [(20, 100, 2)]
    ):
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
    for millions, files in sized(((2, "key"), (20, "key"), (20, "source"), (100, "key")), [(2, "key")]):
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "claims").mkdir()
            values = simulate(random, np.linspace(0.5, 1.5, 200), sized(5000, 50) * millions)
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
