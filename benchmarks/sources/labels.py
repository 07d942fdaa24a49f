"""Accuracy and speed on labels, against crowd-kit's Dawid-Skene."""

import time
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.sources.judging import LABEL_SETS, correlation, label_set, ranks_of
from distindex.sources import rank


def _dawid_skene(claims):
    """Each key's label, and each source's expected share of wrong claims."""
    from crowdkit.aggregation import DawidSkene

    model = DawidSkene().fit(claims.rename(columns={"source": "worker", "key": "task", "value": "label"}))
    chances = model.probas_
    right = chances.to_numpy()[
        chances.index.get_indexer(claims.key), chances.columns.get_indexer(claims.value)
    ]
    return model.labels_, 1 - pd.Series(right, claims.index).groupby(claims.source).mean()


def _consensus(ranking, method="weighted"):
    return ranking.consensus(method=method).to_pandas().set_index("key")


def _accuracy(found, truth):
    return float((found.reindex(truth.index) == truth).mean())


def labels(folder):
    rows = []
    for name in sized(LABEL_SETS, LABEL_SETS[:1]):
        claims, truth, errors = label_set(folder, name)
        ranking, (theirs, wrong) = rank(claims, labels=True), _dawid_skene(claims)
        ours = _consensus(ranking)
        overlap = rank(claims, labels=False, agreement="overlap", tolerance=0)
        found = (ours.value, theirs, _consensus(ranking, "majority").value)
        orders = (ranks_of(ranking), wrong, ranks_of(overlap))
        rows.append(
            [name, *(_accuracy(own, truth) for own in found), float(ours.probability.mean())]
            + [correlation(own, errors) for own in orders]
        )
    header = [
        "set",
        "accuracy",
        "crowd-kit",
        "majority",
        "mean probability",
        "Spearman",
        "crowd-kit",
        "overlap",
    ]
    table("Labels", header, rows)


def crowd(sources, keys, each, kinds, seed=0):
    """Claims in words from `each` sources a key, and the truth. A source favours one wrong label."""
    random = np.random.default_rng(seed)
    words = np.array([f"label {kind}" for kind in range(kinds)])
    truth = random.integers(kinds, size=keys)
    key = np.repeat(np.arange(keys), each)
    steps = random.integers(1, sources // each, (keys, each))
    source = (random.integers(sources, size=(keys, 1)) + steps.cumsum(axis=1)).ravel() % sources
    shift = np.where(random.random(len(key)) < 0.5, source, random.integers(kinds - 1, size=len(key)))
    is_right = random.random(len(key)) < random.uniform(0.4, 0.95, sources)[source]
    said = np.where(is_right, truth[key], (truth[key] + 1 + shift % (kinds - 1)) % kinds)
    return pd.DataFrame({"source": source, "key": key, "value": words[said]}), pd.Series(words[truth])


def _timed(work, claims):
    start = time.perf_counter()
    found = work(claims)
    return time.perf_counter() - start, found


def _ours(claims):
    ranking = rank(claims)
    return _consensus(ranking).value, ranks_of(ranking)


def label_speed(_):
    small, _ = crowd(20, 100, 5, 3)
    _ours(small)  # compiles
    _dawid_skene(small)  # imports
    rows = []
    shapes = sized(((1000, 200_000, 5, 4), (200, 100_000, 10, 2)), [(50, 200, 5, 4)])
    for (sources, keys, each, kinds), ids in product(shapes, ("text", "integers")):
        claims, truth = crowd(sources, keys, each, kinds)
        if ids == "text":  # as in the real sets
            claims = claims.assign(source="w" + claims.source.astype(str), key="t" + claims.key.astype(str))
            truth.index = "t" + truth.index.astype(str)
        ours, (found, _) = _timed(_ours, claims)
        theirs, (other, _) = _timed(_dawid_skene, claims)
        shape = f"{sources:,} sources, {keys:,} keys, {kinds} labels"
        rows.append(
            [shape, ids, ours, theirs, theirs / ours, _accuracy(found, truth), _accuracy(other, truth)]
        )
    header = ["claims", "ids", "seconds", "crowd-kit", "times as fast", "accuracy", "crowd-kit"]
    table("Ranking and consensus of a million labels, from a frame", header, rows)
