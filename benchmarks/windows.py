"""Subsequence search on the ECG records against STUMPY: ``python -m benchmarks.windows``."""

from pathlib import Path

import numpy as np
import stumpy

import distindex
from benchmarks import datasets
from benchmarks.report import seconds, table
from benchmarks.workspace import compile_kernels, scratch

WINDOW, K = 256, 10


def run(folder: Path) -> None:
    records = datasets.ecg_records()
    source = datasets.DATA / "signals" / "ecg_mitbih.parquet"
    options = {"values": "value", "id": "record", "time": "sample", "window": WINDOW, "engine": "local"}
    built = seconds(lambda: distindex.build(source, folder / "index", **options))
    # STUMPY takes one signal. NaNs between the records keep its windows and exclusion zones within each.
    names, step = list(records), 650_000 + WINDOW
    signal = np.concatenate([np.append(values, np.full(WINDOW, np.nan)) for values in records.values()])
    rng, rows = np.random.default_rng(0), []
    with distindex.open(folder / "index", engine="local") as index:
        for length, count in ((WINDOW, 10), (200, 3)):
            places = zip(rng.choice(names, count), rng.integers(0, 649_000, count), strict=True)
            queries = [records[name][at : at + length] + rng.normal(0, 3, length) for name, at in places]
            # STUMPY is given its sliding means and deviations, as an index would have them.
            _, means, deviations, constant = stumpy.core.preprocess(signal, length)
            given = {"M_T": means, "Σ_T": deviations, "T_subseq_isconstant": constant}
            theirs: list[np.ndarray] = []

            def match(query: np.ndarray, given: dict = given) -> np.ndarray:
                return stumpy.match(query, signal, max_distance=np.inf, max_matches=K, **given)

            match(queries[0])
            slow = seconds(lambda queries=queries, theirs=theirs: theirs.extend(map(match, queries))) / count
            for query, expected in zip(queries, theirs, strict=True):
                found = index.knn(query, K).to_arrow()
                starts = [names.index(row["id"]) * step + row["start"] for row in found.to_pylist()]
                if starts != expected[:, 1].tolist():
                    raise SystemExit("the matches differ from STUMPY's")
            fast = seconds(lambda queries=queries: [index.knn(query, K) for query in queries]) / count
            rows.append([length, fast * 1000, slow * 1000, f"{slow / fast:.1f}x"])
        size = index.info()["bytes"] / len(index)
        title = (
            f"Ten matches among {len(index):,} ECG windows ({size:.0f} bytes each, built in {built:.0f} s)"
        )
    table(title, ["query length", "distindex, ms", "STUMPY, ms", "ratio"], rows)


if __name__ == "__main__":
    with scratch(2) as room:
        compile_kernels(room)
        run(room)
