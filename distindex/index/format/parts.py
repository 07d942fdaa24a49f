"""A bundle's table of the parts of signals that it holds.

A *part* is what one slab of the source has of one signal, and has a row in rows.arrow and here. In the
bundle's signal its own points are followed either by the signal's next part or by a *tail*: a copy of as
many of the next points as its last window needs. Parts that follow each other, with their tail, are a
*strand*.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distindex.index.format.damage import expect
from distindex.index.format.entries import Settings
from distindex.index.format.rows import ORIGIN, rows_bytes
from distindex.store.checksums import damaged
from distindex.tables.buffers import to_rows
from distindex.tables.series.signals import offsets_of

#: What the source says of a part, by which a refresh plans without reading that again.
FIRST = "distindex:first"  # the time of its first reading
LAST = "distindex:last"
CELLS = "distindex:cells"  # its distinct times
KNOWN = "distindex:known"  # those of them that have a value; with channels, a count for each
SLAB = "distindex:slab"  # which of the bundle's it is from
NUMBER = "distindex:number"  # its place among that slab's parts
#: Where it stands in its signal.
OWN = "distindex:own"  # its points
TAIL = "distindex:tail"
BASE = "distindex:base"  # the `start` of its first point
PHASE = "distindex:phase"  # its points before the first at which the stride lets a window start
RUNS_ON = "distindex:runs_on"  # 1 if the next row is the signal's next part

_COUNTS = (CELLS, KNOWN, SLAB, NUMBER, OWN, TAIL, BASE, PHASE, RUNS_ON)
_SLABS = b"distindex:slabs"


def surveyed_schema(settings: Settings) -> pa.Schema:
    """The columns of a part that follow from its own readings."""
    clock = pa.float64() if pa.types.is_floating(settings.layout.time_type) else pa.int64()
    origin = zip(ORIGIN, (pa.string(), pa.string(), pa.int64()), strict=True)
    known = pa.list_(pa.int64(), settings.layout.point_values) if settings.layout.channels else pa.int64()
    extent = [(FIRST, clock), (LAST, clock), (CELLS, pa.int64()), (KNOWN, known)]
    return pa.schema([*settings.layout.schema, *origin, *extent])


def stored_schema(settings: Settings) -> pa.Schema:
    placed = [(name, pa.int64()) for name in (SLAB, NUMBER, OWN, TAIL, BASE, PHASE, RUNS_ON)]
    return pa.schema([*surveyed_schema(settings), *placed])


def vector(table: pa.Table, name: str) -> np.ndarray:
    return to_rows(table[name].combine_chunks())


class Strands(NamedTuple):
    """Strand i is ``signal[offsets[i]:offsets[i + 1]]``."""

    offsets: np.ndarray
    stops: np.ndarray  # where its own points end, and its tail begins
    phases: np.ndarray

    @classmethod
    def whole(cls, offsets: np.ndarray) -> "Strands":
        """Those of signals that are not cut into parts."""
        return cls(offsets, offsets[1:], np.zeros(len(offsets) - 1, np.int64))


@dataclass(frozen=True)
class Parts:
    """The table, and its columns that a search needs."""

    table: pa.Table
    slabs: list[Any]  # as ingest describes them
    offsets: np.ndarray  # those of the bundle
    own: np.ndarray
    bases: np.ndarray
    strands: Strands

    @classmethod
    def of(cls, table: pa.Table, slabs: list[Any]) -> "Parts":
        own = vector(table, OWN)
        offsets = offsets_of(own + vector(table, TAIL))
        edges = np.append(0, np.flatnonzero(vector(table, RUNS_ON) == 0) + 1)
        stops = (offsets[:-1] + own)[edges[1:] - 1]
        strands = Strands(offsets[edges], stops, vector(table, PHASE)[edges[:-1]])
        return cls(table, slabs, offsets, own, vector(table, BASE), strands)

    @property
    def nbytes(self) -> int:
        return int(self.table.nbytes + 4 * self.offsets.nbytes)


def parts_bytes(parts: Parts) -> pa.Buffer:
    return rows_bytes(parts.table.replace_schema_metadata({_SLABS: json.dumps(parts.slabs)}))


def read_parts(data: Any, settings: Settings, url: str, points: int | None = None) -> Parts:
    """The table, refused unless it agrees with itself and, if given, with the bundle's count of points."""
    options = pa.ipc.IpcReadOptions(use_threads=False)
    try:
        table = pa.ipc.open_file(pa.py_buffer(bytes(data)), options=options).read_all()
        table.validate(full=True)
        slabs = json.loads(table.schema.metadata[_SLABS])
        table = table.replace_schema_metadata()
        _check(table, settings, len(slabs))
        parts = Parts.of(table, slabs)
        expect(points in (None, parts.offsets[-1]), "its parts do not divide the signal")
    except (ValueError, TypeError, KeyError, OSError, NotImplementedError) as error:
        raise damaged(url, f"{error!s:.200}") from None
    return parts


def _check(table: pa.Table, settings: Settings, slabs: int) -> None:
    expect(table.schema == stored_schema(settings), "it has other columns than the manifest says")
    expect(not any(table[name].null_count for name in (*_COUNTS, FIRST, LAST)), "it has nulls")
    if not len(table):
        return
    expect(all(vector(table, name).min() >= 0 for name in _COUNTS), "a count is negative")
    expect(max(vector(table, name).max() for name in (OWN, TAIL)) < 2**31, "a part is too long")
    runs_on = vector(table, RUNS_ON) > 0
    tails = vector(table, TAIL)
    expect(not runs_on[-1] and not tails[runs_on].any() and tails.max() < settings.length, "a tail is amiss")
    expect(vector(table, SLAB).max() < slabs, "a part is of no slab")


def start_ranges(
    offsets: np.ndarray, parts: Parts | None, times: np.ndarray | None, span: Sequence[int]
) -> dict[str, list[Any]]:
    """The range of the start, and of the start time, of any window that starts in a span of a bundle."""
    begins = offsets[:-1]
    own, bases = (np.diff(offsets), np.zeros_like(begins)) if parts is None else (parts.own, parts.bases)
    first = np.maximum(begins, span[0])
    last = np.minimum(begins + own, span[1]) - 1
    met = first <= last
    if not met.any():
        return {}
    first = first[met]
    last = last[met]
    shift = (bases - begins)[met]
    found = {"start": [int((first + shift).min()), int((last + shift).max())]}
    if times is not None:  # they rise within a row
        found["start_time"] = [times[first].min().item(), times[last].max().item()]
    return found
