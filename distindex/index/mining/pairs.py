"""Pairs of a subject and one of its neighbours: their records, their order, and the table that users see."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from distindex.arrays import to_arrow
from distindex.index.format.entries import IndexSettings
from distindex.index.hits import Hits
from distindex.index.query.coordinator import Coordinator
from distindex.index.query.lookup import describe, matched_series
from distindex.index.query.stretches import split_window_ids, window_ids
from distindex.index.where.filter import START, START_TIME
from distindex.search.candidates import ALL, MATCH, joined
from distindex.search.matrix_profile.neighbours import NO_WINDOW

_OTHER = "other_"
PAIR = np.dtype(
    [
        ("window_id", np.int64),
        ("other_window_id", np.int64),  # NOBODY if the subject has no such neighbour
        ("key", np.int64),  # see `SignalOffsets`; a whole series' key is its window id
        ("other_key", np.int64),
        ("distance", np.float64),
    ]
)
NO_PAIRS = np.empty(0, PAIR)


def pairs_from(ids: np.ndarray, keys: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Flatten ``entries[subject, rank]`` into pairs, by subject and then by rank."""
    rows = np.empty(entries.shape, PAIR)
    rows["window_id"] = ids[:, None]
    rows["key"] = keys[:, None]
    rows["other_window_id"] = entries["window_id"]
    rows["other_key"] = entries["key"]
    rows["distance"] = entries["upper"]
    return rows.ravel()


def concat_pairs(parts: list[np.ndarray]) -> np.ndarray:
    return joined(parts, PAIR)


def with_neighbour(rows: np.ndarray) -> np.ndarray:
    return rows.compress(rows["other_window_id"] != NO_WINDOW)


def _matches(ids: np.ndarray) -> np.ndarray:
    matches = np.zeros(len(ids), MATCH)
    matches["shard"], matches["address"] = split_window_ids(ids)
    return matches


def describe_ids(coordinator: Coordinator, ids: np.ndarray) -> Hits:
    """Fetch the stored rows of some series or windows, as hits of one query at distance 0."""
    if not len(ids):
        return Hits()
    distinct, inverse = np.unique(ids, return_inverse=True)
    return describe(coordinator, _matches(distinct)).select(inverse)


def values_of(coordinator: Coordinator, ids: np.ndarray, length: int) -> np.ndarray:
    """Fetch some raw series or windows, with all their channels."""
    return matched_series(coordinator.for_length(length), _matches(ids), length)


def by_subject(coordinator: Coordinator, rows: np.ndarray) -> np.ndarray:
    """Sort by the subjects' id, partition and position. A subject's own pairs stay in order."""
    if coordinator.settings.windowed or not len(rows):
        return rows.take(np.argsort(rows["key"], kind="stable"))
    distinct, inverse = np.unique(rows["window_id"], return_inverse=True)
    ordered = describe_ids(coordinator, distinct).untied(ALL).matches
    places = np.argsort(window_ids(ordered["shard"], ordered["address"]))
    return rows.take(np.argsort(places[inverse], kind="stable"))


def by_distance(coordinator: Coordinator, rows: np.ndarray, most: int, falling: bool = False) -> np.ndarray:
    """Return the first `most` pairs by distance, and then by subject."""
    sign = -1 if falling else 1
    if len(rows) > most:
        distances = sign * rows["distance"]
        rows = rows.compress(distances <= np.partition(distances, most - 1)[most - 1])
    if len(np.unique(rows["distance"])) < len(rows):
        rows = by_subject(coordinator, rows)
    return rows.take(np.argsort(sign * rows["distance"], kind="stable")[:most])


def _shown(
    settings: IndexSettings, leading: Iterable[str]
) -> tuple[dict[str, pa.Field], dict[str, pa.Field]]:
    """Return the stored fields that name a subject, and its kept ones, by their columns in a result."""
    layout = settings.layout
    naming = {"id": layout.schema.field(0)}
    if settings.windowed:
        naming["start"] = pa.field(START, pa.int64())
        if layout.time_type is not None:
            naming["start_time"] = pa.field(START_TIME, layout.time_type)
    used = {*leading, *naming, *(_OTHER + name for name in naming)}
    kept = {}
    for field in list(layout.schema)[1:]:
        name = field.name
        while {name, _OTHER + name} & used or (name != field.name and name in layout.schema.names):
            name += "_data"
        used |= {name, _OTHER + name}
        kept[name] = field
    return naming, kept


def _columns(hits: Hits, fields: dict[str, pa.Field]) -> dict[str, pa.Array]:
    if not hits:
        return {name: pa.nulls(0, field.type) for name, field in fields.items()}
    return dict(zip(fields, hits.columns([field.name for field in fields.values()]), strict=True))


def pairs_table(
    coordinator: Coordinator, rows: np.ndarray, ranks: np.ndarray, lengths: np.ndarray | None = None
) -> pa.Table:
    """Return the table that users see, which has the column ``length`` only if they gave a list."""
    columns = {"rank": to_arrow(ranks), "distance": to_arrow(np.ascontiguousarray(rows["distance"]))}
    if lengths is not None:
        columns["length"] = to_arrow(lengths)
    naming, kept = _shown(coordinator.settings, columns)
    own = _columns(describe_ids(coordinator, rows["window_id"]), naming | kept)
    theirs = _columns(describe_ids(coordinator, rows["other_window_id"]), naming | kept)
    for name in naming:
        columns |= {name: own[name], _OTHER + name: theirs[name]}
    columns |= {name: own[name] for name in kept} | {_OTHER + name: theirs[name] for name in kept}
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def neighbour_ranks(rows: np.ndarray) -> np.ndarray:
    """Rank each subject's neighbours from 1, in pairs that are sorted `by_subject`."""
    numbers = np.arange(len(rows))
    firsts = np.maximum.accumulate(np.where(np.diff(rows["window_id"], prepend=-1) != 0, numbers, 0))
    return np.asarray(numbers - firsts + 1)
