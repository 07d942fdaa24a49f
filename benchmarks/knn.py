"""Exact kNN against FAISS and DaiSy: ``python -m benchmarks.knn [main | variants] [data sets]``.

A data set whose name begins with "raw-" is searched without normalising.
"""

import shutil
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import distindex
from benchmarks import datasets, levels
from benchmarks.peers import CORES, PEERS, Peer
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.timing import Timing, best_build, time_peer
from benchmarks.workspace import check, compile_kernels, scratch

MAIN = sized(("walks", "ecg", "speech", "mix", "noise", "raw-walks", "raw-ecg"), ("walks", "raw-ecg"))
#: The factors by which one query at a time, and a batch, should beat the fastest peer.
TARGETS_WITH_VNNI = {"walks": (10, 30), "ecg": (15, 40), "speech": (4, 8), "noise": (5, 6)}
TARGETS_WITHOUT = {"walks": (8, 22), "ecg": (12, 30), "speech": (4, 5), "noise": (5, 2.5)}
#: A peer measures in float32, so it may swap a few neighbours that all but tie.
LEAST_AGREEMENT = 0.95


@dataclass
class Race:
    """One data set at one k."""

    ids: list[int]
    raw_reads: float
    peers: dict[str, Timing] = field(default_factory=dict)
    samples: dict[str, list[Timing]] = field(default_factory=dict)  # by kernel

    def ours(self, kernel: str) -> Timing:
        return Timing(*map(median, zip(*self.samples[kernel], strict=True)))

    def ratios(self, kernel: str) -> list[float]:
        fastest = map(min, zip(*self.peers.values(), strict=True))
        return [theirs / own for theirs, own in zip(fastest, self.ours(kernel), strict=True)]


def _check_peer(name: str, peer: Peer, queries: np.ndarray, expected: np.ndarray) -> None:
    k = expected.shape[1]
    found = [*(peer.search(query[None], k)[0] for query in queries[:2]), *peer.search(queries[2:6], k)]
    agreement = np.mean([np.isin(hits, true) for hits, true in zip(found, expected, strict=False)])
    if agreement < LEAST_AGREEMENT:
        print(f"{name} found only {agreement:.0%} of the true neighbours", flush=True)


def compare(
    folder: Path, kernels: Mapping[str, Executor], name: str, length: int, ks: tuple[int, ...], count: int
) -> tuple[int, dict[str, float], dict[int, Race]]:
    """How many series there are, the seconds that each index took to build, and a race for each k."""
    normalize = not name.startswith("raw-")
    series, queries = datasets.load(name.removeprefix("raw-"), length, count, normalize=normalize)
    uri = folder / "index"
    took, index = best_build(
        lambda: distindex.build(series, uri, normalize=normalize, engine="local"),
        clear=lambda: shutil.rmtree(uri, ignore_errors=True),
    )
    builds = {"distindex": took}
    races = {}
    with index:
        for k in ks:
            answer = index.knn(queries, k)
            check(answer, series, queries, k, normalize)
            races[k] = Race(answer.ids, answer.stats.series_read / len(queries))
    for peer_name, make in PEERS.items():
        peer = make(series)
        builds[peer_name] = peer.build_seconds
        for k, race in races.items():
            _check_peer(peer_name, peer, queries, np.reshape(race.ids, (-1, k)))
            race.peers[peer_name] = time_peer(peer_name, partial(peer.search, k=k), queries)
            for kernel, process in kernels.items():  # beside each peer, since the machine's speed drifts
                timing = process.submit(levels.timed, uri, queries, k, race.ids).result()
                race.samples.setdefault(kernel, []).append(timing)
        del peer
    return len(series), builds, races


def _verdict(race: Race, name: str, kernel: str) -> str:
    targets = (TARGETS_WITH_VNNI if "vnni" in kernel else TARGETS_WITHOUT).get(name)
    reached = "{:.1f}x / {:.1f}x".format(*race.ratios(kernel))
    return reached + (" ({}x / {}x)".format(*targets) if targets else "")


def main_table(folder: Path, names: list[str]) -> None:
    times, ratios, builds = [], [], []
    lesser = sized(("avx512bw", "avx-vnni", "avx2"), ())  # each has to be compiled
    with levels.processes(folder, lesser) as kernels:
        for name in names:
            count, built, races = compare(folder, kernels, name, 256, (10,), datasets.COUNT)
            race = races[10]
            times.append([name, count, *map(race.ours, kernels), *race.peers.values(), race.raw_reads])
            ratios.append([name, *(_verdict(race, name, kernel) for kernel in kernels)])
            spent = [built[who] for who in ("distindex", "Panorama", "Hercules")]
            builds.append([name, *spent, f"{spent[0] / min(spent[1:]):.2f}"])
            print(*ratios[-1], sep="; ", file=sys.stderr, flush=True)
    header = ["data", "series", *kernels, *PEERS, "raw reads"]
    table("k = 10, length 256: ms per query, alone / in a batch of 1,000", header, times)
    table("Times faster than the fastest peer, alone / batched (target)", ["data", *kernels], ratios)
    table("Seconds to build", ["data", "distindex", "Panorama", "Hercules", "over the faster"], builds)


def variants(folder: Path, names: list[str]) -> None:
    rows = []
    shapes = (
        (256, (1, 100), datasets.COUNT),
        (64, (10,), datasets.COUNT),
        (1024, (10,), datasets.COUNT // 4),
    )
    with levels.processes(folder, ()) as kernels:
        (best,) = kernels
        for name in names:
            for length, ks, most in sized(shapes, shapes[1:2]):
                count, _, races = compare(folder, kernels, name, length, ks, most)
                for k, race in races.items():
                    ratios = [f"{ratio:.1f}x" for ratio in race.ratios(best)]
                    rows.append([name, count, length, k, race.ours(best), *race.peers.values(), *ratios])
    header = ["data", "series", "length", "k", best, *PEERS, "alone", "batch"]
    table("Other k and lengths: ms per query, alone / in a batch of 1,000", header, rows)


if __name__ == "__main__":
    which, *chosen = sys.argv[1:] or ["all"]
    if which not in ("all", "main", "variants"):
        raise SystemExit(__doc__)
    print(f"{CORES} cores of {levels.cpu_name()}", flush=True)
    with scratch(6) as room:
        compile_kernels(room)
        if which != "variants":
            main_table(room, chosen or list(MAIN))
        if which != "main":
            variants(room, chosen or sized(["walks", "noise"], ["noise"]))
