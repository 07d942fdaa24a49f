"""Telling files that are named for their symbols from files that are parts of one series."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.tables.names import listed

log = logging.getLogger(__name__)

_EXTENSION = r"(?i)(\.(csv|tsv|tab|txt|parquet|parq|pq|pqt|arrows?|feather|ipc|snappy|zstd?|gz|gzip|bz2))+$"
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
_PERIOD = rf"(?i)(?<![a-z0-9])((19|20)\d\d([-_.T ]?\d\d){{0,5}}|q[1-4]|{_MONTH})(?![a-z0-9])"
# What Spark, Dask, DuckDB, Arrow and Hive call the parts of a table.
_PART = r"(?i)(part|data|chunk)[-_.]?\d.*|.*[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}.*|\d{6}_\d+"
_NUMBERED_TICKER = r"\d{4,6}\.[A-Z]{1,2}"  # 0700.HK
_SEPARATORS = "-_./ "


def stem(path: str) -> str:
    """A file's name without its folders and its extension."""
    return re.sub(_EXTENSION, "", path.rpartition("/")[2])


def _telling_names(paths: Sequence[str]) -> list[str]:
    """Each path without its extension, the name of a part, and the folders or name that all share."""
    steps = []
    for path in paths:
        folders = [folder.rpartition("=")[2] for folder in path.split("/")[:-1]]
        steps.append(folders if re.fullmatch(_PART, stem(path)) else [*folders, stem(path)])
    shared = set.intersection(*map(set, steps))
    return ["/".join(step for step in own if step not in shared) for own in steps]


def _undated(name: str) -> str:
    """A name without the period that it covers. MAR alone is a ticker, and Mar a month."""
    if (name.isalpha() and name.isupper()) or re.fullmatch(_NUMBERED_TICKER, name):
        return name
    return re.sub(r"([-_./ ])[-_./ ]+", r"\1", re.sub(_PERIOD, "", name)).strip(_SEPARATORS)


def _label(names: Sequence[str]) -> str:
    """What the files of one symbol are called together."""
    undated = {_undated(name) for name in names}
    if len(undated) == 1:
        return undated.pop() or names[0]
    words = [re.split(r"(?<=[-_./ ])", name) for name in undated]
    return (
        "".join(word for word in words[0] if all(word in own for own in words)).strip(_SEPARATORS) or names[0]
    )


def _differ_in_tickers(labels: Sequence[str]) -> bool:
    words = [set(re.findall(rf"{_NUMBERED_TICKER}|[^\W\d_]+", label)) for label in labels]
    if all(re.fullmatch(_MONTH, label, re.IGNORECASE) for label in labels):
        return False
    return any(word.isupper() for word in set.union(*words) - set.intersection(*words))


def _overlapping(tables: Sequence[pa.Table]) -> list[tuple[pa.Table, pa.Table]]:
    """The neighbours in time of which the later begins before the earlier has ended."""
    spans = [(pc.min(table["time"]), pc.max(table["time"]), table) for table in tables if len(table)]
    spans.sort(key=lambda span: span[0].as_py())
    return [(a[2], b[2]) for a, b in pairwise(spans) if pc.less_equal(b[0], a[1]).as_py()]


def _clash(one: pa.Table, other: pa.Table) -> bool:
    """Whether two files give different prices for much the same times."""
    one, other = sorted((one, other), key=len)
    theirs = other["close"].take(pc.index_in(one["time"], other["time"].combine_chunks()))
    return bool(2 * np.sum(pc.not_equal(one["close"], theirs).fill_null(False).to_numpy()) > len(one))


def by_file_name(files: Mapping[str, pa.Table]) -> dict[str | None, list[pa.Table]]:
    """The rows of each symbol, from those of each file. If all are one series, its symbol is None.

    Names that differ in their words are symbols if those are in capitals or the files overlap in time.
    Names that differ only in digits or dates are symbols if the files clash.
    """
    named: dict[str, list[pa.Table]] = {}
    for name, table in zip(_telling_names(list(files)), files.values(), strict=True):
        named.setdefault(name, []).append(table)
    whole = {name: pa.concat_tables(tables) for name, tables in named.items()}
    by_words: dict[str, list[str]] = {}
    for name in named:
        words = name if re.fullmatch(_NUMBERED_TICKER, name) else re.sub(r"[\W\d_]", "", _undated(name))
        by_words.setdefault(words, []).append(name)
    symbols: dict[str, list[pa.Table]] = {}
    any_clash = False
    for names in by_words.values():
        if any(_clash(*pair) for pair in _overlapping([whole[name] for name in names])):
            any_clash = True
            undated = len({_undated(name) for name in names}) > 1
            labels = [(undated and _undated(name)) or name for name in names]
        else:
            labels = [_label(names)] * len(names)
        for label, name in zip(labels, names, strict=True):
            symbols.setdefault(label, []).append(whole[name])
    if len(symbols) > 1:
        overlap = _overlapping([pa.concat_tables(tables) for tables in symbols.values()])
        # A last row that the next file repeats is a seam, not a second symbol.
        overlap = [(a, b) for a, b in overlap if pc.min(b["time"]) != pc.max(a["time"]) or _clash(a, b)]
        if any_clash or overlap or _differ_in_tickers(list(symbols)):
            return {label or stem(next(iter(files))): tables for label, tables in symbols.items()}
        log.warning(
            "the files %s follow one another in time and are read as one symbol; if they are several, "
            "name them in capitals or add a column called symbol",
            listed(list(symbols), 5),
        )
    return {None: list(files.values())}
