"""A subject with one of its neighbours, and the one order of such rows."""

import numpy as np

from distindex.index.protocol.hits import Hits
from distindex.index.protocol.spans import split_spots, spots_of
from distindex.index.query.cost import Cost
from distindex.index.query.snapshot import Snapshot
from distindex.search.candidates import joined
from distindex.search.joining.ranking import NOBODY
from distindex.search.matches import ALL, MATCH

ROW = np.dtype(
    [
        ("spot", np.int64),
        ("other_spot", np.int64),  # NOBODY if the subject has no such neighbour
        ("key", np.int64),  # two are within an exclusion of each other just if their keys are
        ("other_key", np.int64),
        ("distance", np.float64),
    ]
)
NO_ROWS = np.empty(0, ROW)


def rows_of(spots: np.ndarray, keys: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """From ``entries[subject, rank]``, by subject and then by rank."""
    rows = np.empty(entries.shape, ROW)
    rows["spot"] = spots[:, None]
    rows["key"] = keys[:, None]
    rows["other_spot"] = entries["window_id"]
    rows["other_key"] = entries["key"]
    rows["distance"] = entries["upper"]
    return rows.ravel()


def together(parts: list[np.ndarray]) -> np.ndarray:
    return joined(parts, ROW)


def paired(rows: np.ndarray) -> np.ndarray:
    """The rows that have a neighbour."""
    return rows.compress(rows["other_spot"] != NOBODY)


def described(snapshot: Snapshot, spots: np.ndarray) -> Hits:
    """The series or windows at some spots, as hits of one query at distance 0."""
    if not len(spots):
        return Hits()
    distinct, inverse = np.unique(spots, return_inverse=True)
    matches = np.zeros(len(distinct), MATCH)
    matches["shard"], matches["address"] = split_spots(distinct)
    owners = snapshot.owners[matches["shard"]]
    calls = [(worker, (matches.compress(owners == worker),)) for worker in np.unique(owners).tolist()]
    hits = Hits.join(snapshot.ask("describe", calls, Cost()))
    return hits.select(np.argsort(np.argsort(owners, kind="stable"))[inverse])


def by_subject(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """In the order of ties: by id, partition and position. A subject's own rows stay as they are."""
    if snapshot.settings.windowed or not len(rows):
        return rows.take(np.argsort(rows["key"], kind="stable"))
    distinct, inverse = np.unique(rows["spot"], return_inverse=True)
    ordered = described(snapshot, distinct).untied(ALL).matches
    places = np.argsort(spots_of(ordered["shard"], ordered["address"]))
    return rows.take(np.argsort(places[inverse], kind="stable"))


def by_distance(snapshot: Snapshot, rows: np.ndarray, most: int, falling: bool = False) -> np.ndarray:
    """The first `most` by distance, and then by subject."""
    sign = -1 if falling else 1
    if len(rows) > most:
        distances = sign * rows["distance"]
        rows = rows.compress(distances <= np.partition(distances, most - 1)[most - 1])
    if len(np.unique(rows["distance"])) < len(rows):
        rows = by_subject(snapshot, rows)
    return rows.take(np.argsort(sign * rows["distance"], kind="stable")[:most])
