"""Tables of turning points: `turning_points` from prices, and `coarsen` from other turning points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.engine import get_engine
from distindex.engine.progress import track
from distindex.errors import InputError
from distindex.patterns.aggregation import closed_bars
from distindex.patterns.prices import Prices, SymbolRows, open_prices, symbol_column, warn
from distindex.patterns.settings import Settings, check_amount
from distindex.patterns.stream import PriceStream
from distindex.patterns.zigzag import PEAK, POINT, TROUGH, kind_column, thin
from distindex.tables import open_dataset, read_table
from distindex.tables.coercion import column_offsets
from distindex.times.calendars import Clock, parse_bar, shared_column
from distindex.times.parsing import as_times
from distindex.times.zones import infer_zone

_MOST_JUMPS = 5  # that are named in warnings, for each symbol


def turning_points(
    prices: Any,
    *,
    symbol: str | None = None,
    time: str = "time",
    price: str = "close",
    min_move: float | None = None,
    splits: Any = None,
    on_bad: str = "error",
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    **options: Any,
) -> pa.Table:
    """The fixed peaks and troughs of each symbol.

    Parameters
    ----------
    prices : path, glob, URI, list of those, Arrow table or frame
        A row for each bar or tick, in any order.
    symbol, time, price : str
        The columns. Left at their defaults, they also find the usual names, such as ``ticker``, ``date``
        and ``Close/Last``. `time` may be a date and a time of day, as ``"Date,Time"``. Without a column of
        symbols, files that are named for theirs stay apart, unless `symbol` is ``""``.
    min_move : float, optional
        The smallest change of price between turning points; by default from the first bars.
    splits : mapping, optional
        ``{time: ratio}`` or ``{symbol: {time: ratio}}``, with 2 for a two-for-one split and 0.1 for a
        one-for-ten merge. Earlier points are restated in the new shares.
    on_bad : {"error", "skip"}
        What to do with a row whose time, price or symbol is missing or not finite.
    storage_options, read_options : mapping, optional
        For fsspec, and for ambiguous text files.
    engine : {"auto", "local", "ray"}
    progress : bool, optional
    **options
        The rest of `Settings`, such as `bar` and `smooth`.

    Returns
    -------
    pyarrow.Table
        ``symbol``, ``time``, ``price``, ``kind`` ("peak" or "trough") and ``confirmed_at``, the bar at which
        the point became fixed.

    Examples
    --------
    >>> wave = pa.table({"time": range(200), "close": 100 + 5 * np.sin(np.arange(200) / 3)})
    >>> turning_points(wave, min_move=2)["kind"].to_pylist()[:2]
    ['trough', 'peak']
    """
    settings = Settings.of({"min_move": min_move, **options})
    runner = get_engine(engine)
    parts = open_prices(prices, symbol, time, price, on_bad, storage_options, read_options, settings, splits)
    done = runner.map(_segment, ((part, settings) for part in parts))
    points, clocks, notes = zip(
        *track(done, total=len(parts), label="turning points", unit="symbol", progress=progress), strict=True
    )
    warn(note for own in notes for note in own)
    return points_table([part.symbol for part in parts], points, clocks)


def _segment(part: SymbolRows, settings: Settings) -> tuple[np.ndarray, Clock, list[str]]:
    prices = closed_bars(part.load(), settings.bar)
    stream = PriceStream(settings, prices.splits)
    stream.advance(prices.times, prices.closes, events=False)
    return stream.points, prices.clock, stream_warnings(prices, stream)


def stream_warnings(prices: Prices, stream: PriceStream) -> list[str]:
    """Return the warnings about a symbol whose bars have been through a stream."""
    name = "the table" if prices.symbol is None else prices.symbol
    notes = [
        *prices.notes,
        *(jump.message(prices.clock, prices.symbol) for jump in stream.jumps[:_MOST_JUMPS]),
    ]
    if len(stream.jumps) > _MOST_JUMPS:
        notes.append(f"{name} has {len(stream.jumps) - _MOST_JUMPS:,} more such jumps")
    if stream.history is None:
        notes.append(
            f"{name} has no turning points, because the default min_move needs {stream.settings.warmup:,} "
            "bars in which the price moves; set min_move, or a shorter warmup"
        )
    return notes


def points_table(symbols: Sequence[Any], points: Sequence[np.ndarray], clocks: Sequence[Clock]) -> pa.Table:
    """Return the points of each symbol as the table that users see."""
    every = np.concatenate(points)
    return pa.table(
        {
            "symbol": symbol_column(symbols, [len(own) for own in points]),
            "time": shared_column(clocks, [own["time"] for own in points]),
            "price": pa.array(every["price"]),
            "kind": kind_column(every),
            "confirmed_at": shared_column(clocks, [own["known_time"] for own in points]),
        }
    )


def coarsen(
    points: Any,
    *,
    min_move: float | None = None,
    bar: str | int | timedelta | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pa.Table:
    """A coarser zigzag from stored turning points, without the prices.

    Parameters
    ----------
    points : path, URI, Arrow table or frame
        What `turning_points` or `Monitor.points` gave.
    min_move : float, optional
        Keep only segments at least this high.
    bar : str or timedelta, optional
        Keep at most one point in each bar of this length, and give it the time of that bar.
    storage_options : mapping, optional
        For fsspec.

    Returns
    -------
    pyarrow.Table
        The same columns. ``confirmed_at`` is when the stored points first settled each point of the view.

    Examples
    --------
    >>> walk = pa.table({"time": range(5000), "close": np.random.default_rng(0).normal(size=5000).cumsum()})
    >>> fine = turning_points(walk, min_move=2)
    >>> len(coarsen(fine, min_move=10)) < len(fine)
    True
    """
    if min_move is None and bar is None:
        raise InputError("coarsen needs a min_move, a bar or both")
    least = np.finfo(float).tiny if min_move is None else check_amount("min_move", min_move)
    length = None if bar is None else parse_bar(bar)
    names = ["symbol", "time", "price", "kind", "confirmed_at"]
    dataset = open_dataset(points, storage_options=storage_options, text=["symbol"])
    table = read_table(dataset, columns=names).rename_columns(names)
    every, clock = _from_table(table)
    offsets = column_offsets(dataset.pieces(), dataset.column("time"), table["time"])
    if offsets is not None and len(every):
        clock = replace(clock, zone=infer_zone(every["time"], offsets.to_numpy())[0])
    rows: dict[Any, list[int]] = {} if len(every) else {None: []}
    for row, symbol in enumerate(table["symbol"].to_pylist()):
        rows.setdefault(symbol, []).append(row)
    views = [_coarser(every[own], clock, least, length) for own in rows.values()]
    return points_table(list(rows), views, [clock] * len(views))


def _from_table(table: pa.Table) -> tuple[np.ndarray, Clock]:
    """Convert a table from `points_table` back to points, and return them with their clock."""
    try:
        times, known = as_times(table["time"]), as_times(table["confirmed_at"])
        prices = table["price"].cast(pa.float64()).to_numpy()
        kinds = pc.index_in(table["kind"].cast(pa.string()), pa.array(["peak", "trough"]))
    except (InputError, pa.ArrowException) as error:
        raise InputError(f"these are not turning points: {error}") from None
    if times.null_count or known.null_count or kinds.null_count or not np.isfinite(prices).all():
        raise InputError(
            "each turning point needs a time, a price, a confirmed_at and the kind peak or trough"
        )
    clock, points = Clock.of_column(times, "count"), np.zeros(table.num_rows, POINT)
    points["time"], points["known_time"] = clock.ticks(times), Clock.of_column(known, "count").ticks(known)
    points["price"], points["kind"] = prices, np.where(kinds.to_numpy(), TROUGH, PEAK)
    return points, clock


def _coarser(points: np.ndarray, clock: Clock, min_move: float, bar: Any) -> np.ndarray:
    """Thin one symbol's points. With `bar`, each gets the time of its bar."""
    if not len(points):
        return points
    points = points[np.argsort(points["time"], kind="stable")]
    slots = np.arange(len(points)) if bar is None else clock.floor(points["time"], bar)
    kept, fixed_by, _ = thin(points["price"].copy(), points["kind"].copy(), slots, min_move)
    view = points[kept]
    view["known_time"] = points["known_time"][fixed_by]
    if bar is not None:
        view["time"] = slots[kept]
    return view
