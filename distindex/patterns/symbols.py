"""Finding the symbols of a table that has no column of them: in its header, or in its files' names.

yfinance gives columns two levels, a price and a ticker. Other sources give a file for each symbol, and
those have to be told from files that are consecutive parts of one series.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.patterns.columns import USUAL_NAMES, bare_name, tuple_levels
from distindex.tables import Dataset, Piece
from distindex.tables.formats.text import TextReader
from distindex.tables.names import align, listed
from distindex.times.parsing import MONTH_NAME

log = logging.getLogger(__name__)

_EXTENSION = r"(?i)(\.(csv|tsv|tab|txt|parquet|parq|pq|pqt|arrows?|feather|ipc|snappy|zstd?|gz|gzip|bz2))+$"
_PERIOD = rf"(?i)(?<![a-z0-9])((19|20)\d\d([-_.T ]?\d\d){{0,5}}|q[1-4]|{MONTH_NAME})(?![a-z0-9])"
# What Spark, Dask, DuckDB, Arrow and Hive call the parts of a table.
_PART = r"(?i)(part|data|chunk)[-_.]?\d.*|.*[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}.*|\d{6}_\d+"
_NUMBERED_TICKER = r"\d{4,6}\.[A-Z]{1,2}"  # 0700.HK
_SEPARATORS = "-_./ "


def ticker_columns(dataset: Dataset, piece: Piece, price: str) -> dict[str, dict[str, str]]:
    """Map each ticker in a header of two levels to its columns, by price. Empty for any other header."""
    pairs = {name: pair for name, pair in _levels(dataset, piece).items() if len(pair) == 2 and all(pair)}
    for wanted in USUAL_NAMES["price"] if price == "close" and pairs else [bare_name(price)]:
        sides = [side for side in (0, 1) if any(bare_name(pair[side]) == wanted for pair in pairs.values())]
        if not sides:
            continue
        # A ticker may be spelled like a price, but is in capitals.
        side = min(sides, key=lambda at: all(pair[at].isupper() for pair in pairs.values()))
        tickers: dict[str, dict[str, str]] = {}
        for name, pair in pairs.items():
            tickers.setdefault(pair[1 - side], {})[pair[side]] = name
        return tickers
    return {}


def _levels(dataset: Dataset, piece: Piece) -> Mapping[str, tuple[str, ...]]:
    """Return the levels of each column that this file has."""
    names = dataset.schema.names
    if isinstance(piece.reader, TextReader):
        own = piece.reader.levels
        return dict(zip(align(list(own), names), own.values(), strict=True))
    if not any(name.startswith("(") for name in names):
        return {}
    if len(dataset.files) > 1 and dataset.snapshot is None:
        names = align(piece.reader.describe().schema.names, names)
    return {name: levels for name in names if (levels := tuple_levels(name))}


def by_file_name(files: Mapping[str, pa.Table]) -> dict[str | None, list[pa.Table]]:
    """Group the tables of files by symbol. If all are one series, its symbol is None.

    Names that differ in their words are symbols if those are in capitals or the files overlap in time.
    Names that differ only in digits or dates are symbols if the files' prices disagree.
    """
    named: dict[str, list[pa.Table]] = {}
    for name, table in zip(_distinguishing_names(list(files)), files.values(), strict=True):
        named.setdefault(name, []).append(table)
    whole = {name: pa.concat_tables(tables) for name, tables in named.items()}
    by_words: dict[str, list[str]] = {}
    for name in named:
        words = name if re.fullmatch(_NUMBERED_TICKER, name) else re.sub(r"[\W\d_]", "", _undated(name))
        by_words.setdefault(words, []).append(name)
    symbols: dict[str, list[pa.Table]] = {}
    any_disagree = False
    for names in by_words.values():
        if any(_disagree(*pair) for pair in _overlapping([whole[name] for name in names])):
            any_disagree = True
            undated = len({_undated(name) for name in names}) > 1
            labels = [(undated and _undated(name)) or name for name in names]
        else:
            labels = [_label(names)] * len(names)
        for label, name in zip(labels, names, strict=True):
            symbols.setdefault(label, []).append(whole[name])
    if len(symbols) > 1:
        overlap = _overlapping([pa.concat_tables(tables) for tables in symbols.values()])
        # A last row that the next file repeats does not make a second symbol.
        overlap = [(a, b) for a, b in overlap if pc.min(b["time"]) != pc.max(a["time"]) or _disagree(a, b)]
        if any_disagree or overlap or _differ_in_tickers(list(symbols)):
            return {label or stem(next(iter(files))): tables for label, tables in symbols.items()}
        log.warning(
            "the files %s follow one another in time and are read as one symbol; if they are several, "
            "name them in capitals or add a column called symbol",
            listed(list(symbols), 5),
        )
    return {None: list(files.values())}


def stem(path: str) -> str:
    """Return a file's name without its folders and its extension."""
    return re.sub(_EXTENSION, "", path.rpartition("/")[2])


def _distinguishing_names(paths: Sequence[str]) -> list[str]:
    """Return each path without its extension, a name such as ``part-0``, and what all paths share."""
    steps = []
    for path in paths:
        folders = [folder.rpartition("=")[2] for folder in path.split("/")[:-1]]
        steps.append(folders if re.fullmatch(_PART, stem(path)) else [*folders, stem(path)])
    shared = set.intersection(*map(set, steps))
    return ["/".join(step for step in own if step not in shared) for own in steps]


def _undated(name: str) -> str:
    """Return a name without the period that it covers. MAR alone is a ticker, and Mar a month."""
    if (name.isalpha() and name.isupper()) or re.fullmatch(_NUMBERED_TICKER, name):
        return name
    return re.sub(r"([-_./ ])[-_./ ]+", r"\1", re.sub(_PERIOD, "", name)).strip(_SEPARATORS)


def _label(names: Sequence[str]) -> str:
    """Return one name for all the files of a symbol."""
    undated = {_undated(name) for name in names}
    if len(undated) == 1:
        return undated.pop() or names[0]
    words = [re.split(r"(?<=[-_./ ])", name) for name in undated]
    return (
        "".join(word for word in words[0] if all(word in own for own in words)).strip(_SEPARATORS) or names[0]
    )


def _differ_in_tickers(labels: Sequence[str]) -> bool:
    """Tell whether names differ in a word in capitals that is not a month."""
    words = [set(re.findall(rf"{_NUMBERED_TICKER}|[^\W\d_]+", label)) for label in labels]
    if all(re.fullmatch(MONTH_NAME, label) for label in labels):
        return False
    return any(word.isupper() for word in set.union(*words) - set.intersection(*words))


def _overlapping(tables: Sequence[pa.Table]) -> list[tuple[pa.Table, pa.Table]]:
    """Return the neighbours in time of which the later begins before the earlier has ended."""
    spans = [(pc.min(table["time"]), pc.max(table["time"]), table) for table in tables if len(table)]
    spans.sort(key=lambda span: span[0].as_py())
    return [(a[2], b[2]) for a, b in pairwise(spans) if pc.less_equal(b[0], a[1]).as_py()]


def _disagree(one: pa.Table, other: pa.Table) -> bool:
    """Tell whether two files give different prices for most of the times of the shorter."""
    one, other = sorted((one, other), key=len)
    theirs = other["close"].take(pc.index_in(one["time"], other["time"].combine_chunks()))
    return bool(2 * np.sum(pc.not_equal(one["close"], theirs).fill_null(False).to_numpy()) > len(one))
