"""Bringing together the claims for each key, however the files divide them.

The claims go from task to task through the engine's depot. The driver holds their handles, and the
distinct keys and sources.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.engine import Engine, SpillRef, SpillStore
from distindex.engine.progress import track
from distindex.errors import InputError, LimitError
from distindex.jit import kernel
from distindex.sources.claims.blocks import frozen
from distindex.sources.claims.keys import place_keys
from distindex.sources.claims.numbering import Register, sort_rows
from distindex.sources.claims.scan import Columns, KeyList, Loose, Part
from distindex.sources.settings import MAX_SOURCES

#: The most claims in one block, which bounds the memory of a task.
BLOCK_CLAIMS = 4_000_000
#: Small parts are dealt together until they hold this many claims, so that fragments are few.
HAND_CLAIMS = 500_000


@dataclass(frozen=True)
class Shuffled:
    """Sorted `sources`, `keys` and any `labels`.

    Block b has the keys from ``bounds[b]`` to ``bounds[b + 1]``. Its claims are in ``fragments[b]``, with
    the keys counted from the block's first.
    """

    sources: pa.Array
    keys: pa.Table
    labels: pa.Array | None
    bounds: np.ndarray
    unnamed: int
    fragments: deque[list[SpillRef[Loose]]]


class _Placed(NamedTuple):
    """A part's claims, and the places of its keys, sources and any labels among all."""

    claims: SpillRef[Loose]
    size: int
    keys: SpillRef[np.ndarray]
    sources: np.ndarray
    labels: np.ndarray | None


@kernel
def _order_by_block(
    keys: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    key_blocks: np.ndarray,
    key_places: np.ndarray,
    source_places: np.ndarray,
    blocks: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A part's claims renumbered and in order of block, and where each block ends."""
    cursors = np.zeros(blocks + 1, np.int64)
    for key in keys:
        cursors[key_blocks[key] + 1] += 1
    cursors = np.cumsum(cursors)
    new_keys = np.empty(len(keys), np.int32)
    new_sources = np.empty(len(keys), np.uint16)
    new_values = np.empty(len(keys))
    for claim in range(len(keys)):
        block = key_blocks[keys[claim]]
        at = cursors[block]
        cursors[block] += 1
        new_keys[at] = key_places[keys[claim]]
        new_sources[at] = source_places[sources[claim]]
        new_values[at] = values[claim]
    return new_keys, new_sources, new_values, cursors[:-1]


def _deal(hand: list[_Placed], starts: np.ndarray, depot: SpillStore) -> dict[int, SpillRef[Loose]]:
    """One task: a fragment for each block in which these parts have claims."""
    shares: dict[int, list[Loose]] = defaultdict(list)
    for part in hand:
        places = part.keys.get()
        blocks = np.searchsorted(starts, places, side="right") - 1
        claims = part.claims.get()
        if part.labels is not None:
            own = np.nan_to_num(claims.values, nan=-1).astype(np.int64)
            claims = claims._replace(values=np.append(part.labels, np.nan)[own])
        keys, sources, values, source_places = frozen(*claims, part.sources)
        within = places - starts[blocks]
        *dealt, ends = _order_by_block(keys, sources, values, blocks, within, source_places, len(starts))
        sizes = np.diff(ends, prepend=0)
        for block in np.flatnonzero(sizes).tolist():
            shares[block].append(Loose(*(array[ends[block] - sizes[block] : ends[block]] for array in dealt)))
    return {block: depot.put(Loose.joined(share)) for block, share in shares.items()}


def _hands(parts: Iterable[_Placed]) -> Iterator[list[_Placed]]:
    hand, size = [], 0
    for part in parts:
        hand.append(part)
        size += part.size
        if size >= HAND_CLAIMS:
            yield hand
            hand, size = [], 0
    if hand:
        yield hand


def _place_labels(lists: list[pa.Array]) -> tuple[pa.Array, list[np.ndarray]]:
    """All distinct labels, sorted, and for each list, the places of its labels among them."""
    register = Register()
    numbers = register.add([pa.table({"label": labels}) for labels in lists])
    places, rows = sort_rows(register.rows)
    return rows.column(0).combine_chunks(), [places[own] for own in numbers]


def _place(
    parts: Iterable[Part | int], columns: Columns, engine: Engine, depot: SpillStore
) -> tuple[deque[list[_Placed]], pa.Array, KeyList, pa.Array | None, int]:
    """The parts in hands, all sources, keys and labels in order, and the number of unnamed rows."""
    register, unnamed = Register(), 0
    key_lists, label_lists, taken = [], [], []
    for part in parts:
        if isinstance(part, int):
            unnamed += part
            continue
        unnamed += part.unnamed
        (numbers,) = register.add([part.source_rows])
        if len(register) > MAX_SOURCES:
            raise LimitError(
                f"the column {columns.source!r} names at least {len(register):,} sources, and the "
                f"limit is {MAX_SOURCES:,}; rank them in smaller sets"
            )
        key_lists.append(part.keys)
        label_lists.append(part.labels)
        taken.append((part.claims, part.size, numbers))
    if register.rows is None:
        names = ", ".join(repr(name) for name in columns.names if name != columns.value)
        reason = f"each of the {unnamed:,} rows is empty in one of {names}" if unnamed else "no rows"
        raise InputError(f"there are no claims: {reason}")

    source_places, sources = sort_rows(register.rows)
    keys, key_places = place_keys(key_lists, columns, engine, depot)
    labels, label_places = _place_labels(label_lists) if columns.labels else (None, label_lists)
    placed = (
        _Placed(claims, size, places, source_places[numbers], own)
        for (claims, size, numbers), places, own in zip(taken, key_places, label_places, strict=True)
    )
    return deque(_hands(placed)), sources.column(0).combine_chunks(), keys, labels, unnamed


def shuffle(
    parts: Iterable[Part | int], columns: Columns, engine: Engine, depot: SpillStore, progress: bool | None
) -> Shuffled:
    """Divide the claims into blocks of consecutive keys."""
    hands, sources, (keys, counts), labels, unnamed = _place(parts, columns, engine, depot)
    # Small blocks spare memory, but each costs a pass over the matrix and a fragment of every hand.
    # Labels are passed over many times, so for them it matters more that all cores have a block.
    for_matrix = len(sources) ** 2 // 2 if columns.labels else 2000 * len(sources)
    size = min(BLOCK_CLAIMS, max(500_000, for_matrix, counts.sum() // 256))
    _, starts = np.unique((np.cumsum(counts) - counts) // size, return_index=True)

    fragments: list[list[SpillRef[Loose]]] = [[] for _ in starts]
    calls = ((hands.popleft(), starts, depot) for _ in range(len(hands)))  # what is dealt can be freed
    for dealt in track(engine.map(_deal, calls), total=len(hands), label="shuffle", progress=progress):
        for block, fragment in dealt.items():
            fragments[block].append(fragment)
    return Shuffled(sources, keys, labels, np.append(starts, len(keys)), unnamed, deque(fragments))
