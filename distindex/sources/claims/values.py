"""Reading the value column, as numbers or as labels."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.engine import Engine
from distindex.errors import InputError
from distindex.tables import Dataset, Piece
from distindex.tables.names import place
from distindex.tables.text.numerals import MISSING

ADVICE = "if the values are labels, say so with labels=True (--labels)"
#: Numbers that are spelled oddly, such as ``12,5``, ``$5`` or ``3 kg``, must not pass for words.
_NUMERIC = r"(?i)^[^\pL\pN]*(\d|inf(inity)?\s*$)"
#: The most cells of a piece that are looked at to tell words from numbers.
CENSUS_CELLS = 10_000


class _Census(NamedTuple):
    """About how many cells of a piece are words and numbers, and how many distinct ones."""

    words: float
    numbers: float
    distinct_words: int
    distinct_numbers: int


def _among(cells: pa.Array | pa.ChunkedArray, words: Collection[str]) -> np.ndarray:
    """Which cells are one of the words, in any letter case and with any spaces around."""
    wanted = pa.array([word.lower() for word in words], pa.string())
    return np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), wanted), bool)


def _take_census(piece: Piece, name: str, missing: Collection[str]) -> _Census:
    column = piece.read([name])[name].drop_null()
    rows = len(column)
    if len(column) > CENSUS_CELLS:  # at random, since even steps could meet only one source
        column = column.take(np.random.default_rng(0).integers(len(column), size=CENSUS_CELLS))
    cells, counts = pc.value_counts(column).flatten()
    is_number = np.asarray(pc.match_substring_regex(cells, _NUMERIC), bool)
    is_word = ~is_number & ~_among(cells, {*MISSING, *missing})
    counts = counts.to_numpy() * (rows / max(len(column), 1))
    return _Census(counts[is_word].sum(), counts[is_number].sum(), is_word.sum(), is_number.sum())


def holds_words(dataset: Dataset, name: str, missing: Collection[str], rows: int, engine: Engine) -> bool:
    """Whether a column is labels by itself: text that is mostly words.

    Readings that are often ``offline`` are still readings, which shows in their many distinct numbers.
    """
    if not pa.types.is_string(dataset.schema.field(name).type):
        return False
    found = list(engine.map(_take_census, ((piece, name, missing) for piece in dataset.pieces(rows))))
    if not found:
        return False
    total, most = _Census(*np.sum(found, axis=0)), _Census(*np.max(found, axis=0))
    return bool(total.words > total.numbers and most.distinct_words >= most.distinct_numbers)


def as_numbers(column: pa.ChunkedArray, name: str, piece: Piece, advice: str = ADVICE) -> np.ndarray:
    """A piece's column as floats, with NaN for null."""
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
        f"in {place(piece.file.path, piece.start + good)}; {advice}"
    )


def as_labels(column: pa.ChunkedArray, missing: Collection[str]) -> tuple[np.ndarray, pa.Array]:
    """The distinct labels, after each cell's position among them.

    The positions are floats, so that they travel as numbers do: NaN stands for a null, a NaN, blank text
    and the words `missing`.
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


def doubtful_labels(labels: pa.Array) -> list[str]:
    """The labels that usually stand for no value, such as ``NA``."""
    return list(labels.filter(_among(labels, MISSING)).to_pylist()) if pa.types.is_string(labels.type) else []
