"""What Parquet footers tell a plan: where a file can be cut cheaply, and the range of a column there."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.tables import Piece
from distindex.tables.formats import TITLES
from distindex.tables.formats.parquet import ParquetReader
from distindex.tables.lakes.live import LiveReader

#: A task that begins inside a row group reads that from its top. This much of its share may be read twice.
_WASTE = 1 / 8
#: Arrow looks for a footer in this many of a file's last bytes.
_TAIL_BYTES = 1 << 16


class RowGroup(NamedTuple):
    start: int
    stop: int
    ends: tuple[Any, Any] | None  # the column's least and greatest value, if the footer has them
    has_nulls: bool
    opening: int = 0  # the bytes that are read to open its file


def row_groups(piece: Piece, column: str | None = None) -> list[RowGroup] | None:
    """Those of the piece's file that have rows; None unless it is Parquet.

    In a table's file only live rows count, and the ends may be those of dead ones.
    """
    reader = piece.reader
    if not isinstance(reader, ParquetReader | LiveReader):
        return None
    stored = reader.stored
    with stored.explaining(piece.format_title), stored.open_arrow() as handle:
        file = pq.ParquetFile(handle)
        footer = file.metadata
        leaf = (
            None
            if column is None
            else _leaf(file, _stored_name(reader, file, column), piece.schema.field(column).type)
        )
    opening = _TAIL_BYTES + footer.serialized_size
    groups = []
    start = 0
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        known = None if leaf is None else group.column(leaf).statistics
        if known is None or not known.has_min_max:
            groups.append(RowGroup(start, start + group.num_rows, None, has_nulls=True, opening=opening))
        else:
            has_nulls = not known.has_null_count or known.null_count > 0
            groups.append(RowGroup(start, start + group.num_rows, _ends(known), has_nulls, opening))
        start += group.num_rows
    if isinstance(reader, LiveReader):
        dead = reader.dead.positions()
        edges = np.array([0, *(group.stop for group in groups)])
        live = pairwise((edges - np.searchsorted(dead, edges)).tolist())
        groups = [
            group._replace(start=start, stop=stop) for group, (start, stop) in zip(groups, live, strict=True)
        ]
    return [group for group in groups if group.start < group.stop]


def _stored_name(reader: ParquetReader | LiveReader, file: pq.ParquetFile, column: str) -> str | None:
    if isinstance(reader, ParquetReader):
        return column
    field = reader.stored_fields(file.schema_arrow).get(column)
    return None if field is None else field.name


def _leaf(file: pq.ParquetFile, column: str | None, wanted: pa.DataType) -> int | None:
    """The column's number in the file, if its values there sort as they do in the dataset."""
    paths = [file.schema.column(number).path for number in range(len(file.schema))]
    if column is None or paths.count(column) != 1 or file.schema_arrow.names.count(column) != 1:
        return None
    own = file.schema_arrow.field(column).type
    if pa.types.is_dictionary(own):
        own = own.value_type
    both_integers = pa.types.is_integer(own) and pa.types.is_integer(wanted)
    both_text = own in (pa.string(), pa.large_string()) and wanted == pa.string()
    return paths.index(column) if both_integers or both_text or own == wanted else None


def _ends(statistics: Any) -> tuple[Any, Any]:
    """Text comes as its bytes, which a writer may have cut short, and times as their integers."""
    if statistics.logical_type.type == "INT":
        return statistics.min, statistics.max
    return statistics.min_raw, statistics.max_raw


def portions(piece: Piece, chunks: Sequence[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Some rising ranges of a file's rows, in runs that tasks can read side by side with little waste."""
    if piece.stored is None or piece.format_title == TITLES["npy"]:
        return [[chunk] for chunk in chunks]
    groups = row_groups(piece) if len(chunks) > 1 else None
    if groups is None:  # the other formats can be read only from their top
        return [list(chunks)]
    tops = [group.start for group in groups]
    runs = [[chunks[0]]]
    for start, stop in chunks[1:]:
        read_twice = runs[-1][-1][1] - tops[bisect_right(tops, start) - 1]
        if read_twice <= _WASTE * (start - runs[-1][0][0]):
            runs.append([])
        runs[-1].append((start, stop))
    return runs


def chunks_of(rows: int, size: int) -> list[tuple[int, int]]:
    return [(start, min(start + size, rows)) for start in range(0, rows, size)]
