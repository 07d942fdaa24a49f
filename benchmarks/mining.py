"""Discords, motifs and self-joins against SCAMP, STUMPY, ATTIMO and FAISS. Our times include the build.

The work of SCAMP and STUMPY is quadratic, so they are timed at 2^18 and 2^16 points and scaled. FAISS Flat is
timed on a sample of the queries. Name parts to run only those: windows, attimo, growth, series, channels,
kept, and release, which compares this checkout with the last release on the best kernel and on AVX2.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

import distindex
from benchmarks.checkouts import HERE, process_on
from benchmarks.datasets import COUNT, ecg_records, speech_clips, synthetic
from benchmarks.peers import CORES
from benchmarks.release import released_code
from benchmarks.report import seconds, table
from benchmarks.sizes import TOY, sized
from benchmarks.workspace import scratch
from cluster.cpu_levels import by_kernel
from tests.naive import distances

LENGTH = 256
POINTS = sized(1 << 20, 1 << 12)
#: The points of a signal on which SCAMP and the release are timed.
SHORT = sized(1 << 18, 1 << 11)
SIGNALS = ("ECG", "walk", "speech", "noise")
CALLS = ("discords", "motifs", "self_join")
_SAMPLE = 2000
#: ATTIMO is stopped after this many times our seconds.
_PATIENCE = 6


@cache
def _signal(name: str) -> np.ndarray:
    if name == "ECG":
        return np.concatenate(list(ecg_records().values()))[:POINTS].astype(np.float64)
    if name == "speech":
        return np.concatenate(speech_clips()[0])[:POINTS].astype(np.float64)
    noise = np.random.default_rng(0).standard_normal(POINTS)
    return noise.cumsum() if name == "walk" else noise


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    value = work(*arguments, **options)
    return time.perf_counter() - started, value


def _built(data: Any, folder: Any, **options: Any) -> tuple[float, distindex.Index]:
    return _timed(
        distindex.build, data, tempfile.mkdtemp(dir=folder), engine="local", progress=False, **options
    )


def _whole_answer(index: distindex.Index, call: str, length: int = LENGTH, **options: Any) -> Any:
    return getattr(index, call)(length=length, **options).to_pandas()


def _stumpy_profile(signal: np.ndarray) -> np.ndarray:
    import stumpy

    return stumpy.stump(signal, LENGTH)[:, 0].astype(float)


def _scamp_profile(signal: np.ndarray) -> np.ndarray:
    import pyscamp

    return pyscamp.selfjoin(signal, LENGTH, threads=CORES)[0]


def _peer_seconds(
    profile_of: Callable[[np.ndarray], np.ndarray], signal: np.ndarray, exclusion: int, folder: Any
) -> float:
    """A peer's seconds for each point squared. Its profile also checks ours."""
    profile_of(signal[:2000])
    took, profile = _timed(profile_of, signal)
    with _built(signal[None], folder, window="any")[1] as index:
        ours = index.self_join(length=LENGTH, exclusion=exclusion).distances
    if not np.allclose(ours, profile, rtol=0, atol=1e-5):
        raise SystemExit(f"{profile_of.__name__} differs from ours by {np.abs(ours - profile).max():.3g}")
    return took / len(signal) ** 2


def windows(folder: Any) -> None:
    """Both peers give the whole profile, from which their motifs and discords follow.

    SCAMP has to be compiled, so a toy run does without it unless it is installed.
    """
    rows = []
    for name in sized(SIGNALS, ("ECG", "speech")):
        signal = _signal(name)
        stumpy = _peer_seconds(_stumpy_profile, signal[: sized(1 << 16, SHORT)], LENGTH // 4, folder)
        scamp = np.nan
        if not TOY or find_spec("pyscamp"):
            scamp = _peer_seconds(_scamp_profile, signal[:SHORT], LENGTH // 4 - 1, folder)
        for points in (SHORT, POINTS) if name in ("ECG", "walk") else (SHORT,):
            build, index = _built(signal[None, :points], folder, window="any")
            with index:
                took, found = zip(*(_timed(_whole_answer, index, call) for call in CALLS), strict=True)
            profile = found[-1]["distance"]
            if (found[0]["distance"][0], found[1]["distance"][0]) != (profile.max(), profile.min()):
                raise SystemExit(f"the first discord or motif of {name} is not its profile's")
            peers = stumpy * points**2, scamp * points**2
            ours = [f"{build + own:.3g} ({min(peers) / (build + own):.0f}x)" for own in took]
            rows.append([name, f"2^{points.bit_length() - 1}", *peers, *ours])
    header = ["data", "points", "STUMPY", "SCAMP", "ten discords", "ten motifs", "the self-join"]
    table("Seconds for windows of 256, and how many times faster than the faster peer", header, rows)


def mining_turn(folder: Path, name: str, call: str) -> tuple[float, np.ndarray]:
    """In a checkout's own process: the least seconds of some calls, and their distances."""
    signal = _signal(name)[:SHORT]
    for points in sized((4000, 40_000), ()):  # these compile or load the kernels, for rows and for diagonals
        with _built(signal[None, :points], folder, window="any")[1] as index:
            getattr(index, call)(length=LENGTH, where="start < 4000")
    times: list[float] = []
    with _built(signal[None], folder, window="any")[1] as index:
        while not times or sum(times) < sized(1, 0):
            took, found = _timed(_whole_answer, index, call)
            times.append(took)
    return min(times), found["distance"].to_numpy()


def release(folder: Any) -> None:
    """A toy run compares the checkout with itself, on one kernel, since each has to be compiled."""
    kernels = {"the best": {}} | {
        name: own for name, own in by_kernel().items() if name == "avx2" and not TOY
    }
    rows = []
    for kernel, variables in kernels.items():
        with (
            patch.dict(os.environ, variables),
            process_on(HERE) as ours,
            process_on(HERE if TOY else released_code()) as theirs,
        ):
            for name in sized(SIGNALS, ("noise",)):
                rows.append([kernel, name])
                for call in CALLS:
                    (own, found), (old, expected) = (
                        side(mining_turn, folder, name, call) for side in (ours, theirs)
                    )
                    np.testing.assert_array_equal(found, expected, err_msg="the sides' answers differ")
                    rows[-1].append(f"{own:.3g} / {old:.3g} ({old / own:.1f}x)")
                print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    table(
        "2^18 points: our seconds / the release's, and how many times faster",
        ["kernel", "data", *CALLS],
        rows,
    )


def _attimo_motifs(signal: np.ndarray, folder: str) -> tuple[float, float]:
    """Its seconds, and the distance of its best motif."""
    import pyattimo

    os.chdir(folder)  # it writes a log wherever it runs
    options = {"w": LENGTH, "top_k": 10, "exclusion_zone": LENGTH // 4}
    return _timed(lambda: min(motif.distance for motif in pyattimo.MotifsIterator(signal, **options)))


def attimo(folder: Any) -> None:
    """ATTIMO is probabilistic, and may miss a motif one time in twenty."""
    rows = []
    for name in sized(("ECG", "walk"), ("ECG",)):
        signal = _signal(name)
        build, index = _built(signal[None], folder, window=LENGTH)
        with index:
            search, found = _timed(index.motifs)
        ours = build + search
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            running = pool.apply_async(_attimo_motifs, (signal, str(folder)))
            try:
                peer, best = running.get(sized(_PATIENCE * ours, None))
                theirs = [peer, peer / ours, best]
            except multiprocessing.TimeoutError:
                theirs = ["stopped", f"about {_PATIENCE} or more", ""]
        rows.append([name, ours, float(found.distances[0]), *theirs])
    header = [
        "data",
        "distindex, s",
        "first distance",
        "ATTIMO, s",
        "times faster",
        "ATTIMO's first distance",
    ]
    table("Ten motifs in 2^20 points", header, rows)


def growth(folder: Any) -> None:
    records = list(ecg_records().values())
    rows = []
    for share in sized((10, 1), (4,)):
        build, index = _built(np.array([one[: len(one) // share] for one in records]), folder, window=LENGTH)
        rows.append([len(index), build, seconds(index.discords)])
        index.close()
    table("Ten discords in the ECG records", ["windows", "build, s", "discords, s"], rows)


def series(folder: Any) -> None:
    import faiss

    walks = synthetic("walks", COUNT)
    flat = faiss.IndexFlatL2(LENGTH)
    flat.add(walks)
    peer = seconds(lambda: flat.search(walks[:_SAMPLE], 11), 2) * len(walks) / _SAMPLE
    build, index = _built(walks, folder)
    ours, found = _timed(lambda: index.self_join(10).to_arrow())
    others = found["other_id"].to_numpy().reshape(-1, 10)
    for subject, near in enumerate(flat.search(walks[:200], 30)[1]):  # float32 picks, and float64 orders
        if (
            near[np.argsort(distances(walks[near], walks[subject]))][1:11].tolist()
            != others[subject].tolist()
        ):
            raise SystemExit(f"series {subject} was answered wrongly")
    header = ["FAISS Flat, scaled, s", "build, s", "self-join, s", "times faster"]
    table("The ten nearest of each of a million walks", header, [[peer, build, ours, peer / (build + ours)]])


def _all_pairs(signal: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix profile of ``signal[channel, point]``, by one product of all its windows with themselves."""
    windows = sliding_window_view(signal, length, axis=1).swapaxes(0, 1)
    rows = np.ascontiguousarray(windows - windows.mean(axis=2, keepdims=True))
    rows /= np.sqrt(np.einsum("ijk,ijk->ij", rows, rows) / length)[:, :, None]
    rows = rows.reshape(len(rows), -1)
    products = rows @ rows.T
    for row in range(len(rows)):
        products[row, max(0, row - length // 4) : row + length // 4 + 1] = -np.inf
    nearest = products.argmax(axis=1)
    return np.sqrt(2 * (rows.shape[1] - products[np.arange(len(rows)), nearest])), nearest


def channels(folder: Any) -> None:
    """`mstump` gives another profile, of the best few channels, from the same distances in each."""
    import stumpy

    length, points = 128, sized(4000, 400)
    noise = np.random.default_rng(0).standard_normal((2, 300))
    stumpy.mstump(noise, length)  # both sides load their code first
    _built(pa.table({"time": range(300), "x": noise[0]}), folder, time="time", window="any")[1].close()
    rows = []
    for count in sized((8, 12, 32, 100), (8,)):
        signal = np.random.default_rng(count).standard_normal((count, points)).cumsum(axis=1)
        columns = {"time": np.arange(points), **{f"c{at}": one for at, one in enumerate(signal)}}
        build, index = _built(pa.table(columns), folder, channels="c*", time="time", window="any")
        with index:
            profile = index.self_join(length=length).to_pandas()
            ours = [seconds(partial(_whole_answer, index, call, length=length), 3) for call in CALLS]
        true, nearest = _all_pairs(signal, length)
        if not (np.allclose(profile["distance"], true) and (profile["other_start"] == nearest).all()):
            raise SystemExit(f"the profile of {count} channels is not that of all pairs")
        peers = [
            seconds(partial(_all_pairs, signal, length), 3),
            seconds(partial(stumpy.mstump, signal, length)),
        ]
        rows.append([count, build, *ours, *peers, *(peer / (build + max(ours)) for peer in peers)])
    header = ["channels", "build, s", *(f"{call}, s" for call in CALLS), "NumPy, s", "mstump, s"]
    header += [f"the slowest with the build, times faster than {peer}" for peer in ("NumPy", "mstump")]
    table("Independent walks of 4,000 points, in windows of 128", header, rows)


def kept(folder: Any) -> None:
    """The peer is the same call with every pair kept. A few rows of each profile are measured directly."""
    points = sized(1 << 18, 1 << 12)
    signal = _signal("ECG")[:points]
    starts = np.arange(points - LENGTH + 1)
    fleet = sized(64, 4)
    rows: list[list[Any]] = []
    cases: list[tuple[int, dict[str, Any], Callable[[int], np.ndarray]]] = [
        (1, {}, lambda at: abs(starts - at) > LENGTH // 4),
        (1, {"exclusion": 8 * LENGTH}, lambda at: abs(starts - at) > 8 * LENGTH),
        (1, {"exclusion": points // 4}, lambda at: abs(starts - at) > points // 4),
        (1, {"against": "past"}, lambda at: starts + LENGTH <= at),
        (
            fleet,
            {"against": "own"},
            lambda at: (abs(starts - at) > LENGTH // 4) & (starts + LENGTH <= points // fleet),
        ),
    ]
    for signals, options, is_kept in cases:
        with _built(signal.reshape(signals, -1), folder, window="any")[1] as index:
            took, found = zip(*(_timed(_whole_answer, index, call, **options) for call in CALLS), strict=True)
        profile = found[-1].query("id == 0").set_index("start")["distance"]
        sample = profile.index[np.linspace(0, len(profile) - 1, 33).astype(int)]
        for at in sample[1::15]:
            others = sliding_window_view(signal, LENGTH)[is_kept(at)]
            true = min(
                distances(some, signal[at : at + LENGTH]).min()
                for some in np.array_split(others, 1 + len(others) // 4096)
            )
            if profile[at] != true:
                raise SystemExit(f"the window at {at} was answered wrongly under {options}")
        share = float(np.mean([is_kept(at).mean() for at in sample]))
        usual = rows[0][3:6] if rows else took
        name = ", ".join(f"{name}={value!r}" for name, value in options.items())
        rows.append([signals, name, share, *took, *(own / all for own, all in zip(took, usual, strict=True))])
    header = ["signals", "options", "share of pairs", *(f"{call}, s" for call in CALLS)]
    table("2^18 points of ECG", [*header, *(f"{call}, share of the first row" for call in CALLS)], rows)


def main() -> None:
    parts = {part.__name__: part for part in (windows, attimo, growth, series, channels, kept, release)}
    if not TOY:
        distindex.warm_up()
    for name in sys.argv[1:] or parts:
        with scratch(4) as folder:
            parts[name](folder)


if __name__ == "__main__":
    main()
