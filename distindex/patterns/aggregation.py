"""Aggregating ticks, or short bars, into bars of a given length."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import counted
from distindex.errors import InputError
from distindex.patterns.prices import Prices, open_prices, symbol_column, warn
from distindex.patterns.settings import Settings
from distindex.times.calendars import bar_length, shared_column
from distindex.times.spans import DAY, HOUR

#: The share of gaps that may be unusually short, such as that before a download's last, live row.
_SHORT_GAPS = 0.1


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
        As for `turning_points`. The open, high and low that go with `price` are used if the table has them.
    bar : str or timedelta
        The length of a bar, such as ``"5min"`` or ``"month"``.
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
        symbol,
        time,
        price,
        on_bad,
        storage_options,
        read_options,
        settings,
        whole_bars=True,
        volume=volume,
    )
    clocks, made = [], []
    for part in parts:
        rows = part.load()
        clocks.append(rows.clock)
        made.append(_aggregate(rows, settings.bar))
        warn([*rows.notes, *finer_than_data(rows.times, settings.bar, rows.symbol)])
    if len({tuple(own) for own in made}) > 1:
        raise InputError("some of the symbols have a volume and some have none; read them apart")
    columns = {name: np.concatenate([own[name] for own in made]) for name in made[0]}
    symbols = symbol_column([part.symbol for part in parts], [len(own["time"]) for own in made])
    times = shared_column(clocks, [own["time"] for own in made])
    return pa.table({"symbol": symbols, **columns, "time": times})


def _aggregate(rows: Prices, bar: Any) -> dict[str, np.ndarray]:
    """Return the columns of one symbol's bars, the unfinished last one included."""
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


def closed_bars(prices: Prices, bar: Any) -> Prices:
    """Return the bars that the method runs on: the rows themselves, or the closed bars of that length."""
    if bar is not None:
        starts = prices.clock.floor(prices.times, bar)
        rows = last_rows(starts)
        notes = (*prices.notes, *finer_than_data(prices.times, bar, prices.symbol))
        return replace(prices, times=starts[rows], closes=prices.closes[rows], notes=notes)
    if repeats := int((prices.times[1:] == prices.times[:-1]).sum()):
        whose = "" if prices.symbol is None else f" of {prices.symbol}"
        repeating = counted(repeats, f"row{whose} repeats", f"rows{whose} repeat")
        note = (
            f"{repeating} the time of the row before, and each is taken as a bar; "
            "set bar if they are ticks, or symbol if they are of several symbols"
        )
        return replace(prices, notes=(*prices.notes, note))
    return prices


def last_rows(starts: np.ndarray) -> np.ndarray:
    """Given the start of each row's bar, return the last row of every bar but the final, open one."""
    return np.flatnonzero(starts[1:] != starts[:-1])


def finer_than_data(times: np.ndarray, bar: Any, symbol: Any) -> list[str]:
    """Return a warning if the sorted times are too far apart to fill bars of this length."""
    step = bar_length(bar)
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    days = not isinstance(bar, int) and step >= DAY
    # One gap may be a weekend, and one day of a year has 25 hours.
    if len(gaps) < (2 if days else 1) or np.mean(gaps <= step + (HOUR if days else 0)) > _SHORT_GAPS:
        return []
    usual = int(np.quantile(gaps, _SHORT_GAPS, method="lower"))
    apart = f"{usual:,}" if isinstance(bar, int) else str(timedelta(microseconds=usual // 1000))
    return [
        f"bars of {bar} are finer than the data: the rows{'' if symbol is None else f' of {symbol}'} are "
        f"{apart.removesuffix(', 0:00:00')} or more apart, so each is a bar, and no gap is filled"
    ]
