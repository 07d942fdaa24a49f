"""The steps from a table of claims to a ranking."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.engine import Engine, get_engine
from distindex.errors import InputError
from distindex.sources.claims.known import attach, read_known
from distindex.sources.claims.periods import parse_period
from distindex.sources.claims.reading import piece_rows, read_claims
from distindex.sources.claims.scan import check_values, find_columns
from distindex.sources.claims.table import Claims
from distindex.sources.claims.values import holds_words
from distindex.sources.ranking import Ranking
from distindex.sources.report import report
from distindex.sources.scoring.measuring import measure
from distindex.sources.scoring.records import Records
from distindex.sources.scoring.state import State, Uneven
from distindex.sources.settings import Settings, for_labels
from distindex.store.objects import Store
from distindex.tables import open_dataset
from distindex.tables.options import parse_options

log = logging.getLogger(__name__)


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
    length = None if period is None else parse_period(period)

    keys = [key] if isinstance(key, str) else list(key or ())
    names = [name for name in (source, *keys, topic) if name is not None and name != time]
    opened = partial(open_dataset, storage_options=storage_options, read_options=read_options)
    dataset = opened(claims, text=[*names, value] if labels else names, exclude=state)
    columns = find_columns(dataset, source, keys, value, time, topic)
    workers = get_engine(engine)
    missing = tuple(parse_options(read_options, ()).missing)
    if labels is None:
        labels = holds_words(dataset, columns.value, missing, piece_rows(dataset), workers)
    columns = replace(columns, labels=bool(labels), missing=missing)
    check_values(dataset, columns)

    if labels:
        agreement, tolerance, scale = for_labels(agreement, tolerance, scale)
    method = agreement, normalization, tolerance, damping, scale, robust, solver, history, window, decay
    settings = Settings(*method, labels=columns.labels, truth=truth is not None)
    stored = None
    if state is not None:
        fixed = {"period": length and str(length), "topics": topic is not None}
        stored = State(Store(state, storage_options), settings.of_cohesion() | fixed)
    known = None
    if truth is not None and dataset.rows:
        with _about_known_values():
            known = read_known(opened(truth, text=[*names, value] if labels else names), columns)

    staged = read_claims(dataset, columns, length, settings, workers, progress)
    if known is not None:
        # A nightly run must not fail because the reference was off that night.
        staged = attach(known, staged, length, required=stored is None)
    fresh, by_products = staged.stock.use(workers, lambda on: measure(staged, settings, on, progress))
    _require_comparisons(staged, fresh)

    if stored is None:
        records = Records(fresh, np.arange(len(fresh)))
    else:
        records = stored.extend(fresh, revise, _uneven(staged, settings, workers))
    ranking = Ranking(
        records, staged, settings, engine, by_products=by_products, version=stored.version if stored else None
    )
    report(ranking, staged, fresh, settings)
    return ranking


@contextmanager
def _about_known_values() -> Iterator[None]:
    """Both tables have the same columns, so an error must say which one it means."""
    try:
        yield
    except InputError as error:
        error.args = (f"in the known values (truth), {error}",)
        raise


def _uneven(claims: Claims, settings: Settings, engine: Engine) -> Uneven:
    if settings.truth or not (settings.evens_coverage and any(group.has_gaps for group in claims.groups)):
        return None
    plain = replace(claims, groups=[replace(group, has_gaps=False) for group in claims.groups])
    return lambda: plain.stock.use(engine, lambda on: measure(plain, settings, on, False))[0]


def _require_comparisons(claims: Claims, fresh: pa.Table) -> None:
    if not fresh["claims"].to_numpy().any():
        what = (
            "labels, only null or blanks" if claims.columns.labels else "numbers, only null, NaN or infinity"
        )
        raise InputError(f"the value column {claims.columns.value!r} holds no {what}")
    if fresh["cohesion"].null_count == len(fresh):
        hint = " in the same period; group the times with period= (--period)" if claims.columns.time else ""
        log.warning("no source is ranked, because no two claim the same key%s", hint)
