"""Which columns of a table hold the time and each part of a bar."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.patterns.reading import columns
from distindex.patterns.reading.cells import as_numbers
from distindex.patterns.reading.columns import ADJUSTED, RANGE, Field, called, field_of
from distindex.tables.inference.ordering import date_and_clock
from distindex.tables.inference.profile import TableProfile
from distindex.tables.names import listed
from distindex.tables.schemas import is_number
from distindex.tables.series.layout import TimeColumns
from distindex.times.calendars import Clock
from distindex.times.parsing import as_times

log = logging.getLogger(__name__)

_MOST_ROWS = 0.9  # real bars break their own range now and then
_PLAIN: frozenset[str] = frozenset()
_VOLUME_FAMILIES = (_PLAIN, frozenset({"real"}), frozenset({"tick"}))


@dataclass(frozen=True)
class Wanted:
    """What the user said of the columns. With `whole_bars`, open, high, low and volume are read too."""

    time: str | Sequence[str]
    price: str
    whole_bars: bool
    volume: str | None


def time_columns(survey: TableProfile, symbol: str | None, wanted: Wanted) -> TimeColumns:
    """The column of times, or those of a date and a time of day."""
    names = list(survey.kinds)
    if halves := columns.named_halves(names, wanted.time):
        pair = date_and_clock(survey, halves, named=True)
        if pair is None and survey.dataset.rows:
            raise InputError(f"{listed(halves)} are not a date and a time of day")
        return pair or TimeColumns(halves[0])
    time = str(wanted.time)
    if time == "time" and columns.is_unnamed(names) and len(names) > 1:
        if pair := date_and_clock(survey, names[:2], named=survey.kinds[names[1]] == pa.string()):
            return pair
        if len(names) <= 3 or _holds_instants(survey, names[0]):
            return TimeColumns(names[0])
    time = columns.required_name(names, time, "time")
    if not survey.dataset.rows:
        return TimeColumns(time)
    usual = [name for name in names if columns.bare(name) in ("date", "time")]
    pair = date_and_clock(survey, usual, named=any(map(columns.tuple_levels, usual)))
    pair = pair or date_and_clock(
        survey, [name for name in survey.free if name not in (symbol, wanted.price)]
    )
    if pair is None or time not in pair.columns:
        return TimeColumns(time)
    alone = time == pair.time and not survey.probe.repeats([symbol] if symbol else [], [time])
    return TimeColumns(time) if alone else pair


def _holds_instants(survey: TableProfile, name: str) -> bool:
    try:
        return (
            Clock.of_column(as_times(pa.chunked_array([survey.probe.column(name)])), "auto").unit != "count"
        )
    except InputError:
        return False


def _sample(survey: TableProfile, name: str) -> np.ndarray | None:
    """The first numbers of a column; None if it does not hold any."""
    if not survey.dataset.rows:
        return np.empty(0)
    try:
        numbers = as_numbers(pa.chunked_array([survey.probe.column(name)]), ".")
    except (InputError, pa.ArrowException):
        return None
    return None if numbers.null_count == len(numbers) else numbers.to_numpy()


def _is_near(prices: np.ndarray, closes: np.ndarray) -> bool:
    """Whether a column is within a half of the closes, in most of the rows that have both."""
    return bool(np.sum(abs(prices - closes) > abs(closes) / 2) <= (1 - _MOST_ROWS) * len(closes))


def number_columns(
    survey: TableProfile, fields: Mapping[str, str], order: TimeColumns, wanted: Wanted
) -> dict[str, str]:
    """The column for each role, among them ``close``. `fields` are the columns by the names they go by."""
    names = list(fields)
    usual = _unnamed_roles(survey, order) if columns.is_unnamed(names) else {}
    if wanted.price == "close" and usual:
        price = usual["close"]
    else:
        price = columns.required_name(names, wanted.price, "price")
    roles = {"close": price}
    if wanted.whole_bars:
        free = {name: column for name, column in fields.items() if column not in order.columns}
        roles = usual if price == usual.get("close") else roles | _rest_of_bar(survey, free, price, wanted)
        if wanted.volume:
            roles["volume"] = columns.given_column(names, wanted.volume)
        _warn_of_unused(survey, free, roles)
    return {role: fields[name] for role, name in roles.items()}


def _unnamed_roles(survey: TableProfile, order: TimeColumns) -> dict[str, str]:
    names = list(survey.kinds)
    if sorted(order.columns) != names[: len(order.columns)]:
        return {"close": names[1]} if len(names) in (2, 3) else {}
    roles = columns.unnamed_roles(len(names), len(order.columns))
    if "open" not in roles:
        return roles
    samples = [_sample(survey, roles[role]) for role in (*RANGE, "close")]
    if any(sample is None for sample in samples):
        return {}
    fits = [columns.is_bar(*row) for row in zip(*samples, strict=True) if not np.isnan(row).any()]
    return roles if sum(fits) >= _MOST_ROWS * len(fits) else {}


def _rest_of_bar(
    survey: TableProfile, fields: Mapping[str, str], price: str, wanted: Wanted
) -> dict[str, str]:
    """The rest of the bar that goes with a price: ``Bid High`` with ``Bid Close``, or else ``High``."""
    by_field: dict[Field, list[str]] = {}
    for name in fields:
        if field := field_of(name):
            by_field.setdefault(field, []).append(name)

    def fits(name: str, role: str) -> bool:
        """``h`` and ``min`` may tell the time. A spoiled column fits, so that it is refused by name."""
        if fields[name] in survey.dataset.notes:
            return True
        own, closes = _sample(survey, fields[name]), _sample(survey, fields[price])
        return own is not None and (role not in RANGE or closes is None or _is_near(own, closes))

    def find(role: str, family: frozenset[str]) -> str | None:
        found = by_field.get(Field(role, family), [])
        if all(Field(part, family) in by_field for part in RANGE) and len(found) == 1 and role in RANGE:
            return found[0]
        return called(found, [role]) or next((name for name in found if fits(name, role)), None)

    own = field_of(price)
    family = own.family if own else frozenset({columns.bare(price)})
    roles = {role: found for role in RANGE if (found := find(role, family))}
    if not roles:
        roles = {role: found for role in RANGE if (found := find(role, _PLAIN))}
        if roles and family == ADJUSTED and (close := find("close", _PLAIN)):
            roles["unadjusted"] = close
        elif family == ADJUSTED:
            roles = {}
    if not wanted.volume:
        volumes = [found for each in (family, *_VOLUME_FAMILIES) if (found := find("volume", each))]
        # MetaTrader gives currencies a volume of zero, beside their count of ticks.
        filled = (name for name in volumes if np.any(_sample(survey, fields[name])))
        if volumes:
            roles["volume"] = next(filled, volumes[0]) if len(set(volumes)) > 1 else volumes[0]
    return roles


def _warn_of_unused(survey: TableProfile, fields: Mapping[str, str], roles: Mapping[str, str]) -> None:
    """Name the columns that look like an open, a high or a low, unless they go with another close."""
    unused = {name: field_of(name) for name in fields if name not in roles.values()}
    complete = all(role in roles for role in RANGE)
    others = {field.family for field in unused.values() if field and field.role == "close" and complete}
    suspects = [name for name, f in unused.items() if f and f.role in RANGE and f.family not in others]
    volumes = [name for name, field in unused.items() if field == Field("volume", _PLAIN)]
    if volumes and "volume" not in roles:
        log.warning("%r does not hold plain numbers, so the bars have no volume", volumes[0])
    if not complete:
        suspects += _enclosing(
            survey, fields, [name for name in unused if name not in suspects], roles["close"]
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


def _enclosing(survey: TableProfile, fields: Mapping[str, str], names: list[str], price: str) -> list[str]:
    """Columns of prices near the closes, under any name, if one keeps above those and one below."""
    names = [name for name in names if is_number(survey.kinds[fields[name]])]
    closes = _sample(survey, fields[price]) if len(names) > 1 and survey.dataset.rows else None
    if closes is None:
        return []
    samples = {name: own for name in names if (own := _sample(survey, fields[name])) is not None}
    near = {name: own - closes for name, own in samples.items() if _is_near(own, closes)}
    sides = {sign for gap in near.values() for sign in (1, -1) if np.mean(sign * gap >= 0) >= _MOST_ROWS}
    return list(near) if len(near) > 1 and len(sides) == 2 else []
