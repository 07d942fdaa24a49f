"""Intervals for the ranks, by a circular block bootstrap over the keys.

Neighbouring keys, such as the hours of one city, share their errors. Drawn one by one they would pass for
independent evidence, so they are drawn in blocks, and the same ones in every period.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow as pa

from distindex.engine import Engine
from distindex.engine.progress import track
from distindex.errors import LimitError
from distindex.limits import whole_number
from distindex.sources.claims import ClaimGroup, Claims
from distindex.sources.cohesion import score_topics
from distindex.sources.columns import factorize_rows, sort_rows
from distindex.sources.history import CohesionRecords
from distindex.sources.settings import MAX_RESAMPLES, RankSettings, check_number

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


@dataclass(frozen=True)
class BootstrapOptions:
    """The options of `Ranking.intervals`."""

    resamples: int
    level: float
    block: int | None
    seed: int

    def __post_init__(self) -> None:
        whole_number("resamples", self.resamples, 2, MAX_RESAMPLES)
        check_number("level", self.level, 0, 1, above=True)
        whole_number("seed", self.seed, 0)
        if self.block is not None:
            whole_number("block", self.block, 1)


class _BlockBootstrap:
    """Resamples the distinct keys of one topic, in runs of their sorted order that wrap round at the end."""

    def __init__(self, claims: Claims, groups: list[ClaimGroup], block: int | None):
        self._groups = groups
        self._first = groups[0].keys.start
        keys = claims.keys.slice(self._first, groups[-1].keys.stop - self._first)
        codes, distinct = factorize_rows(keys.drop_columns(claims.columns.grouping))
        self._places = sort_rows(distinct)[0][codes]
        self._size = len(distinct)
        if block is None:
            block = self._default_block(len(distinct.column(0).unique()))
        self._block = max(1, min(block, self._size // 2))  # one block of all would be no resample

    def _default_block(self, leading: int) -> int:
        """Return the root of the number of keys or, if more, as many as share a value of the first column."""
        wanted = max(math.isqrt(self._size), self._size // leading)
        return max(1, min(wanted, self._size // FEWEST_BLOCKS))

    def draw(self, random: np.random.Generator) -> list[ClaimGroup]:
        """Return the topic's groups with the keys of one resample."""
        starts = random.integers(self._size, size=-(-self._size // self._block))
        drawn = (starts[:, None] + np.arange(self._block)).ravel()[: self._size] % self._size
        times = np.bincount(drawn, minlength=self._size)[self._places]
        own = (times[g.keys.start - self._first : g.keys.stop - self._first] for g in self._groups)
        return [
            replace(group, drawn=np.repeat(np.arange(len(counts)), counts))
            for group, counts in zip(self._groups, own, strict=True)
        ]


def _resampled_cohesions(
    records: CohesionRecords,
    claims: Claims,
    settings: RankSettings,
    engine: Engine,
    draws: list[list[list[ClaimGroup]]],
) -> Iterator[np.ndarray]:
    """Yield the cohesion of all records for each of `draws`, which has the groups of each topic."""
    topics = list(chain.from_iterable(draws))
    scored = iter(score_topics(claims, topics, settings, engine, False)[0] if topics else ())
    for _ in draws:
        cohesion = records.cohesion.copy()
        for group in claims.groups:
            cohesion[records.rows_of(group)] = next(scored).cohesion
        yield cohesion


def rank_intervals(
    records: CohesionRecords,
    claims: Claims,
    settings: RankSettings,
    engine: Engine,
    plan: BootstrapOptions,
    progress: bool | None,
) -> np.ndarray:
    """Return two rows with a column for each entry: the lowest and the highest rank of its interval."""
    resamples = plan.resamples
    if resamples * len(records.entries) > MAX_RANKS:
        raise LimitError(
            f"resamples times the rows of the ranking is over {MAX_RANKS:,}; take one topic at a time"
        )
    random = np.random.default_rng(plan.seed)
    resamplers = [_BlockBootstrap(claims, groups, plan.block) for groups in claims.topics()]
    batch = max(1, min(BATCH_SIZE // (len(claims.keys) + len(records.entry)), BATCH_RESAMPLES))

    def cohesions() -> Iterator[np.ndarray]:
        for done in range(0, resamples, batch):
            draws = [[one.draw(random) for one in resamplers] for _ in range(min(batch, resamples - done))]
            yield from _resampled_cohesions(records, claims, settings, engine, draws)

    _, worst = records.final(records.cohesion, settings)
    for entries, _ in records.topics():
        worst[entries] = worst[entries].max()
    ranks = np.empty((resamples, len(worst)), np.int32)
    tracked = track(cohesions(), total=resamples, label="bootstrap", unit="ranking", progress=progress)
    for draw, cohesion in enumerate(tracked):
        _, drawn = records.final(cohesion, settings)
        # A source that lost all its keys in this draw could be anywhere, and counts as last.
        ranks[draw] = np.where(drawn > 0, drawn, worst)
    tail = round((1 - plan.level) / 2, 12)
    return np.array(
        [
            np.quantile(ranks, tail, axis=0, method="lower"),
            np.quantile(ranks, 1 - tail, axis=0, method="higher"),
        ]
    )


def with_intervals(table: pa.Table, bounds: np.ndarray) -> pa.Table:
    """Return a ranking's table with its rows' `bounds`, widened to hold the rank, and the `CAVEAT`."""
    ranks = table["rank"].fill_null(0).to_numpy()
    at = table.column_names.index("rank") + 1
    for name, bound in (("rank_high", np.fmax(bounds[1], ranks)), ("rank_low", np.fmin(bounds[0], ranks))):
        table = table.add_column(at, name, pa.array(bound.astype(np.int64), mask=ranks == 0))
    log.warning(CAVEAT)
    return table.replace_schema_metadata({"note": CAVEAT})
