"""The real sets, and how a ranking or a consensus is held against their truth."""

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from benchmarks.sizes import TOY

#: A source is judged once this many of its claims can be checked.
CHECKED = 20
LABEL_SETS = ("duck", "product", "dog")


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
    """The mean absolute error of each source that has enough claims with a true value."""
    both = averaged(claims, ["source", *key]).merge(averaged(truth, key), on=key)
    errors = (both.value_x - both.value_y).abs().groupby(both.source)
    return errors.mean()[errors.size() >= CHECKED]


def relative_errors(errors):
    """A logarithm for each column, fitted to the ratios of two columns' errors in the rows that both have."""
    has = errors.notna().to_numpy(float)
    sums = errors.fillna(0).to_numpy().T @ has
    usable = (sums > 0) & (sums.T > 0) & ~np.eye(len(sums), dtype=bool)
    weights = has.T @ has * usable
    ratios = np.log(np.divide(sums, sums.T, out=np.ones(sums.shape), where=usable))
    fitted = np.linalg.lstsq(np.diag(weights.sum(axis=1)) - weights, (weights * ratios).sum(axis=1))[0]
    return pd.Series(fitted, errors.columns)[has.sum(axis=0) >= CHECKED]


def ranks_of(ranking):
    return ranking.to_pandas().set_index("source")["rank"]


def correlation(ranks, errors):
    """Spearman's, over the sources that both have."""
    both = pd.concat([ranks, errors], axis=1).dropna()
    return float(spearmanr(both.iloc[:, 0], both.iloc[:, 1])[0])


class NumberSet:
    """Real claims, also as a `matrix` of key by source, and the `truth` of the keys that sources share."""

    def __init__(self, name, claims, truth, key):
        self.name = name
        self.claims = claims
        self.key = key
        matrix = averaged(claims, ["source", *key]).pivot(index=key, columns="source", values="value")
        self.matrix = matrix[matrix.count(axis=1) > 1]
        self.truth = averaged(truth, key).set_index(key).value.reindex(self.matrix.index).dropna()

    def source_errors(self, truth):
        return relative_errors(self.matrix.loc[truth.index].sub(truth, axis=0).abs())

    def consensus_of(self, ranking, method="weighted"):
        return ranking.consensus(method=method).to_pandas().set_index(self.key).value

    def consensus_error(self, values, truth):
        """The mean absolute error, over that of the median."""
        candidates = (values, self.matrix.median(axis=1))
        ours, median = ((found.reindex(truth.index) - truth).abs().mean(skipna=False) for found in candidates)
        return float(ours / median)


def number_sets(folder):
    """The seven sets with enough truth to judge sources by."""
    return [
        NumberSet(*given)
        for given in real_sets(folder)
        if given[0] != "population" and (not TOY or given[0] == "pm25")
    ]


def label_set(folder, name):
    """The claims, each key's true label, and the share of wrong claims of each source that can be judged."""
    claims, truth = (pd.read_parquet(folder / f"{name}_{part}.parquet") for part in ("claims", "truth"))
    truth = truth.set_index("key").value
    wrong = (claims.value != claims.key.map(truth)).groupby(claims.source)
    return claims, truth, wrong.mean()[wrong.size() >= CHECKED]
