"""Read the rows of a long table as flat arrays of readings, and give series their ids.

A table in the columns layout is melted into a long one on the way. `Readings` can be filtered, hashed into
buckets by id, shuffled between tasks and concatenated; ``long.py`` then sorts them into series.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from distindex.arrays import (
    list_parts,
    nulls,
    numbers,
    numpy_type,
    offsets_of,
    storage,
    strings,
    to_arrow,
    with_nulls,
)
from distindex.errors import InputError
from distindex.tables.dataset import Piece
from distindex.tables.files import Commits
from distindex.tables.names import path_stem
from distindex.tables.schemas import cast
from distindex.tables.series.bad_rows import BadRow, BadRows, json_value, null_ids
from distindex.tables.series.layout import Layout
from distindex.tables.series.ragged import side_by_side, values_and_nulls
from distindex.tables.series.times import read_times, repeated_hours, second_passes, with_zone

# The columns of a melted table. They cannot clash with a file's, since text with a NUL is refused.
_HEADER, _VALUE = "\0header", "\0value"
#: A piece's local times are told apart with the help of this many rows on each side.
_NEIGHBOURING_ROWS = 1 << 20
#: The shifts and factors of SplitMix64's finaliser, which hashes integer ids.
_SPLITMIX64 = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


@dataclass(frozen=True)
class RowLocator:
    """Maps a reading's *position*, one integer, back to its file and row for messages.

    The position of row r of ``paths[i]`` is ``bases[i] + r``, and `bases` is increasing.
    """

    paths: list[str]
    bases: np.ndarray
    commits: Sequence[Commits | None] = ()  # each file's, if the source is a table

    @classmethod
    def through(cls, pieces: Sequence[Piece]) -> RowLocator:
        """Number the rows of these pieces consecutively."""
        bases = offsets_of(np.array([piece.stop for piece in pieces], np.int64))[:-1]
        return cls([piece.file.path for piece in pieces], bases, [piece.file.commits for piece in pieces])

    def of(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each position's file, as an index into `paths`, and its row."""
        file = np.searchsorted(self.bases, positions, side="right") - 1
        return file, positions - self.bases[file]

    def one(self, position: int) -> tuple[str, int]:
        """Return the path and the row of one position."""
        file, row = self.of(np.array([position]))
        return self.paths[file[0]], int(row[0])


@dataclass(frozen=True)
class Readings:
    """Readings as NumPy columns, with their ids and kept values dictionary-encoded.

    `heads` is the dictionary: rows of the layout's schema, in order of first appearance. `columns` has each
    reading's ``head`` (an index into it), ``position`` (see `RowLocator`), ``value`` and ``null``. If there
    are times it has ``time``, and until `drop_bad_readings` also ``timeless``, which marks the missing ones.
    It has ``revision`` if the layout does.

    With channels, ``value`` and ``null`` have the shape (readings, channels).
    """

    heads: pa.RecordBatch
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.columns["head"])

    def take(self, chosen: np.ndarray) -> Readings:
        """Return the readings that a mask or some indices select, with only the heads that they use."""
        columns = {name: column[chosen] for name, column in self.columns.items()}
        used = columns["head"]
        columns["head"], first = factorize([to_arrow(used)])
        return Readings(self.heads.take(to_arrow(used[first])), columns)

    def compacted(self) -> Readings:
        """Return the same readings with equal heads merged."""
        codes, first = factorize(self.heads.columns)
        return Readings(
            self.heads.take(to_arrow(first)), self.columns | {"head": codes[self.columns["head"]]}
        )

    def with_ids(self, kept: np.ndarray) -> Readings:
        """Return the readings of the heads that a mask selects."""
        return self if kept.all() else self.take(kept[self.columns["head"]])


def read_readings(
    piece: Piece, layout: Layout, base: int, bucket: tuple[int, int] = (0, 1)
) -> Iterator[Readings]:
    """Yield a piece's readings in non-empty batches, at positions counted from `base`.

    Series that the piece omits are left out. In the columns layout only the columns in `bucket` are read; a
    long table is not filtered by it.
    """
    long = layout  # of the batches that `_long_batches` yields
    if layout.kind == "columns":
        long = replace(layout, kind="long", id=(_HEADER,), values=(_VALUE,), width=None)
    path = piece.file.path
    position_type = np.int32 if base + piece.stop < 2**31 else np.int64
    after_change = cache(partial(_rows_after_change, piece, layout))
    for batch, rows in _long_batches(piece, layout, bucket):
        if not batch.num_rows:
            continue
        head, first = factorize([batch.column(name) for name in (*long.id, *long.kept)], batch.num_rows)
        heads = id_and_kept_columns(batch.take(to_arrow(first)), long, path, np.zeros(len(first), np.int64))
        values, null = _reading_values(batch, long, piece)
        columns = {
            "head": head,
            "position": (rows + base).astype(position_type),
            "value": values,
            "null": np.zeros(values.shape, bool) if null is None else null,
        }
        if long.time is not None:
            times = read_times(batch, long, path)
            if times.type != long.time_type:
                times = with_zone(times, long, path, rows, after_change)
            columns["time"], columns["timeless"] = time_values(times)
        if long.revision is not None:
            revisions, unknown = time_values(batch.column(long.revision))
            columns["revision"] = np.where(unknown, np.iinfo(np.int64).min, revisions)
        readings = Readings(heads, columns)
        if piece.omits is not None:
            series, first = factorize([heads.column(0)])
            readings = readings.with_ids(~piece.omits(heads.column(0).take(to_arrow(first)), None)[series])
        if len(readings):
            yield readings


def _rows_after_change(piece: Piece, layout: Layout) -> np.ndarray:
    """Return the rows in and around a piece whose local time comes twice, and is the second of the two."""
    if piece.stored is not None:
        stop = min(piece.file.rows, piece.stop + _NEIGHBOURING_ROWS)
        piece = replace(piece, start=max(0, piece.start - _NEIGHBOURING_ROWS), stop=stop)
    [rows] = piece.read([*layout.id, *layout.time_columns]).combine_chunks().to_batches()
    wall = read_times(rows, layout, piece.file.path)
    series, _ = factorize([rows.column(name) for name in layout.id], rows.num_rows)
    times, timeless = time_values(wall)
    order = np.flatnonzero(~timeless)[np.argsort(series[~timeless], kind="stable")]
    is_repeated = repeated_hours(wall, layout)[order]
    return np.asarray(piece.start + order[second_passes(times[order], series[order], is_repeated, layout)])


def time_values(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the times as int64 or float64, and a mask of the missing ones."""
    if pa.types.is_floating(column.type):
        times = numbers(column)
        return times, ~np.isfinite(times)
    return storage(column, np.dtype(f"i{column.type.byte_width}")).astype(np.int64, copy=False), nulls(column)


def drop_bad_readings(readings: Readings, locator: RowLocator, bad_rows: BadRows) -> Readings:
    """Return the readings that have an id and a time. The others go to `bad_rows`."""
    columns = dict(readings.columns)
    head = columns["head"]
    ids = readings.heads.column(0)
    has_null_id = null_ids(ids)[head]
    bad = has_null_id | columns.pop("timeless", False)

    def describe(at: int) -> BadRow:
        reason = "has a null id" if has_null_id[at] else "has no time"
        return *locator.one(columns["position"][at]), json_value(ids, head[at]), reason

    rows = np.flatnonzero(bad)
    files, _ = locator.of(columns["position"][rows])
    for own in np.split(rows, np.flatnonzero(np.diff(files)) + 1):
        bad_rows.add(own, describe)
    rest = Readings(readings.heads, columns)
    return rest.take(~bad) if bad.any() else rest


def concat_readings(parts: list[Readings]) -> Readings:
    """Concatenate readings. To save memory, the parts are emptied one column at a time."""
    if len(parts) == 1:
        return parts[0]
    before = offsets_of(np.array([part.heads.num_rows for part in parts]))[:-1].tolist()
    heads = [part.columns.pop("head") + count for part, count in zip(parts, before, strict=True)]
    columns = {"head": np.concatenate(heads)}
    for name in list(parts[0].columns):
        columns[name] = np.concatenate([part.columns.pop(name) for part in parts])
    return Readings(pa.concat_batches([part.heads for part in parts]), columns)


def _long_batches(
    piece: Piece, layout: Layout, bucket: tuple[int, int]
) -> Iterator[tuple[pa.RecordBatch, np.ndarray]]:
    """Yield batches with one reading in each row, and the row of the file that each came from."""
    if layout.kind == "columns":
        headers = to_arrow(np.arange(layout.width)) if layout.width else strings(layout.values)
        chosen = np.flatnonzero(in_bucket(headers, bucket))
        if not len(chosen):
            return
        if not layout.width:
            layout = replace(layout, values=tuple(layout.values[at] for at in chosen))
    row = piece.start
    for batch in piece.batches(layout.columns, as_stored=layout.values):
        rows = np.arange(row, row + batch.num_rows)
        row += batch.num_rows
        if layout.kind != "columns":
            yield batch, rows
            continue
        values = _melt_array(batch, layout, chosen, piece) if layout.width else _melt_columns(batch, layout)
        names = headers.take(to_arrow(np.repeat(chosen, len(rows))))
        source = np.tile(np.arange(len(rows)), len(chosen))
        shared = batch.select(replace(layout, values=()).columns)
        columns = [column.take(to_arrow(source)) for column in shared.columns]
        melted = pa.record_batch([names, values, *columns], [_HEADER, _VALUE, *shared.schema.names])
        yield melted, rows[source]


def _melt_columns(batch: pa.RecordBatch, layout: Layout) -> pa.Array:
    """Stack the columns of values into one."""
    parts = [values_and_nulls(column) for column in batch.select(layout.values).columns]
    null = np.concatenate([np.zeros(len(part), bool) if mask is None else mask for part, mask in parts])
    return with_nulls(np.concatenate([part for part, _ in parts]), null)


def _melt_array(batch: pa.RecordBatch, layout: Layout, chosen: np.ndarray, piece: Piece) -> pa.Array:
    """Stack the `chosen` positions of a list column into one column."""
    column = batch.column(layout.values[0])
    items, offsets = list_parts(column)
    if column.null_count or np.any(np.diff(offsets) != layout.width):
        each = "channel" if layout.channels else "series"
        raise InputError(
            f"each row of {piece.file.path} must have {layout.width} values, one for each {each}"
        )
    return items.take(to_arrow((chosen[:, None] + offsets[:-1]).reshape(-1)))


def _reading_values(
    batch: pa.RecordBatch, long: Layout, piece: Piece
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values in a batch of `_long_batches`, with a mask if any is null."""
    if long.width:
        columns = [_melt_array(batch, long, np.array([at]), piece) for at in range(long.width)]
    else:
        columns = batch.select(long.values).columns
    return side_by_side(columns) if long.channels else values_and_nulls(columns[0])


def id_and_kept_columns(batch: pa.RecordBatch, layout: Layout, path: str, rows: np.ndarray) -> pa.RecordBatch:
    """Return a batch's id and kept columns in the layout's schema.

    Where no column is the id, it is made from the file's `path` and the row numbers `rows`.
    """
    if len(layout.id) > 1:
        ids = joined_ids([batch.column(name) for name in layout.id], path)
    elif layout.id:
        ids = batch.column(layout.id[0])
    elif layout.joins_files:
        ids = strings([layout.signal or path_stem(path) or layout.values[0]] * len(rows))
    elif pa.types.is_integer(layout.schema.field(0).type):
        ids = to_arrow(rows)
    else:
        ids = strings([path if layout.kind == "long" else f"{path}:{row}" for row in rows.tolist()])
    columns = zip([ids, *map(batch.column, layout.kept)], layout.schema, strict=True)
    return pa.RecordBatch.from_arrays(
        [cast(column, field, path) for column, field in columns], schema=layout.schema
    )


def joined_ids(parts: list[pa.Array], path: str) -> pa.Array:
    """Join the parts of ids with slashes. Slashes inside a part are escaped, so no two ids collide."""
    import pyarrow.compute as pc

    try:
        texts = [pc.if_else(null_ids(part), None, part.cast(pa.string())) for part in parts]
    except pa.ArrowException as error:
        raise InputError(f"a part of the id in {path} cannot be written as text: {error}") from None
    escaped = (pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), "/", "\\/") for text in texts)
    return pc.binary_join_element_wise(*escaped, "/")


def in_bucket(ids: pa.Array, bucket: tuple[int, int]) -> np.ndarray:
    """Return a mask of the ids in bucket i of n, where `bucket` is (i, n)."""
    return np.asarray(bucket_numbers(ids, bucket[1]) == bucket[0])


def bucket_numbers(ids: pa.Array, count: int) -> np.ndarray:
    """Hash each id to one of `count` buckets, null ids to 0. Stored indexes rely on this hash."""
    if count == 1:
        return np.zeros(len(ids), np.int64)
    if pa.types.is_integer(ids.type):
        hashes = storage(ids, numpy_type(ids.type)).astype(np.uint64)
        for shift, factor in _SPLITMIX64:
            hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    else:
        from xxhash import xxh3_64_intdigest

        is_bytes = pa.types.is_binary(ids.type) or pa.types.is_fixed_size_binary(ids.type)
        texts = (ids if is_bytes else ids.cast(pa.string())).to_pylist()
        hashes = np.array([xxh3_64_intdigest(_bytes(text)) for text in texts], np.uint64)
    return np.where(null_ids(ids), 0, hashes % np.uint64(count)).astype(np.int64)


def _bytes(text: str | bytes | None) -> bytes:
    return text.encode() if isinstance(text, str) else text or b""


def factorize(columns: list[pa.Array], count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns in order of first appearance.

    Return each row's number, and each number's first row. With no columns, all `count` rows are equal.
    """
    codes = np.zeros(count, np.int32)
    for at, column in enumerate(columns):
        encoded = column.dictionary_encode(null_encoding="encode")
        indices = encoded.indices
        found = storage(indices, np.dtype(np.int32))
        if indices.null_count:  # as for a column of nothing but nulls
            found = np.where(nulls(indices), 0, found)
        if at and len(encoded.dictionary) == 1:  # as for a partition's column
            continue
        if at:
            pairs = to_arrow(codes.astype(np.int64) * len(encoded.dictionary) + found)
            found = numbers(pairs.dictionary_encode().indices)
        codes = found
    return codes, first_rows(codes)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return where each number first appears, given numbers assigned in order of first appearance."""
    highest = np.maximum.accumulate(codes)
    return np.flatnonzero(np.append(len(codes) > 0, highest[1:] != highest[:-1]))
