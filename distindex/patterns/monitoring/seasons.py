"""Keeping a monitor's days local when the offsets of its ticks change.

Ticks are instants, so nothing here moves a tick. Only the zone changes, and what was derived from it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distindex.patterns.monitoring.state import State
from distindex.patterns.reading.splits import schedule
from distindex.times.calendars import Clock, bar_length
from distindex.times.spans import DAY, HOUR
from distindex.times.zones import MAX_SHIFT, is_fixed, matching_zone


def followed_clock(now: State, clock: Clock, written: Clock, times: np.ndarray) -> Clock:
    """The clock that a monitor on `clock` should have for `times`, which were given in `written`."""
    if clock.numbers or written.numbers or now.latest is None:
        return clock
    offsets = written.offsets(times)
    if now.zone_unknown:
        return replace(clock, zone=_zone_after_unknown(now.latest, written, times, offsets))
    expected = clock.offsets(times)
    if (expected == offsets).all():
        return clock
    first = int(np.argmax(expected != offsets))
    difference = int(expected[first]), int(offsets[first])
    if difference == now.foreign_offsets:
        return clock
    past = np.concatenate((now.stream.points["time"], now.stream.segmenter.times, [now.latest]))
    for known in (past, past[-1:]):
        if zone := matching_zone(np.append(known, times), np.append(clock.offsets(known), offsets)):
            return replace(clock, zone=zone)
    if is_fixed(clock.zone) and all(difference) and abs(difference[0] - difference[1]) <= HOUR:
        return replace(clock, zone=written.zone)
    now.foreign_offsets = difference  # another place's time, and searching every zone at each tick is slow
    return clock


def _zone_after_unknown(latest: int, written: Clock, times: np.ndarray, offsets: np.ndarray) -> str | None:
    """The ticks' own zone, or one in which the latest tick is a midnight too, if clocks changed since."""
    for before in (offsets[0] - HOUR, offsets[0] + HOUR):
        if is_fixed(written.zone) and (latest + before) % DAY == (times[0] + offsets[0]) % DAY == 0:
            return matching_zone(np.append(latest, times), np.append(before, offsets)) or written.zone
    return written.zone


def move(now: State, old: Clock, new: Clock, coming: int) -> list[tuple[int, float]]:
    """Restate the pending splits in another zone, and return the start and close of each unfinished bar.

    Those are two if, in the new zone, the latest tick has already begun the bar after the open one.
    """
    due = {}
    for split in now.declared:
        due[schedule([split], old)[0][0]] = schedule([split], new)[0][0]
    bars = []
    if now.open_bar and now.latest is not None:
        start, close = now.open_bar
        bars = [(own, close) for own in _starts(start, now.latest, coming, old, new, now.stream.settings.bar)]
        due[start + 1] = bars[-1][0] + 1  # a split from the next bar
    now.stream.splits = sorted((due.get(tick, tick), ratio) for tick, ratio in now.stream.splits)
    return bars


def _starts(start: int, latest: int, coming: int, old: Clock, new: Clock, bar: object) -> list[int]:
    step = bar_length(str(bar))
    own = int(new.floor(np.array([latest]), bar)[0])
    gap = coming - latest + HOUR
    rows_are_bars = gap >= step and gap % step <= 2 * HOUR
    if step < DAY or rows_are_bars:
        return [own]
    # The open bar holds rows before the latest, which belong to the local day or week of the same date.
    at = np.array([start])
    same_date = int(new.floor(at + old.offsets(at) - new.offsets(at) + MAX_SHIFT, bar)[0])
    return [same_date, own] if own > same_date else [same_date]
