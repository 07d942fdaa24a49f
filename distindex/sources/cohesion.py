"""Cohesion: how well each source agrees with the others in one period (Pon and Cárdenas, IQIS 2005).

With the agreement a(i, j) and the damping f, it solves a linear system like that of PageRank::

    c(i) = f + (1 − f) · mean over j of a(i, j) · c(j)

For labels, that solution starts a `DawidSkene` model, whose accuracies replace it. With known numbers it is
replaced by each source's closeness to the calibrated consensus.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.sources.agreement import (
    CLAIMS,
    COMPARED,
    TALLIES,
    WILD,
    ComparisonInput,
    PairwiseStats,
    compare,
)
from distindex.sources.claims import ClaimGroup, Claims
from distindex.sources.consensus import calibrate, precision_weights
from distindex.sources.coverage import adjust_for_coverage, relative_errors
from distindex.sources.dawid_skene import DawidSkene, fit_models
from distindex.sources.settings import RankSettings

#: Above this many sources, iterating is quicker than factorising.
DIRECT_SOURCES = 64
#: Up to this many, BLAS's threads gain little on a product with a vector, and stall on a busy machine.
ONE_THREAD_SOURCES = 1_500
MAX_ROUNDS = 2_000
#: A source's cohesion counts in full once this many of its claims could be compared.
ENOUGH_CLAIMS = 20


class GroupScores(NamedTuple):
    """The `cohesion` of a group's members, NaN where nothing was compared, and their `tally`."""

    cohesion: np.ndarray
    tally: np.ndarray


class ByProducts(NamedTuple):
    """Results of scoring that a ranking keeps, to spare computing them again.

    They are the last group's `agreement` matrix, and the `model` of labels if there is just one group.
    """

    agreement: np.ndarray | None = None
    model: DawidSkene | None = None


def score_claims(
    claims: Claims, settings: RankSettings, engine: Engine, progress: bool | None
) -> tuple[pa.Table, ByProducts]:
    """Return a table with the cohesion and counts of each source in each group, for `CohesionRecords`."""
    groups = claims.groups
    scored, by_products = score_topics(claims, claims.topics(), settings, engine, progress)
    tally = np.hstack([own.tally[[CLAIMS, WILD]] for own in scored]).astype(np.int64)
    rows = np.repeat([group.keys.start for group in groups], [len(group.members) for group in groups])
    table = {name: claims.keys[name].take(rows) for name in claims.columns.grouping} | {
        "source": claims.sources.take(np.concatenate([group.members for group in groups])),
        "cohesion": pa.array(np.concatenate([own.cohesion for own in scored]), from_pandas=True),
        "claims": tally[0],
        "wild": tally[1],
        "missing": np.concatenate([group.missing for group in groups]),
    }
    return pa.table(table), by_products


def score_topics(
    claims: Claims,
    topics: list[list[ClaimGroup]],
    settings: RankSettings,
    engine: Engine,
    progress: bool | None,
) -> tuple[list[GroupScores], ByProducts]:
    """Return the scores of each topic's groups in turn, refined by a model of labels or by known values."""
    groups = list(chain.from_iterable(topics))
    scored, agreement = score_by_agreement(claims, groups, settings, engine, progress)
    model = None
    if settings.labels:
        refined, alone = [], [[group] for group in groups]
        for model in fit_models(claims, alone, (own.cohesion for own in scored), engine):
            refined.append(model.accuracy)
    elif settings.truth:
        refined = list(_by_known_values(claims, topics, scored, engine))
    else:
        return scored, ByProducts(agreement)
    for (cohesion, tally), better in zip(scored, refined, strict=True):
        ranked = tally[COMPARED] > 0
        if settings.robust and ranked.any():
            better = _shrink_few_claims(better, tally)
        cohesion[ranked] = better[ranked]
    return scored, ByProducts(agreement, model if len(groups) == 1 else None)


def score_by_agreement(
    claims: Claims, groups: list[ClaimGroup], settings: RankSettings, engine: Engine, progress: bool | None
) -> tuple[list[GroupScores], np.ndarray]:
    """Return the paper's cohesion for each group, and the last group's agreement matrix."""
    inputs = (
        ComparisonInput(
            group.members, claims.blocks([group]), group.has_gaps and settings.adjusts_for_coverage
        )
        for group in groups
    )
    compared = compare(inputs, settings, engine)
    comparisons = track(compared, total=len(groups), label="compare", unit="matrix", progress=progress)
    latest = np.ones(len(claims.sources))
    found = []
    for comparison, group in zip(comparisons, groups, strict=True):
        cohesion, agreement = _score_group(comparison, settings, latest[group.members])
        latest[group.members] = np.nan_to_num(cohesion, nan=1)
        found.append(GroupScores(cohesion, comparison.tally))
    return found, agreement


def _by_known_values(
    claims: Claims, topics: list[list[ClaimGroup]], scored: list[GroupScores], engine: Engine
) -> Iterator[np.ndarray]:
    """Yield each group's cohesion, as its members' closeness to the calibrated consensus."""
    inputs = []
    remaining = iter(scored)
    for groups in topics:
        tally = np.zeros((TALLIES, len(claims.sources)))
        for group, own in zip(groups, islice(remaining, len(groups)), strict=True):
            tally[:, group.members] += own.tally
        calibration = calibrate(claims, groups, precision_weights(tally), engine)
        inputs += [
            ComparisonInput(group.members, claims.blocks([group]), True, calibration.errors)
            for group in groups
        ]
    for comparison in compare(inputs, RankSettings(), engine):
        ranked = comparison.tally[COMPARED] > 0
        yield _closeness(comparison, ranked) if ranked.any() else np.zeros(len(ranked))


def _closeness(comparison: PairwiseStats, ranked: np.ndarray) -> np.ndarray:
    """From a comparison of `Calibration.errors`, return 1 for no error and a half for the median source's."""
    errors = relative_errors(comparison)
    usual = np.median(errors[ranked]) or errors[ranked].mean() or 1.0
    return np.asarray(usual / (usual + errors))


def topic_models(claims: Claims, settings: RankSettings, engine: Engine) -> list[DawidSkene]:
    """Return a model of labels for each topic, fitted to all its periods together."""
    if not claims.groups:
        return []
    scored = score_by_agreement(claims, claims.groups, settings, engine, False)[0]
    return list(fit_models(claims, claims.topics(), (own.cohesion for own in scored), engine))


def _score_group(
    comparison: PairwiseStats, settings: RankSettings, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's cohesion and the agreement matrix, with NaN where there was nothing to compare."""
    if comparison.squared_errors is not None:
        adjust_for_coverage(comparison)
        comparison.squared_errors = None  # its memory is needed for the solution
    agreement = _normalize(comparison, settings)
    cohesion = _solve_cohesion(agreement, comparison.shared, settings, start)
    ranked = comparison.tally[COMPARED] > 0
    if settings.robust and ranked.any():
        # These come after the solution, so they move no other source.
        cohesion = _shrink_few_claims(cohesion, comparison.tally)
        if settings.agreement != "overlap":  # which has counted wild claims as disagreement already
            cohesion = _penalize_wild_claims(cohesion, comparison.tally, settings.damping)
    agreement[comparison.shared == 0] = np.nan
    np.fill_diagonal(agreement, 1)
    return np.where(ranked, cohesion, np.nan), agreement


def _normalize(comparison: PairwiseStats, settings: RankSettings) -> np.ndarray:
    """Return the agreement of each row's source with each column's, in place of ``comparison.measure``.

    Entries for pairs that share nothing have no meaning.
    """
    matrix, shared = comparison.measure, comparison.shared
    if settings.normalization != "none":
        direction, _, rule = settings.normalization.partition("-")
        if rule == "max":
            divisor = matrix.max(axis=1)
        else:
            # The sum that the source would have if it met everyone; a plain one would grow with its coverage.
            met = shared.sum(axis=1, dtype=float)
            divisor = np.einsum("ij,ij->i", matrix, shared) / np.maximum(met, 1) * (np.count_nonzero(met) - 1)
        divisor = np.where(divisor > 0, divisor, 1)
        matrix /= divisor if direction == "column" else divisor[:, None]
    if settings.agreement == "euclidean":
        np.subtract(1, matrix, out=matrix)
    return np.clip(matrix, 0, 1, out=matrix)


def iterate(weights: np.ndarray, damping: float, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Repeat ``c = damping + weights @ c`` until it converges, and return `c` and the number of rounds.

    The rows of `weights` sum to at most ``1 - damping``, so each round shrinks the error by that factor.
    """
    times = partial(np.einsum, "ij,j->i") if len(start) <= ONE_THREAD_SOURCES else np.matmul
    current = start
    for rounds in range(1, MAX_ROUNDS):
        previous, current = current, damping + times(weights, current)
        if np.abs(current - previous).max() <= 1e-14 * damping:
            return current, rounds
    return current, MAX_ROUNDS


def _solve_cohesion(
    agreement: np.ndarray, shared: np.ndarray, settings: RankSettings, start: np.ndarray
) -> np.ndarray:
    """Solve the cohesion equation, with each other source weighted by the number of keys shared with it."""
    weights = agreement * shared
    weights *= ((1 - settings.damping) / np.maximum(shared.sum(axis=1), 1))[:, None]
    if settings.solver == "iterative" or (settings.solver == "auto" and len(start) > DIRECT_SOURCES):
        cohesion, rounds = iterate(weights, settings.damping, start)
        if rounds < MAX_ROUNDS:
            return cohesion
    np.negative(weights, out=weights)
    np.fill_diagonal(weights, 1)
    return np.linalg.solve(weights, np.full(len(start), float(settings.damping)))


def _shrink_few_claims(cohesion: np.ndarray, tally: np.ndarray) -> np.ndarray:
    """Shrink a high cohesion towards the lower quartile if it rests on few claims, which may be lucky."""
    compared = tally[COMPARED]
    belief = np.minimum(compared / min(ENOUGH_CLAIMS, compared.max() / 2), 1) ** 2
    if belief.min() == 1:
        return cohesion
    quartile = np.quantile(cohesion[belief == 1], 0.25)
    return np.asarray(np.minimum(cohesion, cohesion - (1 - belief) * (cohesion - quartile)))


def _penalize_wild_claims(cohesion: np.ndarray, tally: np.ndarray, damping: float) -> np.ndarray:
    """Lower each source's cohesion for its share w of wild claims.

    That share at the greatest distance would give a root mean square of √w times it. Wild claims forfeit
    the damping too, which puts pure nonsense below a source that merely agrees with nobody.
    """
    wild = tally[WILD] / np.maximum(tally[COMPARED], 1)
    return np.asarray(cohesion - (cohesion - damping) * np.sqrt(wild) - damping * wild)
