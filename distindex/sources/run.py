"""`rank`: read the claims, score each period, extend any state, and log what looks like a mistake."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import cell
from distindex.engine import Engine, get_engine
from distindex.errors import InputError
from distindex.limits import true_or_false
from distindex.sources.claims import Claims
from distindex.sources.cohesion import score_claims
from distindex.sources.columns import check_values, doubtful_labels, find_columns, holds_words
from distindex.sources.history import CohesionRecords
from distindex.sources.known_values import attach_known, read_known
from distindex.sources.ranking import Ranking
from distindex.sources.reading import piece_rows, read_claims
from distindex.sources.settings import RankSettings, for_labels
from distindex.sources.state import RankingState, Unadjusted
from distindex.store.objects import Store
from distindex.tables import open_dataset
from distindex.tables.formats.options import parse_options
from distindex.tables.names import fold
from distindex.times.calendars import parse_period

log = logging.getLogger(__name__)

#: How many names one message lists, and how many pairs of look-alikes are logged.
EXAMPLES = 5


def rank(
    claims: Any,
    *,
    source: str = "source",
    key: str | Sequence[str] = "key",
    value: str = "value",
    labels: bool | None = None,
    truth: Any = None,
    time: str | None = None,
    topic: str | None = None,
    period: str | timedelta | float | None = None,
    agreement: str = "euclidean",
    tolerance: float | None = None,
    normalization: str = "column-max",
    damping: float = 0.5,
    history: float = 0.5,
    window: int = 1,
    decay: float = 0.5,
    scale: str = "auto",
    robust: bool = True,
    solver: str = "auto",
    state: str | os.PathLike[str] | None = None,
    revise: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    progress: bool | None = None,
) -> Ranking:
    """Rank the sources of a table of claims by how well they agree with each other.

    Parameters
    ----------
    claims
        A row for each claim: a path, glob or URI, a list of those, an Arrow table or a frame.
    source, key, value
        The columns that say who claims, about what (one column or several), and which number or label.
        A source's repeated claims for a key are averaged within each period; of labels, the commonest counts.
    labels
        Whether the values are labels. By default words are, and numbers and booleans are not.
    truth
        A table, in any form that `claims` may have, of the key columns and the value for some keys. It may
        have the time and the topic too. The ranking and the consensus then learn whom to believe.
    time, period
        A column of times, and the length of the periods that they are grouped into, such as ``"6h"``,
        ``"day"`` or ``"month"``; a number if the times are numbers. By default each time is a period.
    topic
        A column whose every value gets a ranking of its own.
    agreement, tolerance
        ``"euclidean"``, ``"cosine"``, or ``"overlap"``: the share of values within `tolerance`.
    normalization
        ``"column-max"``, ``"column-sum"``, ``"row-max"``, ``"row-sum"`` or ``"none"``.
    damping
        The score of a source that agrees with nobody.
    history, window, decay
        The weight of a source's past in its score. The past is the mean of its last `window` scores,
        each weighted `decay` times the one after it.
    scale
        ``"key"`` divides each key's values by their spread and ``"none"`` does not. ``"auto"`` does
        where the spreads show that the keys are in different units, and allows for sources that cover
        keys of different sizes.
    robust
        Whether to set wild values aside and to discount sources with few claims.
    solver
        ``"direct"``, or ``"iterative"`` from the previous period's result. They agree to rounding.
    state, revise
        A folder or URI that keeps the periods of earlier runs and gains those of this one. Other
        claims for a stored period are an error, unless `revise` says to replace it.
    storage_options, read_options
        Options for fsspec, and for reading ambiguous text files. They apply to `truth` too.
    engine, progress
        ``"local"``, ``"ray"`` or ``"auto"``, and whether to show progress bars.

    Examples
    --------
    >>> claims = pa.table({"source": list("abcd"), "key": ["oslo"] * 4, "value": [4.0, 4.1, 4.3, 6.0]})
    >>> rank(claims).to_arrow()["source"][-1].as_py()
    'd'
    >>> claims = claims.set_column(2, "value", [["rain", "rain", "rain", "snow"]])
    >>> rank(claims).consensus()["value"].to_pylist()
    ['rain']
    """
    for name, given in (("period", period), ("state", state)):
        if given is not None and time is None:
            raise InputError(f"{name} needs a time column; name it with time= (--time)")
    if not isinstance(labels, bool | np.bool_ | None):
        raise InputError(f"labels must be True, False or None, not {labels!r:.60}; name a column with value=")
    robust, revise = true_or_false("robust", robust), true_or_false("revise", revise)
    length = None if period is None else parse_period(period)

    keys = [key] if isinstance(key, str) else list(key or ())
    names = [name for name in (source, *keys, topic) if name is not None and name != time]
    opened = partial(open_dataset, storage_options=storage_options, read_options=read_options)
    dataset = opened(claims, text=[*names, value] if labels else names, exclude=state)
    columns = find_columns(dataset, source, keys, value, time, topic)
    runner = get_engine(engine)
    missing = tuple(parse_options(read_options, ()).missing)
    if labels is None:
        labels = holds_words(dataset, columns.value, missing, piece_rows(dataset), runner)
    columns = replace(columns, labels=bool(labels), missing=missing)
    check_values(dataset, columns)

    if labels:
        agreement, tolerance, scale = for_labels(agreement, tolerance, scale)
    method = agreement, normalization, tolerance, damping, scale, robust, solver, history, window, decay
    settings = RankSettings(*method, labels=columns.labels, truth=truth is not None)
    stored = None
    if state is not None:
        fixed = {"period": length and str(length), "topics": topic is not None}
        stored = RankingState(Store(state, storage_options), settings.cohesion_choices() | fixed)
    known = None
    if truth is not None and dataset.rows:
        try:
            known = read_known(opened(truth, text=[*names, value] if labels else names), columns)
        except InputError as error:  # both tables have the same columns, so say which is meant
            error.args = (f"in the known values (truth), {error}",)
            raise

    loaded = read_claims(dataset, columns, length, settings, runner, progress)
    if known is not None:
        # A nightly run must not fail because the reference was off that night.
        loaded = attach_known(known, loaded, length, required=stored is None)
    fresh, by_products = loaded.packs.run(runner, lambda on: score_claims(loaded, settings, on, progress))
    _require_comparisons(loaded, fresh)

    if stored is None:
        records = CohesionRecords(fresh, np.arange(len(fresh)))
    else:
        records = stored.extend(fresh, revise, _unadjusted(loaded, settings, runner))
    ranking = Ranking(
        records, loaded, settings, engine, by_products=by_products, version=stored.version if stored else None
    )
    _report(ranking, loaded, fresh, settings)
    return ranking


def _unadjusted(claims: Claims, settings: RankSettings, engine: Engine) -> Unadjusted:
    """Return a function that scores the claims as version 0.1 did, or None if that would change nothing."""
    if settings.truth or not (
        settings.adjusts_for_coverage and any(group.has_gaps for group in claims.groups)
    ):
        return None
    plain = replace(claims, groups=[replace(group, has_gaps=False) for group in claims.groups])
    return lambda: plain.packs.run(engine, lambda on: score_claims(plain, settings, on, False))[0]


def _require_comparisons(claims: Claims, fresh: pa.Table) -> None:
    if not fresh["claims"].to_numpy().any():
        what = (
            "labels, only null or blanks" if claims.columns.labels else "numbers, only null, NaN or infinity"
        )
        raise InputError(f"the value column {claims.columns.value!r} holds no {what}")
    if fresh["cohesion"].null_count == len(fresh):
        hint = " in the same period; group the times with period= (--period)" if claims.columns.time else ""
        log.warning("no source is ranked, because no two claim the same key%s", hint)


def _report(ranking: Ranking, claims: Claims, fresh: pa.Table, settings: RankSettings) -> None:
    """Log whatever did not count as an ordinary claim, or looks wrong. `fresh` has this run's records."""
    _report_names(ranking, claims)
    _report_counts(ranking, fresh, settings.labels)
    table = ranking.to_arrow()
    scores = table["score"].drop_null().to_numpy()
    if 0 < len(scores) < len(table):
        unranked = table["source"].filter(table["rank"].is_null())
        log.warning("unranked, because they share no key with another source: %s", _examples(unranked))
    if settings.normalization == "row-sum" and not (settings.labels or settings.truth):
        log.warning("row-sum normalization makes all scores equal, so it cannot rank; use column-max")
    elif len(scores) and np.ptp(scores) < 1e-12:
        log.warning("all scores are equal, so the order of the sources means nothing")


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
                "%s: %s (from %s)", what, f"{counts.sum():,}", _examples(fresh["source"].filter(counts > 0))
            )
    merged = "reduced to the source's commonest label" if labels else "averaged"
    for name, level, what in (
        ("unnamed", logging.WARNING, "rows with no source, key, time or topic, left out"),
        ("unshared", logging.WARNING, "claims for a key that no other source has, not compared"),
        ("repeats", logging.WARNING if labels else logging.INFO, f"repeated claims, {merged}"),
    ):
        if count := ranking.counts[name]:
            log.log(level, "%s: %s", what, f"{count:,}")


def _examples(sources: pa.ChunkedArray) -> str:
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
