"""Time zones from the offsets that times are written with, so that a day stays the local day."""

from __future__ import annotations

import zoneinfo
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.patterns.clock import DAY, HOUR, Clock

MINUTE = HOUR // 60
#: Offsets further apart than this are those of different places, not of one place's seasons.
MAX_SHIFT = 2 * HOUR
# Many zones have the same offsets. These are tried first, because they name what users expect.
_MARKETS = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "Europe/London"),
    *("Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland", "America/Sao_Paulo"),
    *("America/Mexico_City", "America/Santiago", "Asia/Jerusalem", "Europe/Moscow", "Europe/Istanbul"),
)
_AREAS = ("Africa/", "America/", "Asia/", "Atlantic/", "Australia/", "Europe/", "Indian/", "Pacific/")
_OFFSET = r"(?P<offset>[-+]\d\d(?::?\d\d)?)\s*$"
_SAMPLE = 32


def written_offsets(text: pa.ChunkedArray) -> pa.Array:
    """The offset from UTC that each zoned time is written with, in ticks; 0 for Z."""
    found = pc.struct_field(pc.extract_regex(text, _OFFSET), "offset").fill_null("+00")
    spellings = pc.unique(found)
    offsets = []
    for spelling in spellings.to_pylist():
        size = int(spelling[1:3]) * HOUR + int(spelling[3:].lstrip(":") or 0) * MINUTE
        offsets.append(-size if spelling[0] == "-" else size)
    return pa.array(offsets, pa.int64()).take(pc.index_in(found, spellings).combine_chunks())


def fixed_zone(offset: int) -> str:
    """The zone that always has this offset."""
    hours, minutes = divmod(abs(int(offset)) // MINUTE, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def is_fixed(zone: str | None) -> bool:
    """Whether a zone is only an offset, and so says nothing of daylight saving."""
    return zone is None or zone == "UTC" or zone[0] in "+-"


@cache
def _other_zones() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if name.startswith(_AREAS))


def _candidates() -> Iterator[str]:
    yield from _MARKETS
    yield from _other_zones()


def fitting_zone(ticks: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone that has each of these offsets at its tick; None if there is none."""
    if offsets.min() == offsets.max():
        return fixed_zone(offsets[0])
    if np.ptp(offsets) > MAX_SHIFT:
        return None
    changes = np.flatnonzero(np.diff(offsets))[:_SAMPLE]
    telling = np.concatenate((changes, changes + 1))
    for zone in _candidates():
        clock = Clock("ns", zone)
        with suppress(pa.ArrowInvalid):  # Arrow's list of zones may be older than Python's
            if all((clock.offsets(ticks[rows]) == offsets[rows]).all() for rows in (telling, slice(None))):
                return zone
    return None


def settled_zone(ticks: np.ndarray, offsets: np.ndarray) -> tuple[str, str | None]:
    """The zone in which to count the days of these times, and a remark if it does not fit them all."""
    if zone := fitting_zone(ticks, offsets):
        return zone, None
    # At the greatest offset, every local midnight still falls on its own date.
    zone = fixed_zone(offsets.max()) if np.ptp(offsets) <= MAX_SHIFT else "UTC"
    return zone, (
        f"have offsets from {fixed_zone(offsets.min())} to {fixed_zone(offsets.max())} that fit no one "
        f"time zone, so they are shown, and their days are counted, in {zone}"
    )


def require_alike(clocks: Sequence[Clock]) -> None:
    """Raise unless the times of all the symbols can be compared."""
    for clock in clocks:
        clocks[0].require(clock)


def time_column(clocks: Sequence[Clock], ticks: Sequence[np.ndarray]) -> pa.Array:
    """The ticks of several symbols as one column, which can have only one zone.

    If no symbol's zone shows the others' local times too, days are given as dates, and other times in UTC.
    """
    require_alike(clocks)
    every = np.concatenate(ticks)
    zones = dict.fromkeys(clock.zone for clock in clocks)
    if len(zones) == 1:
        return clocks[0].column(every)
    offsets = np.concatenate([clock.offsets(own) for clock, own in zip(clocks, ticks, strict=True)])
    for zone in sorted(zones, key=is_fixed):
        shared = Clock(clocks[0].unit, zone)
        if (shared.offsets(every) == offsets).all():
            return shared.column(every)
    if not ((every + offsets) % DAY).any():
        return Clock("day").column(every + offsets)
    return Clock(clocks[0].unit, "UTC").column(every)
