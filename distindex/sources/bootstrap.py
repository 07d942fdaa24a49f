"""Intervals for the ranks, by a circular block bootstrap over the keys.

Neighbouring keys, such as the hours of one city, share their errors. Drawn one by one they would pass for
independent evidence, so they are drawn in blocks, and the same ones in every period.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import LimitError
from distindex.sources.claims import ClaimGroup, Claims
from distindex.sources.cohesion import score_topics
from distindex.sources.columns import factorize_rows, sort_rows
from distindex.sources.history import CohesionRecords
from distindex.sources.settings import RankSettings

log = logging.getLogger(__name__)

CAVEAT = (
    "rank_low and rank_high show how far a rank could move with other keys like these; they do not cover "
    "errors that sources share: on real claims with no known values, 90% intervals held the rank by true "
    "error for only about two sources in three"
)
#: The ranks of all resamples are held together.
MAX_RANKS = 200_000_000
#: Up to this many resamples are scored together, to fill the engine, and up to this many keys and records.
BATCH_RESAMPLES, BATCH_SIZE = 50, 1_000_000
#: By default there are at least this many blocks; with fewer, the resamples would differ too little.
FEWEST_BLOCKS = 10


def _resamples(
    claims: Claims, groups: list[ClaimGroup], block: int | None, random: np.random.Generator
) -> Iterator[list[ClaimGroup]]:
    """Yield resamples of one topic's groups without end.

    Its distinct keys are drawn in runs of `block` in their sorted order, which wrap round at the end.
    """
    first = groups[0].keys.start
    keys = claims.keys.slice(first, groups[-1].keys.stop - first)
    codes, distinct = factorize_rows(keys.drop_columns(claims.columns.grouping))
    places, size = sort_rows(distinct)[0][codes], len(distinct)
    if block is None:  # the root of the number of keys or, if more, as many as share the first column's value
        block = min(max(math.isqrt(size), size // len(distinct.column(0).unique())), size // FEWEST_BLOCKS)
    block = max(1, min(block, size // 2))  # one block of all would be no resample
    del codes, distinct  # or each topic would hold them throughout
    while True:
        starts = random.integers(size, size=-(-size // block))
        drawn = (starts[:, None] + np.arange(block)).ravel()[:size] % size
        times = np.bincount(drawn, minlength=size)[places]
        own = (times[group.keys.start - first : group.keys.stop - first] for group in groups)
        yield [
            replace(group, drawn=np.repeat(np.arange(len(counts)), counts))
            for group, counts in zip(groups, own, strict=True)
        ]


def resampled_ranks(
    records: CohesionRecords,
    claims: Claims,
    settings: RankSettings,
    engine: Engine,
    resamples: int,
    block: int | None,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """Return the ranks with a row for each resample and a column for each entry."""
    if resamples * len(records.entries) > MAX_RANKS:
        raise LimitError(
            f"resamples times the rows of the ranking is over {MAX_RANKS:,}; take one topic at a time"
        )
    random = np.random.default_rng(seed)
    resamplers = [_resamples(claims, groups, block, random) for groups in claims.topics()]
    batch = max(1, min(BATCH_SIZE // (len(claims.keys) + len(records.entry)), BATCH_RESAMPLES))

    def cohesions() -> Iterator[np.ndarray]:
        for done in range(0, resamples, batch):
            draws = range(min(batch, resamples - done))
            topics = [next(one) for _ in draws for one in resamplers]
            scored = iter(score_topics(claims, topics, settings, engine, False)[0] if topics else ())
            for _ in draws:
                cohesion = records.cohesion.copy()
                for group in claims.groups:
                    cohesion[records.rows_of(group)] = next(scored).cohesion
                yield cohesion

    _, worst = records.final(records.cohesion, settings)
    for entries, _ in records.topics():
        worst[entries] = worst[entries].max()
    ranks = np.empty((resamples, len(worst)), np.int32)
    tracked = track(cohesions(), total=resamples, label="bootstrap", unit="ranking", progress=progress)
    for draw, cohesion in enumerate(tracked):
        _, drawn = records.final(cohesion, settings)
        # A source that lost all its keys in this draw could be anywhere, and counts as last.
        ranks[draw] = np.where(drawn > 0, drawn, worst)
    return ranks


def with_intervals(table: pa.Table, order: np.ndarray, resampled: np.ndarray, level: float) -> pa.Table:
    """Add the `CAVEAT` and intervals to a ranking's table, whose rows are the entries in `order`.

    An interval holds the share `level` of the `resampled_ranks`, and the rank itself.
    """
    tail = round((1 - level) / 2, 12)
    low = np.quantile(resampled, tail, axis=0, method="lower")[order]
    high = np.quantile(resampled, 1 - tail, axis=0, method="higher")[order]
    ranks = table["rank"].fill_null(0).to_numpy()
    at = table.column_names.index("rank") + 1
    for name, bound in (("rank_high", np.fmax(high, ranks)), ("rank_low", np.fmin(low, ranks))):
        table = table.add_column(at, name, pa.array(bound.astype(np.int64), mask=ranks == 0))
    log.warning(CAVEAT)
    return table.replace_schema_metadata({"note": CAVEAT})
