"""Read from Parquet footers where a file can be cut cheaply, and the range of a column in each piece."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.tables import Piece
from distindex.tables.formats import FORMATS
from distindex.tables.formats.parquet import ParquetReader
from distindex.tables.lakes.snapshot import LakeFileReader

#: A task that begins inside a row group decodes it from its start. This share of a task may be read twice.
_WASTE = 1 / 8
#: Arrow looks for a footer in this many of a file's last bytes.
_TAIL_BYTES = 1 << 16


class RowGroup(NamedTuple):
    start: int
    stop: int
    ends: tuple[Any, Any] | None  # the column's least and greatest value, if the footer has them
    has_nulls: bool
    footer_bytes: int  # the bytes that are read to open its file


def row_groups(piece: Piece, column: str | None = None) -> list[RowGroup] | None:
    """Return the row groups of the piece's file that are not empty, or None if it is not Parquet.

    In a Delta or Iceberg table only live rows are counted, but the statistics may include deleted ones.
    """
    reader = piece.reader
    if not isinstance(reader, ParquetReader | LakeFileReader):
        return None
    stored = reader.stored
    with stored.explaining(FORMATS["parquet"].title), stored.open_arrow() as handle:
        file = pq.ParquetFile(handle)
        footer = file.metadata
        leaf = None if column is None else _leaf_column(reader, file, piece.schema.field(column))
    footer_bytes = _TAIL_BYTES + footer.serialized_size
    groups = []
    start = 0
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        statistics = None if leaf is None else group.column(leaf).statistics
        ends, has_nulls = None, True
        if statistics is not None and statistics.has_min_max:
            ends = _min_max(statistics)
            has_nulls = not statistics.has_null_count or statistics.null_count > 0
        groups.append(RowGroup(start, start + group.num_rows, ends, has_nulls, footer_bytes))
        start += group.num_rows
    if isinstance(reader, LakeFileReader):
        dead = reader.dead.positions()
        edges = np.array([0, *(group.stop for group in groups)])
        live = pairwise((edges - np.searchsorted(dead, edges)).tolist())
        groups = [
            group._replace(start=start, stop=stop) for group, (start, stop) in zip(groups, live, strict=True)
        ]
    return [group for group in groups if group.start < group.stop]


def _leaf_column(reader: ParquetReader | LakeFileReader, file: pq.ParquetFile, field: pa.Field) -> int | None:
    """Return a column's number in the file, or None if its values sort differently there."""
    column, wanted = field.name, field.type
    if not isinstance(reader, ParquetReader):
        stored = reader.stored_fields(file.schema_arrow).get(column)
        column = None if stored is None else stored.name
    paths = [file.schema.column(number).path for number in range(len(file.schema))]
    if paths.count(column) != 1 or file.schema_arrow.names.count(column) != 1:
        return None
    own = file.schema_arrow.field(column).type
    if pa.types.is_dictionary(own):
        own = own.value_type
    both_integers = pa.types.is_integer(own) and pa.types.is_integer(wanted)
    both_text = own in (pa.string(), pa.large_string()) and wanted == pa.string()
    return paths.index(column) if both_integers or both_text or own == wanted else None


def _min_max(statistics: Any) -> tuple[Any, Any]:
    """Return a column's bounds: text as bytes, which a writer may have truncated, and times as integers."""
    if statistics.logical_type.type == "INT":
        return statistics.min, statistics.max
    return statistics.min_raw, statistics.max_raw


def readable_runs(piece: Piece, chunks: Sequence[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Group rising ranges of a file's rows into runs that separate tasks can read with little overlap."""
    if piece.stored is None or piece.format == FORMATS["npy"]:
        return [[chunk] for chunk in chunks]
    groups = row_groups(piece) if len(chunks) > 1 else None
    if groups is None:  # other formats can be read only from their start
        return [list(chunks)]
    group_starts = [group.start for group in groups]
    runs = [[chunks[0]]]
    for start, stop in chunks[1:]:
        read_twice = runs[-1][-1][1] - group_starts[bisect_right(group_starts, start) - 1]
        if read_twice <= _WASTE * (start - runs[-1][0][0]):
            runs.append([])
        runs[-1].append((start, stop))
    return runs


def row_chunks(rows: int, size: int) -> list[tuple[int, int]]:
    """Cut `rows` rows into ranges of at most `size`."""
    return [(start, min(start + size, rows)) for start in range(0, rows, size)]
