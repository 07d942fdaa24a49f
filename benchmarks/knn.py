"""Exact kNN against FAISS and DaiSy: ``python -m benchmarks.knn [main | variants] [data sets]``.

"main" prints one table for searching and one for building. A data set whose name begins with "raw-" is
searched without normalising.
"""

import argparse
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import distindex
from benchmarks import approximate, datasets, levels
from benchmarks.peers import CORES, PEERS, Peer
from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.timing import SPINNING, Timing, best_build, time_peer
from benchmarks.workspace import check, compile_kernels, scratch

MAIN = sized(("walks", "ecg", "speech", "mix", "noise", "raw-walks", "raw-ecg"), ("walks", "raw-ecg"))
#: The name of the fastest FAISS index that finds 99% of the neighbours.
APPROXIMATE = "approximate"
#: A peer measures in float32, so it may swap a few neighbours that all but tie.
LEAST_AGREEMENT = 0.95


@dataclass
class Race:
    """One data set at one k."""

    ids: list[int]
    raw_reads: float
    peers: dict[str, Timing] = field(default_factory=dict)
    samples: dict[str, list[Timing]] = field(default_factory=dict)  # by kernel
    #: The approximate peer's settings and recalls, alone and batched.
    settings: list[approximate.Setting] = field(default_factory=list)
    recalls: list[float] = field(default_factory=list)

    def ours(self, kernel: str) -> Timing:
        return Timing(*map(median, zip(*self.samples[kernel], strict=True)))

    def lead(self, kernel: str, peers: Sequence[str]) -> str:
        """How many times faster we are than the fastest of some peers, alone / batched."""
        timings = [self.peers[name] for name in peers if name in self.peers]
        ratios = [
            min(theirs) / own for *theirs, own in zip(*timings, self.ours(kernel), strict=True) if theirs
        ]
        return " / ".join(f"{one:.1f}x" if one >= 1 else f"**it wins, {1 / one:.1f}x**" for one in ratios)


def _check_peer(name: str, peer: Peer, queries: np.ndarray, expected: np.ndarray) -> None:
    k = expected.shape[1]
    found = [*(peer.search(query[None], k)[0] for query in queries[:2]), *peer.search(queries[2:6], k)]
    agreement = np.mean([np.isin(hits, true) for hits, true in zip(found, expected, strict=False)])
    if agreement < LEAST_AGREEMENT:
        print(f"{name} found only {agreement:.0%} of the true neighbours", flush=True)


def compare(
    folder: Path,
    kernels: Mapping[str, Executor],
    name: str,
    shape: tuple[int, tuple[int, ...], int],
    peers: Sequence[str],
) -> tuple[int, dict[str, float], dict[int, Race]]:
    """How many series there are, the seconds that each index took to build, and a race for each k."""
    length, ks, count = shape
    normalize = not name.startswith("raw-")
    series, asked = datasets.load(name.removeprefix("raw-"), length, count, 2 * datasets.QUERIES, normalize)
    queries, tuning = np.split(asked, [datasets.QUERIES])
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

    def time_ours(k: int) -> None:
        """This follows each peer, since the machine's speed drifts."""
        for kernel, process in kernels.items():
            timing = process.submit(levels.timed, uri, queries, k, races[k].ids).result()
            races[k].samples.setdefault(kernel, []).append(timing)

    for peer_name in (one for one in PEERS if one in peers):
        peer = PEERS[peer_name](series)
        builds[peer_name] = peer.build_seconds
        for k, race in races.items():
            _check_peer(peer_name, peer, queries, np.reshape(race.ids, (-1, k)))
            race.peers[peer_name] = time_peer(peer_name, partial(peer.search, k=k), queries)
            time_ours(k)
        del peer
    for k, race in races.items():
        if APPROXIMATE in peers and name in approximate.CANDIDATES:
            settings = approximate.fastest(sized(approximate.FOLDER, folder), name, series, tuning, k)
            _time_approximate(race, settings, queries, k)
            del settings
            time_ours(k)
            builds |= {one: approximate.build(one, series)[1] for one in {own.name for own in race.settings}}
        elif not race.samples:
            time_ours(k)
    return len(series), builds, races


def _time_approximate(
    race: Race, settings: Sequence[approximate.Setting], queries: np.ndarray, k: int
) -> None:
    times = []
    for setting in settings:
        time.sleep(SPINNING)
        runs = [setting.search(queries, k) for _ in range(sized(3, 1))]
        times.append(median(took for took, _ in runs))
        race.recalls.append(approximate.recall(runs[0][1], np.reshape(race.ids, (-1, k))))
        race.settings.append(setting._replace(index=None))
    race.peers[APPROXIMATE] = Timing(*times)


def main_tables(folder: Path, names: list[str], lesser: list[str], peers: list[str]) -> None:
    searches, builds = [], []
    exact = [name for name in PEERS if name in peers]
    trained = [name for name in exact if name != "Flat"]
    with levels.processes(folder, tuple(lesser)) as kernels:
        best = next(iter(kernels))
        for name in names:
            count, built, races = compare(folder, kernels, name, (256, (10,), datasets.COUNT), peers)
            race = races[10]
            theirs = [race.peers.get(peer, "") for peer in (*exact, APPROXIMATE)]
            recalls = " / ".join(f"{one:.1%}" for one in race.recalls)
            leads = race.lead(best, exact), race.lead(best, [APPROXIMATE])
            searches.append([name, count, *map(race.ours, kernels), *theirs, recalls, *leads, race.raw_reads])
            spent = " / ".join(f"{built[one.name]:.3g}" for one in race.settings)
            chosen = " / ".join(map(str, race.settings))
            builds.append([name, *(built[who] for who in ("distindex", *trained)), spent, chosen])
            print(*searches[-1], *builds[-1][1:], sep="; ", file=sys.stderr, flush=True)
    header = ["data", "series", *kernels, *exact, "FAISS at 99%", "its recall"]
    header += ["lead over the exact peers", "over FAISS at 99%", "raw reads"]
    table("k = 10, length 256: ms per query, alone / in a batch of 1,000", header, searches)
    header = ["data", "distindex", *trained, "FAISS at 99%", "which is, alone / batched"]
    table("Seconds to build", header, builds)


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
                count, _, races = compare(folder, kernels, name, (length, ks, most), list(PEERS))
                for k, race in races.items():
                    times = race.ours(best), *race.peers.values()
                    rows.append([name, count, length, k, *times, race.lead(best, list(PEERS))])
    header = ["data", "series", "length", "k", best, *PEERS, "lead"]
    table("Other k and lengths: ms per query, alone / in a batch of 1,000", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("all", "main", "variants"), default="all")
    parser.add_argument("data", nargs="*", help=f"of {', '.join(MAIN)}")
    peers, lesser = [*PEERS, APPROXIMATE], ["avx512bw", "avx-vnni", "avx2"]
    parser.add_argument("--peers", nargs="+", choices=peers, default=peers, help="of the main part")
    parser.add_argument(
        "--kernels", nargs="*", choices=lesser, default=sized(lesser, []), help="beside the best"
    )
    options = parser.parse_args()
    print(f"{CORES} cores of {levels.cpu_name()}", flush=True)
    with scratch(6) as room:
        compile_kernels(room)
        if options.part != "variants":
            main_tables(room, options.data or list(MAIN), options.kernels, options.peers)
        if options.part != "main":
            variants(room, options.data or sized(["walks", "noise"], ["noise"]))


if __name__ == "__main__":
    main()
