"""The columns of a table of claims: which plays which part, and how their cells become numbers.

Values become floats, or codes of labels. Sources, keys, periods and topics are dictionary-encoded.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.engine import Engine
from distindex.errors import InputError
from distindex.tables import Dataset, Piece
from distindex.tables.formats.cells import MISSING, exact_integers
from distindex.tables.names import row_location

log = logging.getLogger(__name__)

ADVICE = "if the values are labels, say so with labels=True (--labels)"
#: Numbers that are spelled oddly, such as ``12,5``, ``$5`` or ``3 kg``, must not pass for words.
_NUMERIC = r"(?i)^[^\pL\pN]*(\d|inf(inity)?\s*$)"
#: The most cells of a piece that are looked at to tell words from numbers.
SAMPLE_CELLS = 10_000


@dataclass(frozen=True)
class ClaimColumns:
    """The name of the column for each part. If the values are `labels`, the words `missing` mean no value."""

    source: str
    key: tuple[str, ...]
    value: str
    time: str | None
    topic: str | None
    labels: bool = False
    missing: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns to read, each once."""
        named = (self.source, *self.key, self.value, self.time, self.topic)
        return list(dict.fromkeys(name for name in named if name is not None))

    @property
    def grouping(self) -> list[str]:
        """The columns, of ``topic`` and ``period``, that tell one matrix from another."""
        return ["topic"] * (self.topic is not None) + ["period"] * (self.time is not None)


def find_columns(
    dataset: Dataset, source: str, key: Sequence[str], value: str, time: str | None, topic: str | None
) -> ClaimColumns:
    """Look up each part's column under the dataset's own spelling, and check its type."""
    if not key:
        raise InputError("key must name at least one column")
    find = dataset.column
    time, topic = (None if name is None else find(name) for name in (time, topic))
    columns = ClaimColumns(find(source), tuple(map(find, key)), find(value), time, topic)
    others = (*columns.key, columns.time, columns.topic)
    for part, name in (("source", columns.source), ("value", columns.value)):
        if name in others or columns.source == columns.value:
            raise InputError(f"the column {name!r} is the {part}, so it cannot play another part too")
    for name in columns.names:
        kind = dataset.schema.field(name).type
        if pa.types.is_nested(kind):
            raise InputError(
                f"the column {name!r} is {kind}; a claim has a source, a key, and one number or label"
            )
        if name != columns.value and pa.types.is_float16(kind):
            raise InputError(f"the column {name!r} is float16, which cannot label claims; use a wider type")
    return columns


def check_values(dataset: Dataset, columns: ClaimColumns) -> None:
    """Raise if the type of the value column shows that it cannot hold the expected numbers or labels."""
    name, kind = columns.value, dataset.schema.field(columns.value).type
    if columns.labels:
        if pa.types.is_float16(kind):
            raise InputError(f"the column {name!r} is float16, which cannot hold labels; use a wider type")
    elif pa.types.is_temporal(kind):
        raise InputError(f"the value column {name!r} is {kind}, where a claim has one number; {ADVICE}")
    elif note := dataset.notes.get(name):
        raise InputError(f"the value column {name!r} holds text, not numbers: {note}; {ADVICE}")


def _among(cells: pa.Array | pa.ChunkedArray, words: Collection[str]) -> np.ndarray:
    """Return a mask of the cells that are one of `words`, in any letter case and with any spaces around."""
    wanted = pa.array([word.lower() for word in words], pa.string())
    return np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), wanted), bool)


def _sample_text(piece: Piece, name: str, missing: Collection[str]) -> tuple[float, float, int, int]:
    """Estimate how many cells of a piece are words and how many numbers, and count the distinct ones seen."""
    column = piece.read([name])[name].drop_null()
    rows = len(column)
    if len(column) > SAMPLE_CELLS:  # at random, since even steps could meet only one source
        column = column.take(np.random.default_rng(0).integers(len(column), size=SAMPLE_CELLS))
    cells, counts = pc.value_counts(column).flatten()
    is_number = np.asarray(pc.match_substring_regex(cells, _NUMERIC), bool)
    is_word = ~is_number & ~_among(cells, {*MISSING, *missing})
    counts = counts.to_numpy() * (rows / max(len(column), 1))
    return counts[is_word].sum(), counts[is_number].sum(), is_word.sum(), is_number.sum()


def holds_words(dataset: Dataset, name: str, missing: Collection[str], rows: int, engine: Engine) -> bool:
    """Whether a column is taken as labels by default, because it is text that is mostly words.

    Readings that are often ``offline`` are still readings, which shows in their many distinct numbers.
    """
    if not pa.types.is_string(dataset.schema.field(name).type):
        return False
    found = list(engine.map(_sample_text, ((piece, name, missing) for piece in dataset.pieces(rows))))
    if not found:
        return False
    words, numbers, _, _ = np.sum(found, axis=0)
    _, _, distinct_words, distinct_numbers = np.max(found, axis=0)
    return bool(words > numbers and distinct_words >= distinct_numbers)


def as_numbers(column: pa.ChunkedArray, name: str, piece: Piece, advice: str = ADVICE) -> np.ndarray:
    """Return a piece's column as floats, with NaN for null. An error names the first bad cell."""
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # Arrow's direct cast is not correctly rounded
    try:
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    except pa.ArrowException:
        good, bad = 0, len(column)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            column.slice(good, middle - good).cast(pa.float64(), safe=False)
            good = middle
        except pa.ArrowException:
            bad = middle
    raise InputError(
        f"the value column {name!r} holds text, not numbers: {str(column[good].as_py())[:60]!r} "
        f"in {row_location(piece.file.path, piece.start + good)}; {advice}"
    )


def as_labels(column: pa.ChunkedArray, missing: Collection[str]) -> tuple[np.ndarray, pa.Array]:
    """Return each cell's position among the distinct labels, and those labels.

    The positions are floats, so that they take the same path as numbers. NaN stands for a null, a NaN, blank
    text and the words `missing`.
    """
    if pa.types.is_null(column.type):
        column = column.cast(pa.string())
    encoded = pc.dictionary_encode(column).combine_chunks()
    labels = encoded.dictionary
    is_label = ~np.asarray(pc.is_null(labels, nan_is_null=True), bool)
    if pa.types.is_string(labels.type):
        is_label &= ~_among(labels, {"", *missing})
    if is_label.all() and not encoded.null_count:
        return encoded.indices.to_numpy().astype(float), labels
    positions = np.append(np.where(is_label, np.cumsum(is_label) - 1, np.nan), np.nan)
    return positions[encoded.indices.fill_null(len(labels)).to_numpy()], labels.filter(is_label)


def without_zero_fraction(cells: pa.Array) -> pa.Array:
    """Respell ``1.0`` as ``1``. pandas writes whole numbers so in a column that has a blank."""
    return pc.replace_substring_regex(cells, r"^(-?(?:0|[1-9][0-9]*))[.,]00?$", r"\1")


def merge_spellings(labels: pa.Array) -> pa.Array:
    """Give distinct labels such as ``1`` and ``1.0`` one spelling. If no two are so, all stay as they are."""
    if not pa.types.is_string(labels.type):
        return labels
    plain = without_zero_fraction(labels)
    if len(plain.unique()) == len(labels):
        return labels
    at = pc.index(pc.not_equal(labels, plain), True).as_py()
    log.warning(
        "the label %r is read as %r, and likewise other whole numbers", str(labels[at]), str(plain[at])
    )
    integers = exact_integers(plain)
    return plain if integers is None else integers


def doubtful_labels(labels: pa.Array) -> list[str]:
    """Return the labels that usually stand for no value, such as ``NA``."""
    return list(labels.filter(_among(labels, MISSING)).to_pylist()) if pa.types.is_string(labels.type) else []


def _encode(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    encoded = pc.dictionary_encode(column)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return encoded.indices.to_numpy(), encoded.dictionary


def factorize_rows(table: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """Return a code for each row, and the distinct rows in order of appearance. No value may be null."""
    codes, distinct = _encode(table.column(0))
    columns = [distinct]
    for column in table.columns[1:]:
        more, values = _encode(column)
        codes, pairs = _encode(pa.array(codes.astype(np.int64) * len(values) + more))
        earlier, latest = np.divmod(pairs.to_numpy(), max(len(values), 1))
        columns = [*(known.take(earlier) for known in columns), values.take(latest)]
    return codes, pa.table(columns, names=table.column_names)


def sort_rows(table: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """Return the position that each row takes when sorted, and the sorted table."""
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return places, table.take(order)


def run_bounds(table: pa.Table, names: list[str]) -> np.ndarray:
    """Return the bounds of the runs of rows that agree in the named columns, from 0 to the number of rows."""
    if not names:
        return np.array([0, table.num_rows])
    codes, _ = factorize_rows(table.select(names))
    return np.concatenate([[0], np.flatnonzero(np.diff(codes)) + 1, [len(codes)]])


def extend_dictionary(known: pa.Table | None, tables: list[pa.Table]) -> tuple[list[np.ndarray], pa.Table]:
    """Return the codes of each table's rows, and the distinct rows, in which those `known` keep their codes.

    A call costs as much as all known rows, so add tables in bulk.
    """
    codes, rows = factorize_rows(pa.concat_tables(tables if known is None else [known, *tables]))
    added = codes if known is None else codes[len(known) :]
    return [part.copy() for part in np.split(added, np.cumsum([len(table) for table in tables])[:-1])], rows
