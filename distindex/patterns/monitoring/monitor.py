"""Following one symbol, a tick or a bar at a time."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.errors import InputError
from distindex.patterns.events import Event
from distindex.patterns.monitoring import seasons, state
from distindex.patterns.points import points_table
from distindex.patterns.reading.aggregation import finer_than_data, last_rows
from distindex.patterns.reading.prices import open_prices, warn
from distindex.patterns.reading.splits import Split, schedule, split_ratio
from distindex.patterns.settings import MAX_PRICE, Settings
from distindex.patterns.stream import Stream
from distindex.store.objects import Store
from distindex.times.calendars import Clock
from distindex.times.parsing import parse_time

_TELLING_TIMES = 9  # so many of a feed's first times show how far apart its rows are


def _checked_price(price: Any, time: Any) -> float:
    try:
        if not isinstance(price, bool) and abs(close := float(price)) <= MAX_PRICE:
            return close
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the price at {time} is {price!r:.60}; it must be a finite number, up to {MAX_PRICE:g}")


class Monitor(Tabular):
    """Finds the turning points of one symbol as they happen, and searches its history at each.

    As a table (`to_arrow`, `to_pandas`, `to_polars`) it is its fixed `points`. It is not thread-safe.

    Parameters
    ----------
    min_move : float, optional
        The smallest change of price between turning points; by default from the first bars.
    length : int
        How many turning points make a pattern, from 3 to 8.
    horizon : int
        How many turning points ahead a trend is judged.
    bar : str or timedelta, optional
        Aggregate ticks into bars this long. A bar closes at the first tick of a later one.
    symbol : str, optional
        A name for tables and messages.
    searching : bool
        The first position of the switch `searching`.
    **options
        The rest of `Settings`.

    Examples
    --------
    >>> monitor = Monitor(min_move=2)
    >>> events = [monitor.update(t, 100 + 5 * np.sin(t / 3)) for t in range(500)]
    >>> [event.prediction for event in events if event][-2:]
    ['up', 'down']
    """

    def __init__(
        self,
        *,
        min_move: float | None = None,
        length: int = 5,
        horizon: int = 1,
        bar: str | int | timedelta | None = None,
        symbol: str | None = None,
        searching: bool = True,
        **options: Any,
    ):
        settings = Settings.of(
            {"min_move": min_move, "length": length, "horizon": horizon, "bar": bar, **options}
        )
        self._state = state.State(Stream(settings))
        self.symbol, self.searching = symbol, searching
        self._first_times: list[int] = []

    @property
    def settings(self) -> Settings:
        """The options that the monitor was made with."""
        return self._state.stream.settings

    @property
    def symbol(self) -> str | None:
        """The name of what is followed, if it has one."""
        return self._state.symbol

    @symbol.setter
    def symbol(self, name: str | None) -> None:
        self._state.symbol = None if name is None else str(name)

    @property
    def searching(self) -> bool:
        """Set this to False to get no events, and do no searches, while the history keeps filling."""
        return self._state.searching

    @searching.setter
    def searching(self, on: bool) -> None:
        self._state.searching = bool(on)

    @property
    def min_move(self) -> float | None:
        """The `min_move` in force; None during the warm-up."""
        history = self._state.stream.history
        return None if history is None else history.thresholds.min_move

    @property
    def time(self) -> Any:
        """The latest time seen, from which a feed should go on; None before the first."""
        clock, latest = self._state.clock, self._state.latest
        return None if clock is None or latest is None else clock.value(latest)

    @property
    def points(self) -> pa.Table:
        """The fixed points, as from `turning_points`."""
        return points_table([self.symbol], [self._state.stream.points], [self._state.clock or Clock("count")])

    def to_arrow(self) -> pa.Table:
        """The fixed `points`."""
        return self.points

    def update(self, time: Any, price: float) -> Event | None:
        """Take one bar, or one tick if bars are being aggregated, and return the event that it causes.

        `time` is a datetime, a date, ISO 8601 text or a number, and not before the latest. A tick
        that is refused, with an `InputError`, leaves the monitor as it was.
        """
        moment = parse_time(time)
        clock = self._state.clock or Clock.of_value(moment, self.settings.time_unit)
        tick, close = clock.tick(moment), _checked_price(price, time)
        usual = clock.has_offset_of(moment) and not self._state.zone_unknown
        written = None if usual else Clock.of_value(moment, self.settings.time_unit)
        events = self._advance(clock, np.array([tick]), np.array([close]), written)
        if self.settings.bar is not None and len(self._first_times) < _TELLING_TIMES:
            self._first_times += [] if tick in self._first_times else [tick]
            if len(self._first_times) == _TELLING_TIMES:
                warn(finer_than_data(np.array(self._first_times), self.settings.bar, self.symbol))
        return events[0] if events else None

    def extend(
        self,
        prices: Any,
        *,
        symbol: str | None = None,
        time: str = "time",
        price: str = "close",
        on_bad: str = "error",
        storage_options: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> list[Event]:
        """Take a table of one symbol, as `turning_points` does, and return the events that `update` would."""
        clock = self._state.clock
        parts = open_prices(
            prices,
            symbol=symbol,
            time=time,
            price=price,
            time_unit=(clock and clock.numbers) or self.settings.time_unit,
            on_bad=on_bad,
            storage_options=storage_options,
            read_options=read_options,
            bar=self.settings.bar,
            allow_empty=True,
        )
        if len(parts) > 1:
            raise InputError(f"a monitor follows one symbol, and the table has {len(parts):,}")
        if not parts:
            return []
        rows = parts[0].load()
        if None not in (self.symbol, rows.symbol) and self.symbol != str(rows.symbol):
            raise InputError(f"the table is of {rows.symbol!r}, and {self.symbol!r} is followed")
        warn(rows.notes)
        if clock:
            clock.require(rows.clock)
        events = (
            self._advance(clock or rows.clock, rows.times, rows.closes, rows.clock) if len(rows.times) else []
        )
        self.symbol = self.symbol or rows.symbol
        if self.settings.bar is not None:
            warn(finer_than_data(rows.times, self.settings.bar, self.symbol))
        return events

    def _advance(
        self, clock: Clock, times: np.ndarray, closes: np.ndarray, written: Clock | None
    ) -> list[Event]:
        """`written` is the clock that the times came in, if that may differ from the monitor's."""
        now, bar = self._state, self.settings.bar
        if now.latest is not None and times[0] < now.latest:
            raise InputError(
                f"the tick at {clock.value(times[0])} is late: the monitor is already at {self.time}"
            )
        if written and clock.zone:
            clock = seasons.followed_clock(now, clock, written, times)
        starts = times if bar is None else clock.floor(times, bar)
        if now.clock is None:
            now.stream.splits = schedule(now.declared, clock)
        # Nothing below refuses its input, so a refused tick has changed nothing.
        unfinished = [now.open_bar] if now.open_bar else []
        if now.clock and now.clock != clock:
            unfinished = seasons.move(now, now.clock, clock, int(times[0]))
        now.clock, now.latest = clock, int(times[-1])
        now.zone_unknown = False
        if bar is not None:
            if unfinished:
                begun, so_far = zip(*unfinished, strict=True)
                starts = np.append(begun, np.maximum(starts, begun[-1]))
                closes = np.append(so_far, closes)
            now.open_bar = int(starts[-1]), float(closes[-1])
            closed = last_rows(starts)
            starts, closes = starts[closed], closes[closed]
        batches = now.stream.advance(starts, closes, events=now.searching)
        if now.stream.jumps:
            warn([jump.message(clock, self.symbol) for jump in now.stream.jumps])
            now.stream.jumps.clear()
        return [Event(batch, row, clock) for batch in batches for row in range(len(batch.fixed))]

    def split(self, ratio: float, *, at: Any = None) -> None:
        """Declare a split (2 for two-for-one) or a merge (0.1 for one-for-ten).

        It holds from the first bar at or after the time `at`, by default from the next bar. The
        history is then restated in the new shares. Declaring the same `ratio` and `at` again does nothing.
        """
        now, ratio = self._state, split_ratio(ratio)
        if at is None:
            if now.open_bar:
                now.stream.splits = sorted([*now.stream.splits, (now.open_bar[0] + 1, ratio)])
            else:
                now.stream.split(ratio)
            return
        split = Split(None, parse_time(at), ratio)
        if split in now.declared:
            return
        if now.clock:
            schedule([*now.declared, split], now.clock)  # refuses a second split at one time
            [due] = schedule([split], now.clock)
            if len(now.stream.segmenter.times) and due[0] <= now.stream.segmenter.times[-1]:
                raise InputError(f"the split at {split.time} is late: the monitor is already at {self.time}")
            now.stream.splits = sorted([*now.stream.splits, due])
        now.declared.append(split)

    def save(self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the whole state to one JSON file, which is replaced atomically.

        `path` may be a URI, with `storage_options` for fsspec.
        """
        state.save(self._state, Store(path, storage_options))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Monitor:
        """The monitor that `save` wrote at `path`. It goes on exactly as the original would have."""
        monitor = cls()
        monitor._state = state.load(Store(path, storage_options))
        return monitor

    def _title(self) -> str:
        stream = self._state.stream
        name = "Monitor" if self.symbol is None else f"Monitor of {self.symbol}"
        scale = "warming up" if self.min_move is None else f"min_move {self.min_move:.4g}"
        paused = "" if self.searching else ", not searching"
        points = counted(len(stream.points), "fixed point")
        return f"{name}: {counted(stream.segmenter.bars, 'bar')}, {points}, {scale}{paused}"
