"""`Monitor`, which follows one symbol a tick or a bar at a time, and the JSON that its state is saved as.

docs/patterns-method.md specifies the saved state.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.errors import InputError, LimitError, NotFoundError
from distindex.limits import true_or_false
from distindex.patterns.aggregation import finer_than_data, last_rows
from distindex.patterns.events import Event
from distindex.patterns.matching import PointHistory
from distindex.patterns.points import points_table
from distindex.patterns.prices import open_prices, warn
from distindex.patterns.settings import (
    MAX_PRICE,
    Settings,
    Split,
    check_amount,
    check_int,
    split_ratio,
    split_schedule,
)
from distindex.patterns.stream import PriceStream
from distindex.patterns.zigzag import POINT, Segmenter
from distindex.store.checksums import damaged, seal, unseal
from distindex.store.objects import Store
from distindex.times.calendars import Clock, bar_length
from distindex.times.parsing import parse_time
from distindex.times.spans import DAY, HOUR
from distindex.times.zones import MAX_SHIFT, is_fixed, matching_zone

_FIRST_TIMES = 9  # so many of a feed's first times show how far apart its rows are
_KIND, _FORMAT = "monitor", 1
MAX_BYTES = 1 << 30
_FIELDS = POINT.names or ()
# Version 0.1 saved "UTC" also for times of several offsets, so a known UTC is spelled another way.
_KNOWN_UTC = "+00:00"
_INT64 = (-(2**63), 2**63 - 1)


@dataclass
class MonitorState:
    """Everything that a monitor knows.

    `clock` and `latest`, the latest tick, are None before the first. `open_bar` is the start and the
    close so far of the bar being aggregated. `declared` is every split that was given a time.
    `zone_unknown` is set for a state of version 0.1, whose UTC may stand for offsets that changed.
    `foreign_offsets` caches the clock's offset and a tick's when no zone explains both; it is not saved.
    """

    stream: PriceStream
    symbol: str | None = None
    searching: bool = True
    clock: Clock | None = None
    latest: int | None = None
    open_bar: tuple[int, float] | None = None
    declared: list[Split] = field(default_factory=list)
    zone_unknown: bool = False
    foreign_offsets: tuple[int, int] | None = None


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
        self._state = MonitorState(PriceStream(settings))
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
        self._state.searching = true_or_false("searching", on)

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
        """Return the fixed `points`."""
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
        if self.settings.bar is not None and len(self._first_times) < _FIRST_TIMES:
            self._first_times += [] if tick in self._first_times else [tick]
            if len(self._first_times) == _FIRST_TIMES:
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
        settings = replace(self.settings, time_unit=(clock and clock.numbers) or self.settings.time_unit)
        parts = open_prices(
            prices, symbol, time, price, on_bad, storage_options, read_options, settings, allow_empty=True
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
        """Take sorted ticks, and return their events.

        `written` is the clock that the times came in, if that may differ from the monitor's.
        """
        state, bar = self._state, self.settings.bar
        if state.latest is not None and times[0] < state.latest:
            raise InputError(
                f"the tick at {clock.value(times[0])} is late: the monitor is already at {self.time}"
            )
        if written and clock.zone:
            clock = _clock_for(state, clock, written, times)
        starts = times if bar is None else clock.floor(times, bar)
        if state.clock is None:
            state.stream.splits = split_schedule(state.declared, clock)
        # Nothing below refuses its input, so a refused tick has changed nothing.
        unfinished = [state.open_bar] if state.open_bar else []
        if state.clock and state.clock != clock:
            unfinished = _change_zone(state, state.clock, clock, int(times[0]))
        state.clock, state.latest = clock, int(times[-1])
        state.zone_unknown = False
        if bar is not None:
            if unfinished:
                begun, so_far = zip(*unfinished, strict=True)
                starts = np.append(begun, np.maximum(starts, begun[-1]))
                closes = np.append(so_far, closes)
            state.open_bar = int(starts[-1]), float(closes[-1])
            closed = last_rows(starts)
            starts, closes = starts[closed], closes[closed]
        batches = state.stream.advance(starts, closes, events=state.searching)
        if state.stream.jumps:
            warn([jump.message(clock, self.symbol) for jump in state.stream.jumps])
            state.stream.jumps.clear()
        return [Event(batch, row, clock) for batch in batches for row in range(len(batch.fixed))]

    def split(self, ratio: float, *, at: Any = None) -> None:
        """Declare a split (2 for two-for-one) or a merge (0.1 for one-for-ten).

        It holds from the first bar at or after the time `at`, by default from the next bar. The
        history is then restated in the new shares. Declaring the same `ratio` and `at` again does nothing.
        """
        state, ratio = self._state, split_ratio(ratio)
        if at is None:
            if state.open_bar:
                state.stream.splits = sorted([*state.stream.splits, (state.open_bar[0] + 1, ratio)])
            else:
                state.stream.split(ratio)
            return
        split = Split(None, parse_time(at), ratio)
        if split in state.declared:
            return
        if state.clock:
            split_schedule([*state.declared, split], state.clock)  # refuses a second split at one time
            [due] = split_schedule([split], state.clock)
            if len(state.stream.segmenter.times) and due[0] <= state.stream.segmenter.times[-1]:
                raise InputError(f"the split at {split.time} is late: the monitor is already at {self.time}")
            state.stream.splits = sorted([*state.stream.splits, due])
        state.declared.append(split)

    def save(self, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the whole state to one JSON file, which is replaced atomically.

        `path` may be a URI, with `storage_options` for fsspec.
        """
        _save_state(self._state, Store(path, storage_options))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Monitor:
        """Return the monitor that `save` wrote at `path`. It goes on exactly as the original would have."""
        monitor = cls()
        monitor._state = _load_state(Store(path, storage_options))
        return monitor

    def _title(self) -> str:
        stream = self._state.stream
        name = "Monitor" if self.symbol is None else f"Monitor of {self.symbol}"
        scale = "warming up" if self.min_move is None else f"min_move {self.min_move:.4g}"
        paused = "" if self.searching else ", not searching"
        points = counted(len(stream.points), "fixed point")
        return f"{name}: {counted(stream.segmenter.bars, 'bar')}, {points}, {scale}{paused}"


def _checked_price(price: Any, time: Any) -> float:
    try:
        if not isinstance(price, bool) and abs(close := float(price)) <= MAX_PRICE:
            return close
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"the price at {time} is {price!r:.60}; it must be a finite number, up to {MAX_PRICE:g}")


def _clock_for(state: MonitorState, clock: Clock, written: Clock, times: np.ndarray) -> Clock:
    """Return the clock that a monitor on `clock` should have for `times`, which were given in `written`.

    When the ticks' offset changes, as with daylight saving, this finds a zone that has both the old offsets
    and the new, so that days stay local. Ticks are instants, so none of them moves.
    """
    if clock.numbers or written.numbers or state.latest is None:
        return clock
    offsets = written.offsets(times)
    if state.zone_unknown:
        return replace(clock, zone=_zone_after_unknown(state.latest, written, times, offsets))
    expected = clock.offsets(times)
    if (expected == offsets).all():
        return clock
    first = int(np.argmax(expected != offsets))
    difference = int(expected[first]), int(offsets[first])
    if difference == state.foreign_offsets:
        return clock
    past = np.concatenate((state.stream.points["time"], state.stream.segmenter.times, [state.latest]))
    for known in (past, past[-1:]):
        if zone := matching_zone(np.append(known, times), np.append(clock.offsets(known), offsets)):
            return replace(clock, zone=zone)
    if is_fixed(clock.zone) and all(difference) and abs(difference[0] - difference[1]) <= HOUR:
        return replace(clock, zone=written.zone)
    state.foreign_offsets = difference  # another place's time, and searching every zone at each tick is slow
    return clock


def _zone_after_unknown(latest: int, written: Clock, times: np.ndarray, offsets: np.ndarray) -> str | None:
    """Choose a zone for a state that did not record one.

    It is the new ticks' own, unless the clocks changed since the latest tick: then that was a midnight too.
    """
    for before in (offsets[0] - HOUR, offsets[0] + HOUR):
        if is_fixed(written.zone) and (latest + before) % DAY == (times[0] + offsets[0]) % DAY == 0:
            return matching_zone(np.append(latest, times), np.append(before, offsets)) or written.zone
    return written.zone


def _change_zone(state: MonitorState, old: Clock, new: Clock, coming: int) -> list[tuple[int, float]]:
    """Restate the pending splits in another zone, and return the start and close of each unfinished bar.

    Those are two if, in the new zone, the latest tick has already begun the bar after the open one.
    """
    due = {}
    for split in state.declared:
        due[split_schedule([split], old)[0][0]] = split_schedule([split], new)[0][0]
    bars = []
    if state.open_bar and state.latest is not None:
        start, close = state.open_bar
        bars = [
            (own, close)
            for own in _open_bar_starts(start, state.latest, coming, old, new, state.stream.settings.bar)
        ]
        due[start + 1] = bars[-1][0] + 1  # a split from the next bar
    state.stream.splits = sorted((due.get(tick, tick), ratio) for tick, ratio in state.stream.splits)
    return bars


def _open_bar_starts(start: int, latest: int, coming: int, old: Clock, new: Clock, bar: Any) -> list[int]:
    """Return where the open bar, which began at `start`, begins in the new zone, and any bar after it."""
    step = bar_length(bar)
    own = int(new.floor(np.array([latest]), bar)[0])
    gap = coming - latest + HOUR
    rows_are_bars = gap >= step and gap % step <= 2 * HOUR
    if step < DAY or rows_are_bars:
        return [own]
    # The open bar holds rows before the latest, which belong to the local day or week of the same date.
    at = np.array([start])
    same_date = int(new.floor(at + old.offsets(at) - new.offsets(at) + MAX_SHIFT, bar)[0])
    return [same_date, own] if own > same_date else [same_date]


def _save_state(state: MonitorState, store: Store) -> None:
    """Write a state, whole or not at all."""
    stream, segmenter = state.stream, state.stream.segmenter
    clock = state.clock
    if clock and clock.zone == "UTC" and not (clock.numbers or state.zone_unknown):
        clock = replace(clock, zone=_KNOWN_UTC)
    data = seal(
        {
            "kind": _KIND,
            "format": _FORMAT,
            "settings": asdict(stream.settings),
            "symbol": state.symbol,
            "searching": bool(state.searching),
            "clock": clock and asdict(clock),
            "latest": state.latest,
            "open_bar": state.open_bar,
            "declared_splits": [(str(split.time), split.ratio) for split in state.declared],
            "due_splits": stream.splits,
            "bars": segmenter.bars,
            "last_candidate": segmenter.last,
            "seeking": segmenter.seeking,
            "recent_times": segmenter.times.tolist(),
            "recent_closes": segmenter.closes.tolist(),
            "warming": stream.warmup_closes,
            "min_move": stream.history and stream.history.thresholds.min_move,
            "waiting": _points_to_json(stream.provisional),
            "points": _points_to_json(stream.points),
        }
    )
    _check_size(len(data), store)
    store.write("", data)


def _points_to_json(points: np.ndarray) -> dict[str, list[Any]]:
    return {name: points[name].tolist() for name in _FIELDS}


def _check_size(size: int, store: Store) -> None:
    if size > MAX_BYTES:
        raise LimitError(f"the state in {store.uri} takes {size:,} bytes, and the limit is {MAX_BYTES:,}")


def _load_state(store: Store) -> MonitorState:
    """Read and check a state."""
    info = store.info()
    if info is None:
        raise NotFoundError(f"there is no saved monitor at {store.uri}")
    _check_size(info.size, store)
    data = store.read()
    try:
        header = json.loads(data)
    except (ValueError, RecursionError):
        raise damaged(store.uri, "it is not the JSON of a saved monitor") from None
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise InputError(f"{store.uri} is not a saved monitor")
    if header.get("format") != _FORMAT:
        raise InputError(
            f"{store.uri} is in format {header.get('format')!r:.20}, and this distindex reads format "
            f"{_FORMAT}; upgrade distindex"
        )
    document = unseal(data, store.uri)
    try:
        return _decode(document)
    except (LookupError, TypeError, ValueError, OverflowError, AttributeError, pa.ArrowException) as error:
        raise damaged(store.uri, f"it does not describe a monitor ({error})") from None


def _decode(document: dict[str, Any]) -> MonitorState:
    """Rebuild a state. The kernels do not check their bounds, so whatever they index by is checked here."""
    settings = Settings.of(document["settings"])
    stream = PriceStream(
        settings,
        [(tick, split_ratio(ratio)) for tick, ratio in map(_tick_and_number, document["due_splits"])],
    )
    bars = check_int("bars", document["bars"], 0, 2**62)
    stream.segmenter = segmenter = Segmenter(
        settings,
        bars,
        check_int("last_candidate", document["last_candidate"], -1, bars - 1),
        check_int("seeking", document["seeking"], -1, 1),
        np.array(document["recent_times"], np.int64),
        np.array(document["recent_closes"], np.float64),
    )
    stream.warmup_closes = [float(close) for close in document["warming"]]
    stream.provisional, points = _points_from_json(document["waiting"]), _points_from_json(document["points"])
    if document["min_move"] is not None:
        stream.history = PointHistory(
            settings, settings.thresholds(check_amount("min_move", document["min_move"])), points
        )
    clock = document["clock"] and Clock(**document["clock"])
    if (
        not segmenter.times.shape == segmenter.closes.shape == (min(bars, segmenter.memory),)
        or len(stream.warmup_closes) >= settings.warmup
        or (len(stream.provisional) > 2 if stream.history else len(points))
        or (len(points) and not len(stream.provisional))
        or (bars and not clock)
    ):
        raise ValueError("its parts do not fit together")
    if clock:
        clock.column(segmenter.times).to_pylist()  # raises on an unknown unit or zone
    zone_unknown = bool(clock and clock.zone == "UTC" and not clock.numbers)
    if clock and clock.zone == _KNOWN_UTC:
        clock = replace(clock, zone="UTC")
    return MonitorState(
        stream,
        document["symbol"],
        bool(document["searching"]),
        clock,
        None if clock is None else check_int("latest", document["latest"], *_INT64),
        document["open_bar"] and _tick_and_number(document["open_bar"]),
        [Split(None, parse_time(time), split_ratio(ratio)) for time, ratio in document["declared_splits"]],
        zone_unknown,
    )


def _points_from_json(columns: dict[str, list[Any]]) -> np.ndarray:
    points = np.array(list(zip(*(columns[name] for name in _FIELDS), strict=True)), POINT)
    if not np.isfinite(points["price"]).all() or (np.abs(points["kind"]) != 1).any():
        raise ValueError("a point has no price or no kind")
    return points


def _tick_and_number(pair: Any) -> tuple[int, float]:
    tick, number = pair
    return check_int("a tick", tick, *_INT64), float(number)
