"""Each source's cohesion in each period: by agreement, and then refined by labels or by known values."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.sources.agreement.kernels import CLAIMS, COMPARED, TALLIES, WILD
from distindex.sources.agreement.matrices import Problem, compare
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring.calibration import calibrate, closeness
from distindex.sources.scoring.cohesion import doubt_few_claims, score
from distindex.sources.scoring.combining import precisions
from distindex.sources.scoring.confusion import Model
from distindex.sources.scoring.fitting import Fit, fit_models
from distindex.sources.settings import Settings


class Scored(NamedTuple):
    """A group's `cohesion`, NaN where nothing was compared, and its `tally`."""

    cohesion: np.ndarray
    tally: np.ndarray


class ByProducts(NamedTuple):
    """What scoring leaves that a ranking would have to work out again.

    These are the last group's `agreement` matrix, and the `model` of labels if there is just one group.
    """

    agreement: np.ndarray | None = None
    model: Model | None = None


def by_agreement(
    claims: Claims, groups: list[Group], settings: Settings, engine: Engine, progress: bool | None
) -> tuple[list[Scored], np.ndarray]:
    """The paper's scores for each group, and the last one's agreement matrix."""
    problems = (
        Problem(group.members, claims.parcels(group), group.has_gaps and settings.evens_coverage)
        for group in groups
    )
    comparisons = track(
        compare(problems, settings, engine),
        total=len(groups),
        label="compare",
        unit="matrix",
        progress=progress,
    )
    latest = np.ones(len(claims.sources))
    found = []
    for comparison, group in zip(comparisons, groups, strict=True):
        cohesion, agreement = score(comparison, settings, latest[group.members])
        latest[group.members] = np.nan_to_num(cohesion, nan=1)
        found.append(Scored(cohesion, comparison.tally))
    return found, agreement


def _by_known_values(
    claims: Claims, topics: list[list[Group]], scored: list[Scored], engine: Engine
) -> Iterator[np.ndarray]:
    problems = []
    remaining = iter(scored)
    for groups in topics:
        tally = np.zeros((TALLIES, len(claims.sources)))
        for group, own in zip(groups, islice(remaining, len(groups)), strict=True):
            tally[:, group.members] += own.tally
        calibration = calibrate(claims, groups, precisions(tally), engine)
        problems += [
            Problem(group.members, claims.parcels(group), True, calibration.errors) for group in groups
        ]
    for comparison in compare(problems, Settings(), engine):
        ranked = comparison.tally[COMPARED] > 0
        yield closeness(comparison, ranked) if ranked.any() else np.zeros(len(ranked))


def score_topics(
    claims: Claims, topics: list[list[Group]], settings: Settings, engine: Engine, progress: bool | None
) -> tuple[list[Scored], ByProducts]:
    """The scores for the groups of each topic in turn."""
    groups = list(chain.from_iterable(topics))
    scored, agreement = by_agreement(claims, groups, settings, engine, progress)
    model = None
    if settings.labels:
        fits = [Fit([group], [own.cohesion]) for group, own in zip(groups, scored, strict=True)]
        refined = []
        for model in fit_models(claims, fits, engine):
            refined.append(model.accuracy)
    elif settings.truth:
        refined = list(_by_known_values(claims, topics, scored, engine))
    else:
        return scored, ByProducts(agreement)
    for (cohesion, tally), better in zip(scored, refined, strict=True):
        ranked = tally[COMPARED] > 0
        if settings.robust and ranked.any():
            better = doubt_few_claims(better, tally)
        cohesion[ranked] = better[ranked]
    return scored, ByProducts(agreement, model if len(groups) == 1 else None)


def measure(
    claims: Claims, settings: Settings, engine: Engine, progress: bool | None
) -> tuple[pa.Table, ByProducts]:
    """The records of all groups."""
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
