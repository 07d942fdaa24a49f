"""Bringing together the claims for each key, however the files divide them.

The driver holds the distinct keys and sources. The claims only pass through it, on their way to and
from a spool, so no storage has to be shared with the workers.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distindex.errors import InputError, LimitError
from distindex.jit import kernel
from distindex.sources.claims.numbering import Register, sort_rows
from distindex.sources.claims.scan import Columns, Part
from distindex.sources.claims.spool import Spool
from distindex.sources.settings import MAX_SOURCES

#: The most claims in one block, which bounds the memory of a task.
BLOCK_CLAIMS = 4_000_000


@dataclass(frozen=True)
class Shuffled:
    """Sorted `sources` and `keys`. Block b has the keys from ``bounds[b]`` to ``bounds[b + 1]``."""

    sources: pa.Array
    keys: pa.Table
    bounds: np.ndarray
    unnamed: int
    spool: Spool
    fragments: list[list[int]]

    def blocks(self) -> Iterator[list[list[np.ndarray]]]:
        """Each block, once, as fragments of (key within the block, source, value)."""
        for numbers in self.fragments:
            yield [self.spool.pop(number) for number in numbers]


@kernel
def _deal(
    keys: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    key_blocks: np.ndarray,
    key_places: np.ndarray,
    source_places: np.ndarray,
    cursors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Renumber a part's claims and order them by block; `cursors` says where each block starts."""
    new_keys, new_sources, new_values = (
        np.empty_like(keys),
        np.empty(len(keys), np.uint16),
        np.empty_like(values),
    )
    for claim in range(len(keys)):
        block = key_blocks[keys[claim]]
        at = cursors[block]
        cursors[block] += 1
        new_keys[at] = key_places[keys[claim]]
        new_sources[at] = source_places[sources[claim]]
        new_values[at] = values[claim]
    return new_keys, new_sources, new_values


class _Intake:
    """Parts as they arrive, with their own numbers mapped to lasting ones."""

    def __init__(self, columns: Columns, spool: Spool):
        self.columns, self.spool = columns, spool
        self.sources, self.keys = Register(), Register()
        self.counts = np.zeros(0, np.int64)
        self.stored: list[tuple[int, int]] = []
        self._waiting: list[tuple[int, np.ndarray, pa.Table, np.ndarray]] = []
        self._waiting_keys = 0

    def add(self, part: Part) -> None:
        (sources,) = self.sources.add([part.source_rows])
        if len(self.sources) > MAX_SOURCES:
            raise LimitError(
                f"the column {self.columns.source!r} names at least {len(self.sources):,} sources, and the "
                f"limit is {MAX_SOURCES:,}; rank them in smaller sets"
            )
        claims = self.spool.put(part.keys, part.sources, part.values)
        self._waiting.append((claims, sources, part.key_rows, part.key_counts))
        self._waiting_keys += len(part.key_rows)
        if self._waiting_keys >= len(self.keys):  # often enough for memory, seldom enough for time
            self.settle()

    def settle(self) -> None:
        if not self._waiting:
            return
        try:
            numbers = self.keys.add([rows for _, _, rows, _ in self._waiting])
        except pa.ArrowInvalid:
            raise InputError(f"the time column {self.columns.time!r} mixes different kinds of time") from None
        self.counts = np.pad(self.counts, (0, len(self.keys) - len(self.counts)))
        for (claims, sources, _, counts), keys in zip(self._waiting, numbers, strict=True):
            self.counts[keys] += counts
            self.stored.append((claims, self.spool.put(keys, sources, counts)))
        self._waiting, self._waiting_keys = [], 0


def shuffle(parts: Iterable[Part | int], columns: Columns, budget: float) -> Shuffled:
    """Divide the claims into blocks of consecutive keys, keeping about `budget` bytes in memory."""
    spool, unnamed = Spool(budget), 0
    intake = _Intake(columns, spool)
    for part in parts:
        if isinstance(part, Part):
            intake.add(part)
        unnamed += part.unnamed if isinstance(part, Part) else part
    intake.settle()
    if intake.sources.rows is None or intake.keys.rows is None:
        labels = ", ".join(repr(name) for name in columns.names if name != columns.value)
        reason = f"each of the {unnamed:,} rows is empty in one of {labels}" if unnamed else "no rows"
        raise InputError(f"there are no claims: {reason}")

    source_places, sources = sort_rows(intake.sources.rows)
    key_places, keys = sort_rows(intake.keys.rows)
    counts = np.empty_like(intake.counts)
    counts[key_places] = intake.counts
    # Small blocks spare memory, but each costs a pass over the matrix and a fragment of every part.
    size = min(BLOCK_CLAIMS, max(500_000, 2000 * len(sources), counts.sum() // 256))
    _, starts = np.unique((np.cumsum(counts) - counts) // size, return_index=True)

    fragments: list[list[int]] = [[] for _ in starts]
    for claims, numbers in intake.stored:
        key_numbers, source_numbers, counts = spool.pop(numbers)
        places = key_places[key_numbers]
        blocks = np.searchsorted(starts, places, side="right") - 1
        sizes = np.bincount(blocks, counts, len(starts)).astype(np.int64)
        ends = np.cumsum(sizes)
        part_keys, part_sources, values = spool.pop(claims)
        dealt = _deal(
            part_keys,
            part_sources,
            values,
            blocks,
            places - starts[blocks],
            source_places[source_numbers],
            ends - sizes,
        )
        for block in np.flatnonzero(sizes):
            fragments[block].append(spool.put(*(a[ends[block] - sizes[block] : ends[block]] for a in dealt)))
    bounds = np.append(starts, len(keys))
    return Shuffled(sources.column(0).combine_chunks(), keys, bounds, unnamed, spool, fragments)
