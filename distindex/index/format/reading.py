"""Reading whole objects straight from the store, checked, for work that goes through each once."""

from typing import Any

import numpy as np
import pyarrow as pa

from distindex.index.format.deletions import Dead, read_dead
from distindex.index.format.entries import DELETED, Bundle, Deletion, OwnFile, Settings
from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.index.format.rows import read_rows
from distindex.store.checksums import check, damaged
from distindex.store.objects import Store


def read_object(store: Store, folder: Bundle | Deletion | OwnFile, name: str) -> np.ndarray:
    key = f"shards/{folder.name}/{name}"
    size, checksum = folder.objects[name]
    data = store.read(key)
    if len(data) != size:
        raise damaged(store.url(key), f"it has {len(data)} bytes, not {size}")
    check(data, checksum, store.url(key))
    return np.frombuffer(data, np.uint8)


def read_vector(store: Store, bundle: Bundle, name: str, dtype: Any) -> np.ndarray:
    return read_object(store, bundle, f"{name}.npy")[HEADER:].view(dtype)


def bundle_rows(store: Store, bundle: Bundle) -> pa.Table:
    return read_rows(read_object(store, bundle, "rows.arrow"), store, Place.of(0, bundle, 0))


def dead_of(store: Store, deletion: Deletion, series: int | None = None) -> Dead:
    return read_dead(read_object(store, deletion, DELETED), store.url(deletion.key), series)


def live_rows(store: Store, bundle: Bundle, deletion: Deletion | None) -> np.ndarray:
    """For each of the bundle's series, whether it is not deleted."""
    live = np.ones(bundle.series, np.bool_)
    if deletion is not None:
        live[dead_of(store, deletion, bundle.series).rows] = False
    return live


def dead_counts(store: Store, settings: Settings, bundle: Bundle, rows: np.ndarray) -> list[int]:
    """What each shard loses with these rising rows, in the unit of a version's count."""
    if not settings.windowed:
        return [len(rows)]
    offsets = read_vector(store, bundle, "offsets", np.int64)
    firsts, stops = offsets[rows], offsets[rows + 1]
    counts = []
    for part, shard in enumerate(bundle.shards):
        if not settings.trees:
            counts.append(int((stops.clip(*shard.span) - firsts.clip(*shard.span)).sum()))
            continue
        starts = (
            np.sort(read_vector(store, bundle, f"starts-{part}", np.uint32)) if shard.count else firsts[:0]
        )
        counts.append(int((starts.searchsorted(stops) - starts.searchsorted(firsts)).sum()))
    return counts
