"""Tables whose columns have two levels, a price and a ticker in either order, as yfinance gives them."""

from __future__ import annotations

from collections.abc import Mapping

from distindex.patterns.reading.columns import USUAL_NAMES, bare, tuple_levels
from distindex.tables import Dataset, Piece
from distindex.tables.formats.text import TextReader
from distindex.tables.names import align


def _levels(dataset: Dataset, piece: Piece) -> Mapping[str, tuple[str, ...]]:
    """The levels of the columns that this file has."""
    names = dataset.schema.names
    if isinstance(piece.reader, TextReader):
        own = piece.reader.levels
        return dict(zip(align(list(own), names), own.values(), strict=True))
    if not any(name.startswith("(") for name in names):
        return {}
    if len(dataset.files) > 1 and dataset.snapshot is None:
        names = align(piece.reader.describe().schema.names, names)
    return {name: levels for name in names if (levels := tuple_levels(name))}


def ticker_columns(dataset: Dataset, piece: Piece, price: str) -> dict[str, dict[str, str]]:
    """For each ticker in a file, its columns by the names of its prices. Empty for any other layout."""
    pairs = {name: pair for name, pair in _levels(dataset, piece).items() if len(pair) == 2 and all(pair)}
    for wanted in USUAL_NAMES["price"] if price == "close" and pairs else [bare(price)]:
        sides = [side for side in (0, 1) if any(bare(pair[side]) == wanted for pair in pairs.values())]
        if not sides:
            continue
        # A ticker may be spelled like a price, but is in capitals.
        side = min(sides, key=lambda at: all(pair[at].isupper() for pair in pairs.values()))
        tickers: dict[str, dict[str, str]] = {}
        for name, pair in pairs.items():
            tickers.setdefault(pair[1 - side], {})[pair[side]] = name
        return tickers
    return {}
