"""The steps from a table of claims to a ranking."""

import logging
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import cell
from distindex.engine import get_engine
from distindex.errors import InputError
from distindex.sources.claims.periods import parse_period
from distindex.sources.claims.reading import read_claims
from distindex.sources.claims.scan import find_columns
from distindex.sources.claims.table import Claims
from distindex.sources.ranking import Ranking
from distindex.sources.scoring.records import Records, measure
from distindex.sources.scoring.state import State
from distindex.sources.settings import Settings
from distindex.store.objects import Store
from distindex.tables import open_dataset

log = logging.getLogger(__name__)


def rank(
    claims: Any,
    *,
    source: str = "source",
    key: str | Sequence[str] = "key",
    value: str = "value",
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
        The columns that say who claims, about what (one column or several), and which number.
        A source's repeated claims for a key are averaged within each period.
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
        where the spreads show that the keys are in different units.
    robust
        Whether to set wild values aside and to discount sources with few claims.
    solver
        ``"direct"``, or ``"iterative"`` from the previous period's result. They agree to rounding.
    state, revise
        A folder or URI that keeps the periods of earlier runs and gains those of this one. Other
        claims for a stored period are an error, unless `revise` says to replace it.
    storage_options, read_options
        Options for fsspec, and for reading ambiguous text files.
    engine, progress
        ``"local"``, ``"ray"`` or ``"auto"``, and whether to show progress bars.

    Examples
    --------
    >>> claims = pa.table({"source": list("abcd"), "key": ["oslo"] * 4, "value": [4.0, 4.1, 4.3, 6.0]})
    >>> rank(claims).to_arrow()["source"][-1].as_py()
    'd'
    """
    settings = Settings(
        agreement, normalization, tolerance, damping, scale, robust, solver, history, window, decay
    )
    for name, given in (("period", period), ("state", state)):
        if given is not None and time is None:
            raise InputError(f"{name} needs a time column; name it with time= (--time)")
    length = None if period is None else parse_period(period)
    stored = None
    if state is not None:
        fixed = {"period": length and str(length), "topics": topic is not None}
        stored = State(Store(state, storage_options), settings.of_cohesion() | fixed)

    keys = [key] if isinstance(key, str) else list(key or ())
    names = [name for name in (source, *keys, topic) if name is not None and name != time]
    dataset = open_dataset(
        claims, storage_options=storage_options, read_options=read_options, text=names, exclude=state
    )
    columns = find_columns(dataset, source, keys, value, time, topic)
    workers = get_engine(engine)
    staged = read_claims(dataset, columns, length, settings, workers, progress)
    fresh, matrix = staged.stock.use(workers, lambda on: measure(staged, settings, on, progress))
    _require_comparisons(staged, fresh)

    records = stored.extend(fresh, revise) if stored else Records(fresh, np.arange(len(fresh)))
    ranking = Ranking(
        records, staged, settings, engine, matrix=matrix, version=stored.version if stored else None
    )
    _report(ranking, fresh, settings)
    return ranking


def _require_comparisons(claims: Claims, fresh: pa.Table) -> None:
    if not fresh["claims"].to_numpy().any():
        raise InputError(
            f"the value column {claims.columns.value!r} holds no numbers, only null, NaN or infinity"
        )
    if fresh["cohesion"].null_count == len(fresh):
        hint = " in the same period; group the times with period= (--period)" if claims.columns.time else ""
        log.warning("no source is ranked, because no two claim the same key%s", hint)


def _some(sources: pa.ChunkedArray) -> str:
    names = sources.unique()
    return ", ".join(cell(name)[:40] for name in names[:5].to_pylist()) + (
        f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    )


def _report(ranking: Ranking, fresh: pa.Table, settings: Settings) -> None:
    """Log whatever did not count as an ordinary claim."""
    for name, what in (
        ("missing", "claims with a null, NaN or infinite value, left out"),
        ("wild", "wild values, counted against their sources"),
    ):
        counts = fresh[name].to_numpy()
        if counts.any():
            log.warning(
                "%s: %s (from %s)", what, f"{counts.sum():,}", _some(fresh["source"].filter(counts > 0))
            )
    for name, level, what in (
        ("unnamed", logging.WARNING, "rows with no source, key, time or topic, left out"),
        ("unshared", logging.WARNING, "claims for a key that no other source has, not compared"),
        ("repeats", logging.INFO, "repeated claims, averaged"),
    ):
        if count := ranking.counts[name]:
            log.log(level, "%s: %s", what, f"{count:,}")

    table = ranking.to_arrow()
    scores = table["score"].drop_null().to_numpy()
    if 0 < len(scores) < len(table):
        unranked = table["source"].filter(table["rank"].is_null())
        log.warning("unranked, because they share no key with another source: %s", _some(unranked))
    if settings.normalization == "row-sum":
        log.warning("row-sum normalization makes all scores equal, so it cannot rank; use column-max")
    elif len(scores) and np.ptp(scores) < 1e-12:
        log.warning("all scores are equal, so the order of the sources means nothing")
