"""Numbering the keys of all parts together.

With a file for each source, the parts' lists of keys are together as long as the claims. So tasks merge
them in a tree, the driver sorts the one list at its root, and tasks hand the places back down.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pyarrow as pa

from distindex.engine import Engine, SpillRef, SpillStore
from distindex.errors import InputError
from distindex.sources.claims.numbering import Register, sort_rows
from distindex.sources.claims.scan import Columns, KeyList

#: How many lists one task merges.
FAN_IN = 32


def _merge(
    lists: Sequence[SpillRef[KeyList]], columns: Columns, depot: SpillStore
) -> tuple[SpillRef[KeyList], list[SpillRef[np.ndarray]]]:
    """One task: the lists as one, and for each of them, the rows that its keys have there."""
    register = Register()
    counts = np.zeros(0, np.int64)
    rows: list[SpillRef[np.ndarray]] = []
    waiting: list[KeyList] = []
    for handle in lists:
        waiting.append(handle.get())
        # Often enough for memory, seldom enough for time.
        if handle is not lists[-1] and sum(len(keys.rows) for keys in waiting) < len(register):
            continue
        try:
            numbers = register.add([keys.rows for keys in waiting])
        except pa.ArrowInvalid:
            raise InputError(f"the time column {columns.time!r} mixes different kinds of time") from None
        counts = np.pad(counts, (0, len(register) - len(counts)))
        for keys, own in zip(waiting, numbers, strict=True):
            counts[own] += keys.counts
            rows.append(depot.put(own))
        waiting = []
    return depot.put(KeyList(register.rows, counts)), rows


def _hand_down(
    places: SpillRef[np.ndarray], rows: list[SpillRef[np.ndarray]], depot: SpillStore
) -> list[SpillRef[np.ndarray]]:
    """One task: from the places of a merged list's keys, those of the lists that went into it."""
    merged = places.get()
    return [depot.put(merged[own.get()]) for own in rows]


def place_keys(
    lists: Sequence[SpillRef[KeyList]], columns: Columns, engine: Engine, depot: SpillStore
) -> tuple[KeyList, list[SpillRef[np.ndarray]]]:
    """All distinct keys, sorted, and for each list, the places of its keys among them."""
    if len(lists) == 1:
        keys = lists[0].get()
        places, rows = sort_rows(keys.rows)
        counts = np.empty_like(keys.counts)
        counts[places] = keys.counts
        return KeyList(rows, counts), [depot.put(places)]
    calls = ((lists[start : start + FAN_IN], columns, depot) for start in range(0, len(lists), FAN_IN))
    merged, links = zip(*engine.map(_merge, calls), strict=True)
    keys, above = place_keys(merged, columns, engine, depot)
    below = engine.map(_hand_down, ((*pair, depot) for pair in zip(above, links, strict=True)))
    return keys, list(chain.from_iterable(below))
