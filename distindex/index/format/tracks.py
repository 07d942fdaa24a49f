"""A *track* is a partition less the columns that signals run across. With an id, it names a signal.

It is never stored, so that bundles stay valid when a version takes other columns.
"""

from functools import lru_cache

import pyarrow as pa

from distindex.index.format.rows import ORIGIN
from distindex.tables import Layout
from distindex.tables.buffers import strings
from distindex.tables.names import align
from distindex.tables.partitions import partition_values

#: The column of tracks, in tables of parts and of hits.
TRACK = "distindex:track"


@lru_cache(1 << 16)
def track_of(partition: str, across: tuple[str, ...]) -> str:
    folders = [folder for folder in partition.split("/") if folder]
    names = (align(list(partition_values(folder)), across)[0] for folder in folders)
    return "/".join(folder for folder, name in zip(folders, names, strict=True) if name not in across)


def tracks_of(parts: pa.Table, across: tuple[str, ...], layout: Layout) -> pa.Array:
    """Each part's track. Where there are no ids and nothing is run across, each file is one."""
    if not across:
        return parts[ORIGIN[0 if layout.has_ids else 1]].combine_chunks()
    partitions = parts[ORIGIN[0]].combine_chunks().dictionary_encode()
    tracks = strings([track_of(partition, across) for partition in partitions.dictionary.to_pylist()])
    return tracks.take(partitions.indices)
