"""Parting a table by symbol, whether a column, the folders, the header or the files' names tell it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.patterns.reading.cells import as_symbols
from distindex.patterns.reading.columns import USUAL_NAMES, symbol_name
from distindex.patterns.reading.file_names import by_file_name, stem
from distindex.patterns.reading.layout import Wanted, number_columns, time_columns
from distindex.patterns.reading.rows import Layout, checked, fetch, read, together
from distindex.patterns.reading.tickers import ticker_columns
from distindex.tables import Dataset, Piece
from distindex.tables.inference.profile import LayoutOptions, TableProfile
from distindex.tables.names import fold
from distindex.tables.partitions import partition_scalar, partition_values

log = logging.getLogger(__name__)

#: A symbol with its rows, or with the files that hold only its rows.
Group = tuple[Any, pa.Table | Sequence[Piece]]


class Source:
    """A table of prices whose columns have been found. `reading` is the rest of its `Layout`."""

    def __init__(self, dataset: Dataset, symbol: str | None, wanted: Wanted, **reading: Any):
        self._dataset = dataset
        self._wanted = wanted
        self._pieces = dataset.pieces()
        self._by_names = symbol != "" and dataset.snapshot is None and len(self._pieces) > 1
        self._tickers = [ticker_columns(dataset, piece, wanted.price) for piece in self._pieces]
        if any(self._tickers) and symbol and fold(symbol) in USUAL_NAMES["symbol"]:
            symbol = None  # it names the level
        names = dataset.schema.names
        symbol = symbol_name(names, symbol)
        self._in_header = any(self._tickers) and symbol is None
        survey = TableProfile(dataset, LayoutOptions())
        self.layout = Layout(symbol, time_columns(survey, symbol, wanted), {}, **reading)
        self._require_readable(self.layout.order.columns)
        if not self._in_header:
            self.layout = self._with_numbers(survey, {name: name for name in names})
        self._folders = [self._folder_symbol(piece) for piece in self._pieces]

    def _require_readable(self, names: Sequence[str]) -> None:
        for name in names:
            if name in self._dataset.notes:
                raise InputError(f"column {name!r} cannot be read: {self._dataset.notes[name]}")

    def _with_numbers(self, survey: TableProfile, fields: Mapping[str, str]) -> Layout:
        numbers = number_columns(survey, fields, self.layout.order, self._wanted)
        self._require_readable(list(numbers.values()))
        return replace(self.layout, numbers=numbers)

    def _folder_symbol(self, piece: Piece) -> Any:
        """The symbol that a piece's folder names, if it names one."""
        column = self.layout.symbol
        for name, text in partition_values(piece.file.partition).items():
            if column and fold(name) == fold(column):
                value = partition_scalar(text, self._dataset.schema.field(column))
                return as_symbols(pa.repeat(value, 1))[0].as_py()
        return None

    def _by_folder(self) -> dict[Any, list[Piece]]:
        groups: dict[Any, list[Piece]] = {}
        for name, piece in zip(self._folders, self._pieces, strict=True):
            groups.setdefault(name, []).append(piece)
        return groups

    def rows_at_once(self) -> int:
        """The most rows that one process will have to hold."""
        if None in self._folders:
            return self._dataset.rows
        return max((sum(piece.rows for piece in group) for group in self._by_folder().values()), default=0)

    def symbols(self) -> Iterator[Group]:
        """Each symbol that has rows, in no order."""
        if None not in self._folders:
            yield from self._by_folder().items()
            return
        if self._in_header:
            groups = self._by_ticker()
        elif self.layout.symbol:
            groups = _by_column(_noted(*read(self._pieces, self.layout)))
        else:
            groups = self._by_file()
        yield from ((name, table) for name, table in groups if len(table))

    def _by_file(self) -> Iterator[tuple[Any, pa.Table]]:
        stored = fetch(self._pieces, self.layout, self.layout.numbers.values())
        if not self._by_names:
            yield None, _noted(*checked(stored, self.layout))
            return
        files = {own.pieces[0].file.path: _noted(*checked(own, self.layout)) for own in stored.by_piece()}
        for name, tables in by_file_name(files).items():
            yield name, pa.concat_tables(tables)

    def _by_ticker(self) -> Iterator[tuple[Any, pa.Table]]:
        groups: dict[str, list[pa.Table]] = {}
        for piece, tickers in zip(self._pieces, self._tickers, strict=True):
            survey = TableProfile(self._dataset.of_pieces([piece]), LayoutOptions())
            tickers = tickers or {stem(piece.file.path): {name: name for name in survey.kinds}}
            layouts = {ticker: self._with_numbers(survey, fields) for ticker, fields in tickers.items()}
            stored = fetch(
                [piece], self.layout, (n for own in layouts.values() for n in own.numbers.values())
            )
            for ticker, layout in layouts.items():
                table, notes = checked(stored, layout, sparse=len(layouts) > 1)
                if len(table) < piece.rows and not notes:
                    notes = (f"{ticker} has prices in only {len(table):,} of the {piece.rows:,} rows",)
                groups.setdefault(ticker, []).append(_noted(table, notes))
        for ticker, tables in groups.items():
            yield ticker, together(tables)


def _noted(table: pa.Table, notes: Sequence[str]) -> pa.Table:
    for note in notes:
        log.warning("%s", note)
    return table


def _by_column(table: pa.Table) -> Iterator[tuple[Any, pa.Table]]:
    if not len(table):
        return
    symbols = table["symbol"].combine_chunks().dictionary_encode()
    codes = np.asarray(symbols.indices)
    order = np.argsort(codes, kind="stable")
    edges = np.concatenate(([0], np.bincount(codes).cumsum()))
    table = table.drop_columns("symbol").combine_chunks()
    for name, (start, stop) in zip(symbols.dictionary.to_pylist(), pairwise(edges), strict=True):
        yield name, table.take(order[start:stop])
