"""Ticks to bars."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.patterns.reading.prices import Prices, open_prices, shared_clock, symbol_column, warn
from distindex.patterns.settings import Settings


def last_rows(starts: np.ndarray) -> np.ndarray:
    """Given the start of each row's bar, the last row of every bar but the final one, which is still open."""
    return np.flatnonzero(starts[1:] != starts[:-1])


def closed_bars(prices: Prices, bar: Any) -> Prices:
    """The bars that the method runs on: the rows themselves, or the closed bars of that length."""
    if bar is not None:
        starts = prices.clock.floor(prices.times, bar)
        rows = last_rows(starts)
        return replace(prices, times=starts[rows], closes=prices.closes[rows])
    if repeats := int((prices.times[1:] == prices.times[:-1]).sum()):
        whose = "" if prices.symbol is None else f" of {prices.symbol}"
        note = (
            f"{repeats:,} rows{whose} repeat the time of the row before, and each is taken as a bar; "
            "set bar if they are ticks, or symbol if they are of several symbols"
        )
        return replace(prices, notes=(*prices.notes, note))
    return prices


def bars(
    prices: Any,
    bar: str | int | timedelta,
    *,
    symbol: str | None = None,
    time: str = "time",
    price: str = "close",
    volume: str | None = None,
    time_unit: str = "auto",
    on_bad: str = "error",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> pa.Table:
    """Aggregate ticks, or shorter bars, into bars.

    Parameters
    ----------
    prices, symbol, time, price, time_unit, on_bad, storage_options, read_options
        As for `turning_points`. Columns called open, high and low are used if the table has them.
    bar : str or timedelta
        The length of a bar, such as ``"5min"``.
    volume : str, optional
        The column to sum; by default one called volume, if there is one.

    Returns
    -------
    pyarrow.Table
        ``symbol``, ``time`` (the bar's start), ``open``, ``high``, ``low``, ``close`` and any ``volume``.
        An interval with no tick has no bar.

    Examples
    --------
    >>> ticks = pa.table({"time": [0, 1, 5], "price": [10.0, 12.0, 11.0]})
    >>> bars(ticks, 5)["high"].to_pylist()
    [12.0, 11.0]
    """
    settings = Settings(bar=bar, time_unit=time_unit)
    parts = open_prices(
        prices,
        symbol=symbol,
        time=time,
        price=price,
        time_unit=time_unit,
        on_bad=on_bad,
        storage_options=storage_options,
        read_options=read_options,
        optional=("open", "high", "low", "volume"),
        required={"volume": volume} if volume else {},
    )
    clocks, made = [], []
    for part in parts:
        rows = part.load()
        warn(rows.notes)
        clocks.append(rows.clock)
        made.append(_aggregate(rows, settings.bar))
    columns = {name: np.concatenate([own[name] for own in made]) for name in made[0]}
    symbols = symbol_column([part.symbol for part in parts], [len(own["time"]) for own in made])
    return pa.table({"symbol": symbols, **columns, "time": shared_clock(clocks).column(columns["time"])})


def _aggregate(rows: Prices, bar: Any) -> dict[str, np.ndarray]:
    starts = rows.clock.floor(rows.times, bar)
    lasts = np.append(last_rows(starts), len(starts) - 1)[: len(starts)]
    firsts = np.append(0, lasts + 1)[:-1]
    made = {
        "time": starts[firsts],
        "open": rows.others.get("open", rows.closes)[firsts],
        "high": np.maximum.reduceat(rows.others.get("high", rows.closes), firsts),
        "low": np.minimum.reduceat(rows.others.get("low", rows.closes), firsts),
        "close": rows.closes[lasts],
    }
    if "volume" in rows.others:
        made["volume"] = np.add.reduceat(rows.others["volume"], firsts)
    return made
