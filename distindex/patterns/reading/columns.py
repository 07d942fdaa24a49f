"""Finding the symbol, the time and the prices among the names of a table's or a feed's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from distindex.errors import InputError
from distindex.tables.literals import parse_literal
from distindex.tables.names import find_columns, fold, listed, positional

# The names that are tried, in order, for a column that is left at its default, which is the first.
USUAL_NAMES = {
    "symbol": ("symbol", "ticker"),
    "time": (
        *("time", "timestamp", "datetime", "date", "index"),
        *("opentime", "gmttime", "localtime", "timeutc", "datetimeutc", "dateutc", "unix", "ts", "t"),
    ),
    "price": ("close", "price", "closelast", "closeprice", "closingprice", "last", "lastprice", "adjclose"),
}
RANGE = ("open", "high", "low")
ADJUSTED = frozenset({"adj"})
_ROLES = {
    **dict.fromkeys(("open", "opening", "o"), "open"),
    **dict.fromkeys(("high", "highest", "hi", "max", "h"), "high"),
    **dict.fromkeys(("low", "lowest", "lo", "min", "l"), "low"),
    **dict.fromkeys(("close", "closing", "last", "c"), "close"),
    **dict.fromkeys(("volume", "vol", "v"), "volume"),
}
_FILLERS = {"price", "px"}
_NOT_PRICES = {"time", "date", "timestamp", "interest", "int"}
_RUN_TOGETHER = re.compile(r"(bid|ask|mid|adj|tick)(open|high|low|close|vol|volume)")


class Field(NamedTuple):
    """What a name says of its column. ``Bid High`` has the `role` high, in the `family` of bid."""

    role: str
    family: frozenset[str]


def tuple_levels(name: str) -> tuple[str, ...] | None:
    """The levels of a pandas MultiIndex column, which Arrow names by writing out the tuple."""
    if not re.fullmatch(r"\(['\"].{0,200}['\"]\)", name):
        return None
    try:
        levels = parse_literal(name)
    except ValueError:
        return None
    return tuple(map(str, levels)) if isinstance(levels, tuple) else None


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"^\d+\. ", "", name))
    words = re.findall(r"[^\W_]+|[%#]", spaced.casefold().replace("adjusted", "adj"))
    return [part for word in words for part in _split_word(word)]


def _split_word(word: str) -> Sequence[str]:
    found = _RUN_TOGETHER.fullmatch(word)
    return found.groups() if found else [word]


def bare(name: str) -> str:
    """A name without the decoration of ``<CLOSE>``, ``Close/Last``, ``4. close`` or ``('Date', '')``."""
    return "".join(_words(name))


def field_of(name: str) -> Field | None:
    """The part of a bar that a column's name stands for, if any."""
    words = [word for word in _words(name) if word not in _FILLERS]
    # The tickers C and LOW are spelled like roles, so letters and capitals come last.
    known = sorted((word for word in words if word in _ROLES), key=lambda w: (len(w) == 1, w.upper() in name))
    if not known or _NOT_PRICES.intersection(words):
        return None
    words.remove(known[0])
    return Field(_ROLES[known[0]], frozenset(words) - {"last"})


def called(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The column with the first of these names that is there. Plain spellings go before decorated ones."""
    for spelling in (fold, bare):
        spelled: dict[str, list[str]] = {}
        for name in names:
            spelled.setdefault(spelling(name), []).append(name)
        for word in filter(spelled.__contains__, wanted):
            found = [word] if word in names else spelled[word]
            if len(found) > 1:
                raise InputError(f"the column {word!r} could be any of {listed(found)}; spell it exactly")
            return found[0]
    return None


def given_column(names: Sequence[str], given: str) -> str:
    """The column that the user named, with or without its decoration."""
    if fold(str(given)) not in map(fold, names) and (found := called(names, [bare(str(given))])):
        return found
    return find_columns([given], names)[0]


def symbol_name(names: Sequence[str], given: str | None) -> str | None:
    """The column of symbols, if there is one."""
    return given_column(names, given) if given else called(names, USUAL_NAMES["symbol"])


def usual_price(names: Sequence[str]) -> str | None:
    """The column of closes. A lone letter is one only beside the others of ``o, h, l, c``."""
    found = called(names, USUAL_NAMES["price"])
    if found is None and (len(names) == 2 or set("ohlv").intersection(map(bare, names))):
        return called(names, ["c"])
    return found


def required_name(names: Sequence[str], given: str, option: str) -> str:
    """The column of the ``time`` or of the ``price``, which the user gave or left at its default."""
    if given != USUAL_NAMES[option][0]:
        return given_column(names, given)
    if found := usual_price(names) if option == "price" else called(names, USUAL_NAMES[option]):
        return found
    otherwise = ", or all with the read option names" if is_unnamed(names) else ""
    raise InputError(
        f"no column is called {given!r}, so name the {option} column with {option}= (--{option})"
        f"{otherwise}; the columns are {listed(names)}"
    )


def named_halves(names: Sequence[str], given: str | Sequence[str]) -> list[str] | None:
    """The two columns of ``time="Date,Time"``; None if one column was given."""
    if isinstance(given, str) and ("," not in given or fold(given) in map(fold, names)):
        return None
    halves = given.split(",") if isinstance(given, str) else given
    if len(halves) != 2:
        raise InputError(f"time must be one column, or a date and a time of day, not {given!r}")
    return [given_column(names, half) for half in halves]


def is_unnamed(names: Sequence[str]) -> bool:
    """Whether these are the columns of a file without a header."""
    return list(names) == positional(len(names))


def unnamed_roles(count: int, time_columns: int) -> dict[str, str]:
    """What so many columns without a header usually are, after one or two for the time.

    That is a trade's price and perhaps its size, or a bar as MetaTrader, Binance and Kraken save it.
    Before a bar's columns are believed, `is_bar` must hold.
    """
    names = positional(count)[time_columns:]
    if len(names) in (1, 2):
        return {"close": names[0]}
    if len(names) < 4:
        return {}
    return dict(zip((*RANGE, "close", "volume"), names, strict=False))


def is_bar(open: float, high: float, low: float, close: float) -> bool:
    """Whether four numbers can be a bar's prices, in this order."""
    return low <= min(open, close) and max(open, close) <= high
