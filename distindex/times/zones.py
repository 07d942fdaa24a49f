"""Time zones of whole columns: offsets from UTC, wall-clock times, and a zone that fits given offsets.

Text keeps only offsets, such as ``+01:00`` in winter and ``+02:00`` in summer. To count local days, a
zone with those offsets has to be found again. Times and offsets here are int64 nanoseconds.
"""

from __future__ import annotations

import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distindex.times.instants import parse_offset
from distindex.times.spans import HOUR, MINUTE

#: Offsets further apart than this are those of different places, not of one place's daylight saving.
MAX_SHIFT = 2 * HOUR
# Many zones have the same offsets. These are tried first, because they name what users expect.
_MARKETS = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "Europe/London"),
    *("Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland", "America/Sao_Paulo"),
    *("America/Mexico_City", "America/Santiago", "Asia/Jerusalem", "Europe/Moscow", "Europe/Istanbul"),
)
_AREAS = ("Africa/", "America/", "Asia/", "Atlantic/", "Australia/", "Europe/", "Indian/", "Pacific/")
_TRAILING_OFFSET = r"(?P<offset>[-+]\d\d(?::?\d\d)?)\s*$"
#: A zone is tried on this many changes of offset before it is tried on every time.
_SAMPLED_CHANGES = 32


def utc_offsets(times: np.ndarray, zone: str | None) -> np.ndarray:
    """Return how far a zone is ahead of UTC at each time."""
    if zone in (None, "UTC"):
        return np.zeros_like(times)
    wall = pc.local_timestamp(pa.array(times, pa.timestamp("ns", zone)))
    return np.asarray(wall.cast(pa.int64())) - times


def localize(wall: pa.Array, zone: str) -> pa.Array:
    """Give wall-clock timestamps a zone.

    A time that comes twice is the first of the two, and one that is skipped is the end of the gap.
    """
    return pc.assume_timezone(wall, zone, ambiguous="earliest", nonexistent="latest")


def zone_that_repeats(wall: pa.Array) -> str | None:
    """Return a well-known zone whose clocks showed every one of these timestamps twice, if there is one."""
    for zone in _MARKETS:
        second = pc.assume_timezone(wall, zone, ambiguous="latest", nonexistent="latest")
        if pc.all(pc.not_equal(localize(wall, zone), second)).as_py():
            return zone
    return None


def written_offsets(text: pa.ChunkedArray) -> pa.Array:
    """Return the offset at the end of each cell of text; 0 where there is none, as with ``Z``."""
    found = pc.struct_field(pc.extract_regex(text, _TRAILING_OFFSET), "offset").fill_null("+00")
    spellings = pc.unique(found)
    offsets = pa.array([parse_offset(spelling) for spelling in spellings.to_pylist()], pa.int64())
    return offsets.take(pc.index_in(found, spellings).combine_chunks())


def fixed_zone(offset: int) -> str:
    """Return the name of the zone that always has this offset."""
    hours, minutes = divmod(abs(int(offset)) // MINUTE, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def is_fixed(zone: str | None) -> bool:
    """Tell whether a zone is only an offset, and so says nothing of daylight saving."""
    return zone is None or zone == "UTC" or zone[0] in "+-"


def matching_zone(times: np.ndarray, offsets: np.ndarray) -> str | None:
    """Return a zone that has each of these offsets at its time; None if there is none."""
    if offsets.min() == offsets.max():
        return fixed_zone(offsets[0])
    if np.ptp(offsets) > MAX_SHIFT:
        return None
    changes = np.flatnonzero(np.diff(offsets))[:_SAMPLED_CHANGES]
    sample = np.concatenate((changes, changes + 1))
    for zone in _candidate_zones():
        with suppress(pa.ArrowInvalid):  # Arrow's list of zones may be older than Python's
            if all((utc_offsets(times[rows], zone) == offsets[rows]).all() for rows in (sample, slice(None))):
                return zone
    return None


def infer_zone(times: np.ndarray, offsets: np.ndarray) -> tuple[str, str | None]:
    """Return the zone in which to count the days of these times, and a warning if it misfits some."""
    if zone := matching_zone(times, offsets):
        return zone, None
    # At the greatest offset, every local midnight still falls on its own date.
    zone = fixed_zone(offsets.max()) if np.ptp(offsets) <= MAX_SHIFT else "UTC"
    return zone, (
        f"have offsets from {fixed_zone(offsets.min())} to {fixed_zone(offsets.max())} that fit no one "
        f"time zone, so they are shown, and their days are counted, in {zone}"
    )


def _candidate_zones() -> Iterator[str]:
    yield from _MARKETS
    yield from _all_zones()


@cache
def _all_zones() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if name.startswith(_AREAS))
