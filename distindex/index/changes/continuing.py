"""Appended readings as files of the index's own, in the partitions of the signals that they continue."""

import secrets
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import OwnFile
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.committing import Committer
from distindex.index.ingest.own_files import own_piece, tables_of, write_own
from distindex.store.objects import Store
from distindex.tables import Dataset, Layout, Piece, SourceFile
from distindex.tables.buffers import to_arrow
from distindex.tables.names import align
from distindex.tables.partitions import HIVE_NULL, partition_scalar, partition_values
from distindex.tables.series.readings import distinct

#: A task holds about this many rows of a table with ids.
_PIECE_ROWS = 1 << 22
#: For each partition column, the folder that each value is known to have.
Folders = dict[str, dict[Any, str]]


def folders_of(manifest: Manifest) -> Folders:
    schema = manifest.source.schema
    found: Folders = {}
    for partition in {file.partition for file in manifest.files}:
        for folder in filter(None, partition.split("/")):
            [(name, text)] = partition_values(folder).items()
            [name] = align([name], schema.names)
            found.setdefault(name, {})[partition_scalar(text, schema.field(name)).as_py()] = folder
    return found


def _folder(name: str, value: Any, known: dict[Any, str]) -> str:
    text = HIVE_NULL if value is None else quote(str(value), safe="")
    return known.get(value, f"{quote(name, safe='')}={text}")


def _by_partition(table: pa.Table, folders: Folders) -> Iterator[tuple[str, pa.Table]]:
    if not folders:
        yield "", table
        return
    groups, firsts = distinct([table[name].combine_chunks() for name in folders])
    for number, first in enumerate(firsts.tolist()):
        partition = "/".join(
            _folder(name, table[name][first].as_py(), known) for name, known in folders.items()
        )
        yield partition, table.take(to_arrow(np.flatnonzero(groups == number)))


def _copies(
    store: Store, prefix: str, layout: Layout, folders: Folders, pieces: list[Piece]
) -> list[OwnFile]:
    """One task: some pieces as one own file for each partition."""
    columns = list(dict.fromkeys([*layout.columns, *folders]))
    tables = chain.from_iterable(tables_of(piece, columns, layout.values) for piece in pieces)
    found = []
    for partition, table in _by_partition(pa.concat_tables(tables, promote_options="permissive"), folders):
        file = SourceFile(f"<appended {secrets.token_hex(6)}>", table.nbytes, "", partition, 0)
        found.append(write_own(store, prefix, [table], file))
    return found


def copies_of(committer: Committer, base: Manifest, dataset: Dataset) -> list[OwnFile]:
    layout = base.settings.layout
    given = (committer.catalog.store, secrets.token_hex(8), layout, folders_of(base))
    calls = [(*given, [piece]) for piece in dataset.pieces(_PIECE_ROWS if layout.has_ids else None)]
    return list(chain.from_iterable(committer.tasks(_copies, calls, "copying")))


def with_copies(store: Store, base: Manifest, new: list[OwnFile]) -> tuple[OwnFile, ...]:
    """The version's own files afterwards. Without ids a file is a signal, so data from memory has one."""
    layout = base.settings.layout
    files = (*base.own.files, *new)
    if layout.has_ids or base.source.location is not None:
        return files
    pieces = [own_piece(store, one, base.source.schema) for one in files]
    [whole] = _copies(store, secrets.token_hex(8), layout, {}, pieces)
    return (replace(whole, file=replace(whole.file, path=files[0].file.path, tag=whole.name)),)
