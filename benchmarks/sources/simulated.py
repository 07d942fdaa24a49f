"""Accuracy on made-up claims, whose sources' errors are known."""

from itertools import product

import numpy as np
import pyarrow as pa

from benchmarks.report import table
from benchmarks.sizes import sized
from distindex.sources import rank
from distindex.sources.settings import AGREEMENTS, NORMALIZATIONS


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
    for seed in range(sized(200, 1)):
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
        for seed in range(sized(100, 1)):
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
        for seed in range(sized(30, 1)):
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
