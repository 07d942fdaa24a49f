"""Logging whatever did not count as an ordinary claim, or looks like a mistake."""

import logging
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import cell
from distindex.sources.claims.table import Claims
from distindex.sources.claims.values import doubtful_labels
from distindex.sources.ranking import Ranking
from distindex.sources.settings import Settings
from distindex.tables.names import fold

log = logging.getLogger(__name__)

#: How many names one message lists, and how many pairs of look-alikes are told.
EXAMPLES = 5


def _some(sources: pa.ChunkedArray) -> str:
    names = sources.unique()
    listed = ", ".join(cell(name)[:40] for name in names[:EXAMPLES].to_pylist())
    return listed if len(names) <= EXAMPLES else f"{listed} and {len(names) - EXAMPLES:,} more"


def _warn_of_look_alikes(names: list[Any], what: str) -> None:
    first: dict[str, str] = {}
    texts = (name for name in names if isinstance(name, str))
    pairs = [
        (other, name) for name in texts if (other := first.setdefault(fold(name).rstrip("."), name)) != name
    ]
    for other, name in pairs[:EXAMPLES]:
        log.warning("%.60r and %.60r look alike, but are taken as different %s", other, name, what)
    if len(pairs) > EXAMPLES:
        log.warning("%s more %s look like another", f"{len(pairs) - EXAMPLES:,}", what)


def _report_names(ranking: Ranking, claims: Claims) -> None:
    _warn_of_look_alikes(ranking.to_arrow()["source"].unique().sort().to_pylist(), "sources")
    _warn_of_look_alikes(ranking.topics, "topics")
    if claims.labels is None:
        return
    _warn_of_look_alikes(claims.labels.to_pylist(), "labels")
    if doubtful := doubtful_labels(claims.labels):
        log.warning(
            "taken as labels: %s; the read option missing names words that stand for no value",
            ", ".join(map(repr, doubtful[:EXAMPLES])),
        )


def _report_counts(ranking: Ranking, fresh: pa.Table, labels: bool) -> None:
    lacking = "no label" if labels else "a null, NaN or infinite value"
    for name, what in (
        ("missing", f"claims with {lacking}, left out"),
        ("wild", "wild values, counted against their sources"),
    ):
        counts = fresh[name].to_numpy()
        if counts.any():
            log.warning(
                "%s: %s (from %s)", what, f"{counts.sum():,}", _some(fresh["source"].filter(counts > 0))
            )
    merged = "reduced to the source's commonest label" if labels else "averaged"
    for name, level, what in (
        ("unnamed", logging.WARNING, "rows with no source, key, time or topic, left out"),
        ("unshared", logging.WARNING, "claims for a key that no other source has, not compared"),
        ("repeats", logging.WARNING if labels else logging.INFO, f"repeated claims, {merged}"),
    ):
        if count := ranking.counts[name]:
            log.log(level, "%s: %s", what, f"{count:,}")


def report(ranking: Ranking, claims: Claims, fresh: pa.Table, settings: Settings) -> None:
    """`fresh` has the records of this run's claims."""
    _report_names(ranking, claims)
    _report_counts(ranking, fresh, settings.labels)
    table = ranking.to_arrow()
    scores = table["score"].drop_null().to_numpy()
    if 0 < len(scores) < len(table):
        unranked = table["source"].filter(table["rank"].is_null())
        log.warning("unranked, because they share no key with another source: %s", _some(unranked))
    if settings.normalization == "row-sum" and not (settings.labels or settings.truth):
        log.warning("row-sum normalization makes all scores equal, so it cannot rank; use column-max")
    elif len(scores) and np.ptp(scores) < 1e-12:
        log.warning("all scores are equal, so the order of the sources means nothing")
