"""Accuracy on real numbers: against other methods, with known values, over time, and of the intervals."""

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.sizes import sized
from benchmarks.sources.judging import averaged, correlation, number_sets, ranks_of, real_sets
from benchmarks.sources.rivals import RIVALS
from distindex.sources import rank

DRAWS = sized(20, 1)
PERIODS = 20


def _table_with_mean(title, header, rows):
    means = np.mean([row[1:] for row in rows], axis=0)
    table(title, ["set", *header], [*rows, ["mean", *means]])


def real(folder):
    orders, values = [], []
    for one in number_sets(folder):
        ranking, errors = rank(one.claims, key=one.key), one.source_errors(one.truth)
        found = {name: rival(one.matrix.to_numpy()) for name, rival in RIVALS.items()}
        ranks = [ranks_of(ranking), *(pd.Series(own, one.matrix.columns) for own, _ in found.values())]
        orders.append([one.name, *(correlation(own, errors) for own in ranks)])
        estimates = [one.consensus_of(ranking, method) for method in ("weighted", "mean")]
        estimates += [pd.Series(found[name][1], one.matrix.index) for name in list(RIVALS)[1:]]
        values.append([one.name, *(one.consensus_error(own, one.truth) for own in estimates)])
    _table_with_mean("Spearman correlation of rank with relative error", ["distindex", *RIVALS], orders)
    header = ["distindex", "mean", *list(RIVALS)[1:]]
    _table_with_mean("Error of the consensus, over the median's", header, values)

    *_, (_, claims, truth, key) = real_sets(folder)
    ranking, row = rank(claims), ["population"]
    for method in ("weighted", "median", "mean"):
        both = ranking.consensus(method=method).to_pandas().merge(averaged(truth, key), on=key)
        row.append(f"{(both.value_x - both.value_y).abs().mean():,.4g}")
    table("Mean absolute error of the consensus", ["set", "weighted", "median", "mean"], [row])


def with_known_values(one, count, seed):
    """The ranking's correlation and the consensus' error, both on the keys that were not given."""
    given = one.truth.sample(count, random_state=seed)
    others = one.truth.drop(given.index)
    ranking = rank(one.claims, key=one.key, truth=given.reset_index() if count else None)
    return (
        correlation(ranks_of(ranking), one.source_errors(others)),
        one.consensus_error(one.consensus_of(ranking), others),
    )


def known(folder):
    counts, rows = (0, 10, 30, 100), []
    for one in number_sets(folder):
        found = [
            np.mean([with_known_values(one, count, seed) for seed in range(DRAWS if count else 1)], axis=0)
            for count in counts
        ]
        rows.append([one.name, *np.transpose(found).ravel()])
    header = [f"{what}: {count}" for what in ("Spearman", "error") for count in counts]
    _table_with_mean(f"By the number of known keys, {DRAWS} draws", header, rows)


def coming_and_going(one, seed):
    """The claims in periods along the last key column, with each source present for one stretch of them."""
    place = one.claims[one.key[-1]].rank(method="dense") - 1
    claims = one.claims.assign(period=(place * PERIODS // (place.max() + 1)).astype(int))
    random, sources = np.random.default_rng(seed), one.matrix.columns
    first = pd.Series(random.integers(-8, 14, len(sources)), sources)
    stop = first + random.integers(9, PERIODS, len(sources))
    return claims[claims.period.between(claims.source.map(first), claims.source.map(stop), "left")]


def history(folder):
    rows = []
    for one in number_sets(folder):
        errors, found = one.source_errors(one.truth), []
        for seed in range(DRAWS):
            claims = coming_and_going(one, seed)
            timed = rank(claims, key=one.key, time="period")
            patient = rank(claims, key=one.key, time="period", history=0.9)
            cohesions = timed.timeline.to_pandas().groupby("source").cohesion
            plain = cohesions.apply(lambda own: -own.ewm(alpha=0.5, adjust=False).mean().iloc[-1])
            orders = (ranks_of(rank(claims, key=one.key)), ranks_of(timed), ranks_of(patient), plain)
            found.append([correlation(own, errors) for own in orders])
        rows.append([one.name, *np.nanmean(found, axis=0)])
    header = ["without time", "with time", "and history=0.9", "the paper's formula alone"]
    _table_with_mean(f"Spearman correlation when sources come and go, {DRAWS} draws", header, rows)


def _held(bounds, errors):
    """The share of sources whose rank by `errors` is in their interval."""
    ranks = errors.rank().reindex(bounds.index).dropna()
    return float(ranks.between(bounds.rank_low[ranks.index], bounds.rank_high[ranks.index]).mean())


def _bounds(one, claims, resamples=100, block=None, **options):
    ranking = rank(claims, key=one.key, **options)
    return ranking.intervals(resamples=sized(resamples, 3), block=block).to_pandas().set_index("source")


def coverage(folder):
    """Also whether an interval from the first half of the keys holds the rank by agreement on all keys."""
    rows = []
    for one in number_sets(folder):
        errors, whole = one.source_errors(one.truth), ranks_of(rank(one.claims, key=one.key))
        claims = one.matrix.stack().dropna().rename("value").reset_index()
        half = one.matrix.iloc[: len(one.matrix) // 2].stack().dropna().rename("value").reset_index()
        row = [one.name]
        for block in (1, None):
            bounds, early = _bounds(one, claims, block=block), _bounds(one, half, block=block)
            width = float((bounds.rank_high - bounds.rank_low + 1).mean())
            row += [width, _held(early, whole[early.index]), _held(bounds, errors)]
        given = one.truth.sample(100, random_state=0)
        bounds = _bounds(one, claims, truth=given.reset_index())
        rows.append([*row, _held(bounds, one.source_errors(one.truth.drop(given.index)))])
    figures = ("ranks wide", "holds the rank on twice the keys", "holds the true rank")
    header = [f"{how}: {what}" for how in ("single keys", "blocks") for what in figures]
    _table_with_mean("90% intervals on real claims", [*header, "the same with 100 known keys"], rows)
