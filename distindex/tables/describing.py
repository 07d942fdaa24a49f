"""Opening each file of a source for its schema and size, and finding those that do not fit the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow as pa

from distindex.errors import InputError
from distindex.tables.files import SourceFile, StoredFile
from distindex.tables.formats import TEXT_FORMATS, TITLES, detect_format, file_reader, named_format
from distindex.tables.formats.reader import Description
from distindex.tables.names import align, listed
from distindex.tables.options import ReadOptions
from distindex.tables.partitions import check_partitions, partition_types, partition_values
from distindex.tables.pieces import Piece
from distindex.tables.schemas import unify
from distindex.tables.stored_schemas import index_levels, plain_schema

#: Takes the path of a file that is left out, and the reason.
SetAside = Callable[[str, str], None]

_KEPT_TEXT_BYTES = 128 << 20
_NO_COLUMNS = pa.schema([])


@dataclass(frozen=True)
class Described:
    """A whole file in its own schema, which has no columns if the file was known and so was not opened."""

    piece: Piece
    notes: dict[str, str]
    index_levels: list[str]


def describe_files(
    listing: Sequence[StoredFile],
    options: ReadOptions,
    known: Iterable[SourceFile],
    like: pa.Schema | None,
    set_aside: SetAside | None,
) -> list[Described]:
    rows_of = {(file.path, file.size, file.tag): file.rows for file in known}
    # Text has no footer and is parsed whole to be described, so a little of it is kept for the read.
    texts = [
        stored for stored in listing if (options.format or named_format(stored.path) or "csv") in TEXT_FORMATS
    ]
    keep_text = sum(stored.size for stored in texts) <= _KEPT_TEXT_BYTES
    shared: dict[pa.Schema, pa.Schema] = {}

    def describe(stored: StoredFile) -> Described:
        name = detect_format(stored, options)
        reader = file_reader(stored, name, options, keep_text)
        if (rows := rows_of.get((stored.path, stored.size, stored.tag))) is not None:
            found, schema = Description(_NO_COLUMNS, rows), _NO_COLUMNS
        else:
            with stored.explaining(TITLES[name]):
                found = reader.describe()
            schema = plain_schema(found.schema, found.rows, stored.path, like, options.text)
        file = SourceFile(stored.path, stored.size, stored.tag, stored.partition, found.rows)
        piece = Piece(file, 0, file.rows, shared.setdefault(schema, schema), reader, stored, TITLES[name])
        return Described(piece, dict(found.notes), index_levels(found.schema))

    def attempt(stored: StoredFile) -> Described | InputError:
        try:
            return describe(stored)
        except InputError as error:
            if set_aside is None:
                raise
            return error

    if len(listing) < 2:
        results = list(map(attempt, listing))
    else:
        with ThreadPoolExecutor(32 if keep_text and not listing[0].is_local else 2) as pool:
            results = list(pool.map(attempt, listing))
    for stored, result in zip(listing, results, strict=True):
        if set_aside is not None and isinstance(result, InputError):
            set_aside(stored.path, str(result))
    return [result for result in results if isinstance(result, Described)]


def fitting_files(
    described: list[Described], like: pa.Schema | None, required: Collection[str], set_aside: SetAside
) -> list[Described]:
    """Leave out the files whose columns do not go with `like`, or else with those of most files."""
    opened = [one.piece for one in described if one.piece.rows and len(one.piece.schema)]
    counts = Counter(piece.schema for piece in opened)
    accepted: dict[pa.Schema, str] = {}
    faults = {}
    for piece in sorted(opened, key=lambda piece: -counts[piece.schema]):
        try:
            _check_required(piece, required)
            if like is not None:
                _check_folders(piece, like)
            if piece.schema not in accepted:
                unify(
                    [*((path, schema) for schema, path in accepted.items()), (piece.file.path, piece.schema)],
                    like,
                )
                accepted[piece.schema] = piece.file.path
        except InputError as error:
            faults[piece.file.path] = str(error)
    for path in sorted(faults):
        set_aside(path, faults[path])
    return [one for one in described if one.piece.file.path not in faults]


def _check_required(piece: Piece, required: Collection[str]) -> None:
    own = [*piece.schema.names, *partition_values(piece.file.partition)]
    present = set(align(own, list(required)))
    if lacking := [name for name in required if name not in present]:
        raise InputError(f"{piece.file.path} lacks the column(s) {listed(lacking)}; it has {listed(own)}")


def _check_folders(piece: Piece, like: pa.Schema) -> None:
    kinds = dict(zip(like.names, like.types, strict=True))
    partitions = [piece.file.partition]
    check_partitions(partitions, pa.schema((kinds | partition_types(partitions, kinds)).items()))
