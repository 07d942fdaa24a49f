"""`Ranking`: the result of `rank`, and the tables and figures that it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.display import Tabular
from distindex.engine import Engine, get_engine
from distindex.errors import InputError
from distindex.limits import whole_number
from distindex.sources.alerts import find_alerts
from distindex.sources.bootstrap import resampled_ranks, with_intervals
from distindex.sources.claims import Claims
from distindex.sources.cohesion import ByProducts, score_by_agreement, topic_models
from distindex.sources.communities import find_communities
from distindex.sources.consensus import confusions, consensus_labels, consensus_values, wild_claims
from distindex.sources.dawid_skene import DawidSkene
from distindex.sources.history import COUNTS, CohesionRecords
from distindex.sources.settings import MAX_RESAMPLES, RankSettings, check_choice, check_number

T = TypeVar("T")


class Ranking(Tabular):
    """Sources from best to worst, as `distindex.sources.rank` returns them.

    The scores, `timeline` and `alerts` cover the periods of a stored state too. Whatever needs the
    claims themselves covers those given to this run, which the ranking keeps. On Ray, claims from files
    stay in the cluster; if it loses them or is shut down, they are read again from the same files
    or, failing that, from a temporary copy.

    Attributes
    ----------
    version
        The version of the state after this run, or None without one.

    Examples
    --------
    >>> from distindex.sources import rank
    >>> claims = pa.table({"source": list("abcd"), "key": ["oslo"] * 4, "value": [4.0, 4.1, 4.3, 6.0]})
    >>> sorted(rank(claims).top(3))
    ['a', 'b', 'c']
    """

    def __init__(
        self,
        records: CohesionRecords,
        claims: Claims,
        settings: RankSettings,
        engine: str,
        *,
        by_products: ByProducts | None = None,
        version: int | None = None,
    ):
        self._records, self._claims, self._settings, self._engine = records, claims, settings, engine
        self._matrix, model = by_products or ByProducts()
        self._known_models = None if model is None else [model]
        self.version = version
        self._scores, self._ranks = records.final(records.cohesion, settings)
        self._order = records.best_first(self._scores)

    def __len__(self) -> int:
        return len(self._order)

    def _with_claims(self, work: Callable[[Engine], T]) -> T:
        return self._claims.packs.run(get_engine(self._engine), work)

    def _models(self, engine: Engine) -> list[DawidSkene]:
        return self._known_models or topic_models(self._claims, self._settings, engine)

    def _title(self) -> str:
        parts = [f"Ranking of {len(self._records.entries['source'].unique()):,} sources"]
        for name, word in (("topic", "in"), ("period", "over")):
            if name in self._records.grouping:
                count = len(self._records.table[name].unique())
                parts.append(f"{word} {count:,} {name}{'s' * (count != 1)}")
        if self._settings.labels:
            parts.append("by their estimated share of right labels")
        elif self._settings.truth:
            parts.append("by distance from a consensus")
        else:
            parts.append(f"by {self._settings.agreement} agreement")
        if self._claims.known is not None:
            parts.append(f"with {self._claims.known:,} known value{'s' * (self._claims.known != 1)}")
        return " ".join(parts)

    @cached_property
    def _table(self) -> pa.Table:
        return self._records.summary(self._scores, self._ranks).take(self._order)

    def to_arrow(self) -> pa.Table:
        """A row for each source, best first: ``source``, ``rank``, ``score`` and ``claims``.

        ``wild`` and ``missing`` count its bad claims. A source that shares no key with another comes
        last, with a null rank and score. With topics there is a ``topic`` column in front, and with
        times the period ``last_seen``.
        """
        return self._table

    @property
    def counts(self) -> dict[str, int]:
        """Totals of ``claims``, of those that are ``wild``, and of rows ``missing`` a finite value.

        Three more describe the whole of this run's input: ``repeats`` of a claim, ``unshared`` claims
        for a key that no other source has, and ``unnamed`` rows with no source, key, time or topic.
        With ``truth=``, ``known`` counts the keys that got a known value.
        """
        totals = {name: int(pc.sum(self._table[name]).as_py()) for name in COUNTS}
        totals |= {name: getattr(self._claims, name) for name in ("repeats", "unshared", "unnamed")}
        return totals if self._claims.known is None else totals | {"known": self._claims.known}

    @property
    def topics(self) -> list[Any]:
        """The topics, in order; empty if no topic column was named."""
        return list(self._table["topic"].unique().to_pylist()) if self._records.by_topic else []

    def for_topic(self, topic: Any) -> Ranking:
        """The ranking of one of `topics`."""
        if topic not in self.topics:
            raise InputError(f"there is no topic {topic!r}; the first topics are {self.topics[:10]}")
        records, claims = self._records, self._claims
        wanted = self._table["topic"].unique()[self.topics.index(topic)]
        rows = pc.equal(records.table["topic"], wanted).to_numpy()
        own = set(records.origin[rows])
        claims = replace(claims, groups=[group for group in claims.groups if group.first_row in own])
        records = CohesionRecords(records.table.filter(rows), records.origin[rows])
        return Ranking(records, claims, self._settings, self._engine, version=self.version)

    def _require_one_topic(self, what: str) -> None:
        if len(self.topics) > 1:
            raise InputError(f"each topic has its own {what}; choose one with for_topic({self.topics[0]!r})")

    def top(self, k: int = 10) -> list[Any]:
        """The `k` best sources, best first; fewer if fewer are ranked."""
        whole_number("k", k, 0)
        self._require_one_topic("best sources")
        ranked = len(self) - self._table["rank"].null_count
        return list(self._table["source"].slice(0, min(k, ranked)).to_pylist())

    @cached_property
    def agreement(self) -> np.ndarray:
        """The agreement a(i, j) in the last period given, with rows and columns in the order of `to_arrow`.

        It is 1 on the diagonal, and NaN for two sources that share no key.
        """
        self._require_one_topic("agreement matrix")
        matrix = np.full((len(self), len(self)), np.nan)
        if self._claims.groups:
            last = self._claims.groups[-1]
            if self._matrix is None:
                _, self._matrix = self._with_claims(
                    lambda engine: score_by_agreement(self._claims, [last], self._settings, engine, False)
                )
            places = np.argsort(self._order)[self._records.entries_of(last)]
            matrix[np.ix_(places, places)] = self._matrix
            self._matrix = None
        np.fill_diagonal(matrix, 1)
        return matrix

    @cached_property
    def timeline(self) -> pa.Table:
        """Each source's ``cohesion`` in each ``period``, and its ``rank`` and ``score`` after it."""
        return self._records.timeline(self._settings)

    @cached_property
    def wild(self) -> pa.Table:
        """The wild claims: their key, ``source`` and ``value``, and the ``median`` of the key's claims."""
        packs = self._claims.packs
        return packs.run(packs.nearest_engine(), lambda engine: wild_claims(self._claims, engine))

    def alerts(self, *, threshold: float = 6.0) -> pa.Table:
        """A row for each time that a source fell well below its own usual standing.

        ``period`` is when the evidence passed `threshold`, ``since`` when it began to gather, and
        ``active`` says that the source has not recovered. A lower threshold is quicker and less sure.
        """
        if "period" not in self._records.grouping:
            raise InputError("alerts need periods; rank with time= (--time)")
        return find_alerts(self._records, self._settings, threshold)

    def intervals(
        self,
        *,
        resamples: int = 200,
        level: float = 0.9,
        block: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pa.Table:
        """The table of `to_arrow` with ``rank_low`` and ``rank_high``, a bootstrap interval for each rank.

        It says how far a rank could move with other keys like these. It does not cover errors that the
        sources share, so it often misses the rank by true error; the log and the table's metadata say so.

        The keys are drawn again, in runs of `block` neighbours in their sorted order, so this costs
        `resamples` rankings. By default a run has the root of the number of keys, or as many as share a
        value of the first key column, and at most a tenth of all. An interval holds the share `level` of
        the resampled ranks, and `seed` fixes the draws.
        """
        whole_number("resamples", resamples, 2, MAX_RESAMPLES)
        check_number("level", level, 0, 1, above=True)
        whole_number("seed", seed, 0)
        if block is not None:
            whole_number("block", block, 1)
        ranks = self._with_claims(
            lambda engine: resampled_ranks(
                self._records, self._claims, self._settings, engine, resamples, block, seed, progress
            )
        )
        return with_intervals(self._table, self._order, ranks, level)

    def communities(self, *, separation: float = 2.0) -> pa.Table:
        """Each source's ``community``, numbered by size, and any better source that it is a ``copy_of``.

        Groups of sources stay apart when they are `separation` times as far from each other as a
        typical source is from its nearest neighbour. ``copy_of`` is null unless two sources are far
        closer to each other than to the consensus; agreement cannot tell which of them copies.
        """
        return self._with_claims(
            lambda engine: find_communities(self._records, self._claims, engine, self._order, separation)
        )

    def consensus(self, *, method: str = "weighted") -> pa.Table:
        """A ``value`` for each key, and the number of ``sources`` that claim it.

        ``"weighted"`` is the mean of the middle half of the claims, where a source weighs more the
        closer it usually is to the median. ``"median"`` and ``"mean"`` are the plain ones.

        A label comes with its ``probability``. ``"weighted"`` then allows for how each source confuses
        labels, and ``"majority"`` is the plain vote, with its share. Of labels that tie, the first is given.
        Only ``"weighted"`` uses known values.
        """
        if not self._settings.labels:
            return self._with_claims(lambda engine: consensus_values(self._claims, engine, method))
        check_choice("with labels, method", method, ("weighted", "majority"))
        return self._with_claims(
            lambda on: consensus_labels(self._claims, self._models(on) if method == "weighted" else None, on)
        )

    def confusion(self) -> pa.Table:
        """For labels: a ``source``'s number of ``claims`` of a label ``claimed`` for a consensus ``value``.

        ``share`` is their part of its claims for that value. Keys that one source claims count only if known.
        """
        if not self._settings.labels:
            raise InputError(
                "only labels can be confused; if these numbers are, rank with labels=True (--labels)"
            )
        return self._with_claims(lambda engine: confusions(self._claims, self._models(engine), engine))

    def plot(self, kind: str = "auto", *, ax: Any = None) -> Any:
        """A Matplotlib figure of the ``"scores"``, the ``"agreement"`` as a heat map, or the ``"timeline"``.

        By default it has the heat map beside the timeline, or with one period, beside the scores. With
        several topics it compares the ranks in each. `ax` is Matplotlib axes to draw in: by default two
        get both panels, and one gets the second.
        """
        from distindex.plots import sources as plots

        if kind not in ("auto", "scores", "agreement", "timeline"):
            raise InputError(f"kind must be auto, scores, agreement or timeline, not {kind!r}")
        if len(self.topics) > 1 and kind in ("auto", "scores"):
            return plots.plot_topics(self._table, ax)
        self._require_one_topic(kind)
        timed = "period" in self._records.grouping
        if kind == "timeline" and not timed:
            raise InputError("a timeline needs periods; rank with time= (--time)")
        kinds = [kind]
        if kind == "auto":
            kinds = [
                "agreement",
                "timeline" if timed and len(self.timeline["period"].unique()) > 1 else "scores",
            ]
        if ax is not None and np.size(ax) == 1:
            kinds = kinds[-1:]
        return plots.plot_ranking(
            self._table,
            scores="scores" in kinds,
            agreement=self.agreement if "agreement" in kinds else None,
            timeline=(self.timeline, self.alerts()) if "timeline" in kinds else None,
            given=ax,
        )
