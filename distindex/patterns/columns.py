"""Finding the symbol, the time and the parts of a bar among the columns of a table or a feed.

The first half goes by names alone, and serves feeds too. `time_columns` and `number_columns` also look at
a table's first rows, to tell a high from an hour, and to read files that have no header.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.errors import InputError
from distindex.patterns.settings import MAX_PRICE
from distindex.tables.coercion import as_numbers
from distindex.tables.inference.ordering import date_and_clock
from distindex.tables.inference.profile import TableProfile
from distindex.tables.names import find_columns, fold, listed, parse_literal, positional
from distindex.tables.schemas import is_number
from distindex.tables.series.layout import TimeColumns
from distindex.times.calendars import Clock
from distindex.times.parsing import as_times

log = logging.getLogger(__name__)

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
_ADJUSTED = frozenset({"adj"})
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
#: The share of rows that must look like bars. Real bars break their own range now and then.
_MOST_ROWS = 0.9
_PLAIN: frozenset[str] = frozenset()
_VOLUME_FAMILIES = (_PLAIN, frozenset({"real"}), frozenset({"tick"}))


class BarField(NamedTuple):
    """What a column's name says of it. ``Bid High`` has the `role` high, in the `family` of bid."""

    role: str
    family: frozenset[str]


def tuple_levels(name: str) -> tuple[str, ...] | None:
    """Return the levels of a pandas MultiIndex column, which Arrow names by writing out the tuple."""
    if not re.fullmatch(r"\(['\"].{0,200}['\"]\)", name):
        return None
    try:
        levels = parse_literal(name)
    except ValueError:
        return None
    return tuple(map(str, levels)) if isinstance(levels, tuple) else None


def bare_name(name: str) -> str:
    """Return a name without the decoration of ``<CLOSE>``, ``Close/Last`` or ``4. close``."""
    return "".join(_words(name))


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"^\d+\. ", "", name))
    words = re.findall(r"[^\W_]+|[%#]", spaced.casefold().replace("adjusted", "adj"))
    return [part for word in words for part in _split_word(word)]


def _split_word(word: str) -> Sequence[str]:
    found = _RUN_TOGETHER.fullmatch(word)
    return found.groups() if found else [word]


def _bar_field(name: str) -> BarField | None:
    """Return the part of a bar that a column's name stands for, if any."""
    words = [word for word in _words(name) if word not in _FILLERS]
    # The tickers C and LOW are spelled like roles, so letters and capitals come last.
    known = sorted((word for word in words if word in _ROLES), key=lambda w: (len(w) == 1, w.upper() in name))
    if not known or _NOT_PRICES.intersection(words):
        return None
    words.remove(known[0])
    return BarField(_ROLES[known[0]], frozenset(words) - {"last"})


def first_named(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """Return the column with the first of the `wanted` names. Plain spellings go before decorated ones."""
    for spelling in (fold, bare_name):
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
    """Return the column that the user named, with or without its decoration."""
    if fold(str(given)) not in map(fold, names) and (found := first_named(names, [bare_name(str(given))])):
        return found
    return find_columns([given], names)[0]


def symbol_name(names: Sequence[str], given: str | None) -> str | None:
    """Return the column of symbols, if there is one."""
    return given_column(names, given) if given else first_named(names, USUAL_NAMES["symbol"])


def required_name(names: Sequence[str], given: str, option: str) -> str:
    """Return the column for the option ``time`` or ``price``. At its default, any usual name will do."""
    if given != USUAL_NAMES[option][0]:
        return given_column(names, given)
    if found := _usual_price(names) if option == "price" else first_named(names, USUAL_NAMES[option]):
        return found
    otherwise = ", or all with the read option names" if is_unnamed(names) else ""
    raise InputError(
        f"no column is called {given!r}, so name the {option} column with {option}= (--{option})"
        f"{otherwise}; the columns are {listed(names)}"
    )


def _usual_price(names: Sequence[str]) -> str | None:
    """Return the column of closes. A lone ``c`` counts only among ``o, h, l, v``, or beside one column."""
    found = first_named(names, USUAL_NAMES["price"])
    if found is None and (len(names) == 2 or set("ohlv").intersection(map(bare_name, names))):
        return first_named(names, ["c"])
    return found


def date_and_time_names(names: Sequence[str], given: str | Sequence[str]) -> list[str] | None:
    """Return the two columns of ``time="Date,Time"``; None if one column was given."""
    if isinstance(given, str) and ("," not in given or fold(given) in map(fold, names)):
        return None
    pair_names = given.split(",") if isinstance(given, str) else given
    if len(pair_names) != 2:
        raise InputError(f"time must be one column, or a date and a time of day, not {given!r}")
    return [given_column(names, half) for half in pair_names]


def is_unnamed(names: Sequence[str]) -> bool:
    """Tell whether these are the columns of a file without a header."""
    return list(names) == positional(len(names))


def unnamed_roles(count: int, time_columns: int) -> dict[str, str]:
    """Return the usual roles of `count` columns without a header, after one or two for the time.

    They are a trade's price and perhaps its size, or a bar as MetaTrader, Binance and Kraken save it.
    The caller must confirm a bar's columns with `is_bar`.
    """
    names = positional(count)[time_columns:]
    if len(names) in (1, 2):
        return {"close": names[0]}
    if len(names) < 4:
        return {}
    return dict(zip((*RANGE, "close", "volume"), names, strict=False))


def is_bar(open: float, high: float, low: float, close: float) -> bool:
    """Tell whether four numbers can be a bar's prices, in this order."""
    return low <= min(open, close) and max(open, close) <= high


def time_columns(profile: TableProfile, symbol: str | None, time: str, price: str) -> TimeColumns:
    """Return the column of times, or those of a date and a time of day."""
    names = list(profile.kinds)
    if pair_names := date_and_time_names(names, time):
        pair = date_and_clock(profile, pair_names, named=True)
        if pair is None and profile.dataset.rows:
            raise InputError(f"{listed(pair_names)} are not a date and a time of day")
        return pair or TimeColumns(pair_names[0])
    if time == "time" and is_unnamed(names) and len(names) > 1:
        if pair := date_and_clock(profile, names[:2], named=profile.kinds[names[1]] == pa.string()):
            return pair
        if len(names) <= 3 or _holds_instants(profile, names[0]):
            return TimeColumns(names[0])
    time = required_name(names, time, "time")
    if not profile.dataset.rows:
        return TimeColumns(time)
    usual = [name for name in names if bare_name(name) in ("date", "time")]
    pair = date_and_clock(profile, usual, named=any(map(tuple_levels, usual)))
    pair = pair or date_and_clock(profile, [name for name in profile.free if name not in (symbol, price)])
    if pair is None or time not in pair.columns:
        return TimeColumns(time)
    alone = time == pair.time and not profile.probe.repeats([symbol] if symbol else [], [time])
    return TimeColumns(time) if alone else pair


def _holds_instants(profile: TableProfile, name: str) -> bool:
    """Tell whether a column holds dates, timestamps or epoch numbers, and not plain counts."""
    try:
        return (
            Clock.of_column(as_times(pa.chunked_array([profile.probe.column(name)])), "auto").unit != "count"
        )
    except InputError:
        return False


def number_columns(
    profile: TableProfile,
    fields: Mapping[str, str],
    order: TimeColumns,
    price: str,
    whole_bars: bool,
    volume: str | None,
) -> dict[str, str]:
    """Return the column for each role, among them ``close``.

    `fields` maps names to columns. They differ if the header also has tickers, as in ``('Close', 'AAPL')``.
    """
    names = list(fields)
    usual = _checked_unnamed_roles(profile, order) if is_unnamed(names) else {}
    price = usual["close"] if price == "close" and usual else required_name(names, price, "price")
    roles = {"close": price}
    if whole_bars:
        free = {name: column for name, column in fields.items() if column not in order.columns}
        roles = usual if price == usual.get("close") else roles | _rest_of_bar(profile, free, price, volume)
        if volume:
            roles["volume"] = given_column(names, volume)
        _warn_of_unused(profile, free, roles)
    return {role: fields[name] for role, name in roles.items()}


def _checked_unnamed_roles(profile: TableProfile, order: TimeColumns) -> dict[str, str]:
    """Return the roles in a table without a header; none if its first rows do not look like bars."""
    names = list(profile.kinds)
    if sorted(order.columns) != names[: len(order.columns)]:
        return {"close": names[1]} if len(names) in (2, 3) else {}
    roles = unnamed_roles(len(names), len(order.columns))
    if "open" not in roles:
        return roles
    samples = [_sample(profile, roles[role]) for role in (*RANGE, "close")]
    if any(sample is None for sample in samples):
        return {}
    fits = [is_bar(*row) for row in zip(*samples, strict=True) if not np.isnan(row).any()]
    return roles if sum(fits) >= _MOST_ROWS * len(fits) else {}


def _rest_of_bar(
    profile: TableProfile, fields: Mapping[str, str], price: str, volume: str | None
) -> dict[str, str]:
    """Find the rest of the bar for a price: ``Bid High`` for ``Bid Close``, or else ``High``."""
    by_field: dict[BarField, list[str]] = {}
    for name in fields:
        if field := _bar_field(name):
            by_field.setdefault(field, []).append(name)

    def fits(name: str, role: str) -> bool:
        """Check the values, as ``h`` and ``min`` may be times. A bad column passes, to be refused later."""
        if fields[name] in profile.dataset.notes:
            return True
        own, closes = _sample(profile, fields[name]), _sample(profile, fields[price])
        return own is not None and (role not in RANGE or closes is None or _is_near(own, closes))

    def find(role: str, family: frozenset[str]) -> str | None:
        found = by_field.get(BarField(role, family), [])
        if all(BarField(part, family) in by_field for part in RANGE) and len(found) == 1 and role in RANGE:
            return found[0]
        return first_named(found, [role]) or next((name for name in found if fits(name, role)), None)

    own = _bar_field(price)
    family = own.family if own else frozenset({bare_name(price)})
    roles = {role: found for role in RANGE if (found := find(role, family))}
    if not roles:
        roles = {role: found for role in RANGE if (found := find(role, _PLAIN))}
        if roles and family == _ADJUSTED and (close := find("close", _PLAIN)):
            roles["unadjusted"] = close
        elif family == _ADJUSTED:
            roles = {}
    if not volume:
        volumes = [found for each in (family, *_VOLUME_FAMILIES) if (found := find("volume", each))]
        # MetaTrader gives currencies a volume of zero, beside their count of ticks.
        filled = (name for name in volumes if np.any(_sample(profile, fields[name])))
        if volumes:
            roles["volume"] = next(filled, volumes[0]) if len(set(volumes)) > 1 else volumes[0]
    return roles


def _warn_of_unused(profile: TableProfile, fields: Mapping[str, str], roles: Mapping[str, str]) -> None:
    """Warn of columns that look like an open, a high or a low, unless they go with another close."""
    unused = {name: _bar_field(name) for name in fields if name not in roles.values()}
    complete = all(role in roles for role in RANGE)
    others = {field.family for field in unused.values() if field and field.role == "close" and complete}
    suspects = [name for name, f in unused.items() if f and f.role in RANGE and f.family not in others]
    volumes = [name for name, field in unused.items() if field == BarField("volume", _PLAIN)]
    if volumes and "volume" not in roles:
        log.warning("%r does not hold plain numbers, so the bars have no volume", volumes[0])
    if not complete:
        suspects += _enclosing(
            profile, fields, [name for name in unused if name not in suspects], roles["close"]
        )
    if suspects:
        missing = [role for role in RANGE if role not in roles]
        instead = f", and the bars' {', '.join(missing)} come from {roles['close']!r}" if missing else ""
        log.warning(
            "%s may hold opens, highs or lows but are not used%s; to use them, call them open, high and low "
            "(in a text file, with the read option names)",
            listed(suspects),
            instead,
        )


def _enclosing(profile: TableProfile, fields: Mapping[str, str], names: list[str], price: str) -> list[str]:
    """Return the columns near the closes, under any name, if one stays above those and one below."""
    names = [name for name in names if is_number(profile.kinds[fields[name]])]
    closes = _sample(profile, fields[price]) if len(names) > 1 and profile.dataset.rows else None
    if closes is None:
        return []
    samples = {name: own for name in names if (own := _sample(profile, fields[name])) is not None}
    near = {name: own - closes for name, own in samples.items() if _is_near(own, closes)}
    sides = {sign for gap in near.values() for sign in (1, -1) if np.mean(sign * gap >= 0) >= _MOST_ROWS}
    return list(near) if len(near) > 1 and len(sides) == 2 else []


def _sample(profile: TableProfile, name: str) -> np.ndarray | None:
    """Return the first numbers of a column; None if it does not hold any."""
    if not profile.dataset.rows:
        return np.empty(0)
    try:
        numbers = as_prices(pa.chunked_array([profile.probe.column(name)]), ".")
    except (InputError, pa.ArrowException):
        return None
    return None if numbers.null_count == len(numbers) else numbers.to_numpy()


def _is_near(prices: np.ndarray, closes: np.ndarray) -> bool:
    """Tell whether a column is within half of the closes, in most of the rows that have both."""
    return bool(np.sum(abs(prices - closes) > abs(closes) / 2) <= (1 - _MOST_ROWS) * len(closes))


def as_prices(column: pa.ChunkedArray, decimal: str | None) -> pa.ChunkedArray:
    """Return a column as float64, with null for what is not finite or is beyond `MAX_PRICE`."""
    numbers = as_numbers(column, decimal)
    return pc.if_else(pc.less_equal(pc.abs(numbers), MAX_PRICE), numbers, None)
