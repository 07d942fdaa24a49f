"""What Parquet footers tell a plan: where a file can be cut cheaply, and the range of a column there."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from distindex.tables import Piece
from distindex.tables.formats import TITLES
from distindex.tables.formats.parquet import ParquetReader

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
    """Those of the piece's file that have rows; None unless it is Parquet."""
    if not isinstance(piece.reader, ParquetReader):
        return None
    stored = piece.reader.stored
    with stored.explaining(piece.format_title), stored.open_arrow() as handle:
        file = pq.ParquetFile(handle)
        footer = file.metadata
        leaf = _leaf(file, piece.schema, column)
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
    return [group for group in groups if group.start < group.stop]


def _leaf(file: pq.ParquetFile, schema: pa.Schema, column: str | None) -> int | None:
    """The column's number in the file, if its values there sort as they do in the dataset."""
    paths = [file.schema.column(number).path for number in range(len(file.schema))]
    if column is None or paths.count(column) != 1 or file.schema_arrow.names.count(column) != 1:
        return None
    own = file.schema_arrow.field(column).type
    if pa.types.is_dictionary(own):
        own = own.value_type
    wanted = schema.field(column).type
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
