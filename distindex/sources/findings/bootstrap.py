"""How far each rank moves when the keys are drawn again."""

from collections.abc import Iterator

import numpy as np

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import LimitError
from distindex.sources.agreement.matrices import compare
from distindex.sources.claims.scales import Scales
from distindex.sources.claims.stock import Parcel
from distindex.sources.claims.table import Claims, Group
from distindex.sources.scoring.cohesion import score
from distindex.sources.scoring.records import Records
from distindex.sources.settings import MAX_RESAMPLES, Settings, check_count, check_number

#: The ranks of all resamples are held together.
MAX_RANKS = 200_000_000


def _resampled(claims: Claims, group: Group, random: np.random.Generator) -> Iterator[tuple[Parcel, Scales]]:
    drawn = np.sort(random.integers(len(group.keys), size=len(group.keys)))
    for parcel, scales in claims.parcels(group):
        here = np.searchsorted(drawn, len(scales.center))
        yield parcel._replace(drawn=drawn[:here]), scales.take(drawn[:here])
        drawn = drawn[here:] - len(scales.center)


def rank_intervals(
    records: Records,
    claims: Claims,
    settings: Settings,
    engine: Engine,
    resamples: int,
    level: float,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """Two rows with a column for each entry: the lowest and highest rank of its interval."""
    check_count("resamples", resamples, 2, MAX_RESAMPLES)
    check_number("level", level, 0, 1, above=True)
    check_count("seed", seed, 0)
    if resamples * len(records.entries) > MAX_RANKS:
        raise LimitError(
            f"resamples times the rows of the ranking is over {MAX_RANKS:,}; take one topic at a time"
        )
    random = np.random.default_rng(seed)
    problems = (
        (group.members, _resampled(claims, group, random))
        for _ in range(resamples)
        for group in claims.groups
    )
    comparisons = compare(problems, settings, engine)
    _, worst = records.final(records.cohesion, settings)
    for entries, _ in records.topics():
        worst[entries] = worst[entries].max()
    ranks = np.empty((resamples, len(worst)), np.int32)
    for draw in track(
        range(resamples), total=resamples, label="bootstrap", unit="ranking", progress=progress
    ):
        cohesion = records.cohesion.copy()
        for group in claims.groups:
            rows = records.rows_of(group)
            cohesion[rows], _ = score(next(comparisons), settings, np.nan_to_num(cohesion[rows], nan=1))
        _, drawn = records.final(cohesion, settings)
        # A source that lost all its keys in this draw could be anywhere, and counts as last.
        ranks[draw] = np.where(drawn > 0, drawn, worst)
    tail = (1 - level) / 2
    return np.array(
        [
            np.quantile(ranks, tail, axis=0, method="lower"),
            np.quantile(ranks, 1 - tail, axis=0, method="higher"),
        ]
    )
