"""The tasks of a deletion: mark a bundle's series that pass a filter, and find signals that it cuts."""

import secrets
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.chains import signal_numbers
from distindex.index.format.deletions import Dead, dead_bytes
from distindex.index.format.entries import DELETED, Bundle, Deletion, Settings, Stored
from distindex.index.format.id_filters import id_hashes
from distindex.index.format.reading import bundle_rows, dead_counts, dead_of, live_rows
from distindex.index.format.rows import ORIGIN
from distindex.index.format.tracks import TRACK, tracks_of
from distindex.index.where.filter import Filter
from distindex.index.where.rows import passing
from distindex.store.checksums import hex_checksum
from distindex.store.objects import Store
from distindex.tables import Layout
from distindex.tables.buffers import numbers, to_arrow


class Marking(NamedTuple):
    """What all the tasks share."""

    store: Store
    settings: Settings
    across: tuple[str, ...] | None  # if signals are stored in parts
    prefix: str  # of the folders that they write


class Marked(NamedTuple):
    deletion: Deletion  # without the files of its new groups
    places: list[str]  # what names each new group: a partition where ids run through one, and else a file
    signals: pa.Table | None  # the id and track of each part that was marked


def groups_by_partition(layout: Layout) -> bool:
    return layout.runs_down and layout.has_ids


def _signals(marking: Marking, rows: pa.Table) -> pa.Table:
    tracks = tracks_of(rows, marking.across or (), marking.settings.layout).cast(pa.string())
    return pa.table({"id": rows["id"], TRACK: tracks})


def mark(
    marking: Marking, where: Filter, bundle: Bundle, before: Deletion | None, is_own: bool
) -> Marked | None:
    """Write what is deleted from a bundle once `where` is too; None if that is nothing more."""
    store = marking.store
    layout = marking.settings.layout
    rows = bundle_rows(store, bundle)
    chosen = passing(rows, where).copy()
    old = (
        Dead(*(np.empty(0, kind) for kind in ("i8", "i8", "u8")))
        if before is None
        else dead_of(store, before)
    )
    chosen[old.rows] = False
    if not chosen.any():
        return None
    rows = rows.take(to_arrow(np.flatnonzero(chosen))).combine_chunks()
    labels = list(before.labels) if before else []
    places: list[str] = []
    groups = np.full(len(rows), -1)
    keys = np.zeros(len(rows), np.uint64)
    if not is_own:
        named = (
            rows[ORIGIN[0 if groups_by_partition(layout) else 1]]
            .cast(pa.string())
            .chunk(0)
            .dictionary_encode()
        )
        names = {hex_checksum(name.encode()): name for name in named.dictionary.to_pylist()}
        places = [name for label, name in names.items() if label not in labels]
        labels = list(dict.fromkeys([*labels, *names]))
        groups = np.array([labels.index(label) for label in names])[numbers(named.indices)]
        keys = id_hashes(rows["id"].chunk(0)) if layout.runs_down else numbers(rows[ORIGIN[2]].chunk(0))
    new = (np.flatnonzero(chosen), groups, keys.astype(np.uint64))
    order = np.argsort(np.concatenate([old.rows, new[0]]))
    dead = Dead(*(np.concatenate(pair)[order] for pair in zip(old, new, strict=True)))
    data = dead_bytes(dead)
    deletion = Deletion(
        name=f"{marking.prefix}-{secrets.token_hex(8)}",
        stored=Stored(len(data), hex_checksum(data)),
        bundle=bundle.name,
        series=len(dead.rows),
        counts=dead_counts(store, marking.settings, bundle, dead.rows),
        labels=labels,
        groups=list(before.groups) if before else [],
    )
    store.write(f"shards/{deletion.name}/{DELETED}", data)
    return Marked(deletion, places, None if marking.across is None else _signals(marking, rows))


def has_live_part(marking: Marking, signals: pa.Table, bundle: Bundle, deletion: Deletion | None) -> bool:
    """Whether a part that is not deleted belongs to one of these signals."""
    live = np.flatnonzero(live_rows(marking.store, bundle, deletion))
    own = _signals(marking, bundle_rows(marking.store, bundle).take(to_arrow(live)))
    numbered = signal_numbers(pa.concat_tables([signals, own]), marking.settings.layout)
    return bool(np.isin(numbered[len(signals) :], numbered[: len(signals)]).any())
