"""times.npz: the times of a bundle's points as runs at a regular step, in place of times.npy, from format 3.

The i-th time of a run is ``time + i * step``. Times that were rounded, as at 360 Hz, also have a fraction of
a step for each run and a byte of residue for each point. All arithmetic is on the 64 bits of a time as an
integer, and wraps. So it is exact for floats too, whose bits rise evenly between two powers of two.
"""

import io
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.arrays import from_npz, to_npy
from distindex.store.checksums import decoding, expect

PLAIN = "times.npy"
RUNS = "times.npz"
#: The steps between rounded times differ by at most this much.
_JITTER = 4
_RUN_BYTES = 32
_EXACT = np.empty(0, np.int8)


class TimeRuns(NamedTuple):
    """Run r has the points ``edges[r]:edges[r + 1]``."""

    edges: np.ndarray  # int64, as are the next two
    times: np.ndarray
    steps: np.ndarray
    fractions: np.ndarray  # float64
    residues: np.ndarray  # int8[point]; empty if the steps are exact

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def at(self, addresses: np.ndarray) -> np.ndarray:
        """Return the bits of some points' times."""
        runs = self.edges.searchsorted(addresses, "right") - 1
        counts = addresses - self.edges[runs]
        times = self.times[runs] + counts * self.steps[runs]
        if len(self.residues):
            times += (counts * self.fractions[runs]).astype(np.int64) + self.residues[addresses]
        return np.asarray(times)

    def expanded(self) -> np.ndarray:
        """Return the same for every point."""
        sizes = np.diff(self.edges)
        if len(self.residues):
            return self.at(np.arange(self.edges[-1]))
        rises = np.repeat(self.steps, sizes)
        lasts = self.times + (sizes - 1) * self.steps
        rises[self.edges[:-1]] = self.times - np.append(0, lasts[:-1])
        return np.cumsum(rises, out=rises)


def _run_edges(is_changed: np.ndarray) -> np.ndarray:
    """Cut points into runs, given for each but the first two whether the step to it is not the one before."""
    firsts = np.flatnonzero(is_changed) + 2
    follows = np.diff(firsts, prepend=0) == 1
    is_second = follows & ~np.roll(follows, 1)  # the step to it only tells the step of its run
    return np.concatenate([[0], firsts[~is_second], [len(is_changed) + 2]])


def _as_runs(bits: np.ndarray) -> TimeRuns | None:
    """Return the smaller of exact and rounded runs, or None if both take over half of what the times do."""
    rises = np.diff(bits)
    edges = _run_edges(rises[1:] != rises[:-1])
    if _RUN_BYTES * len(edges) > len(bits):
        wider = _run_edges(np.abs(np.diff(rises)) > _JITTER)
        if _RUN_BYTES * len(wider) + len(bits) < min(_RUN_BYTES * len(edges), 4 * len(bits)):
            times = bits[wider[:-1]]
            counts = np.maximum(np.diff(wider) - 1, 1)
            steps, rest = np.divmod(bits[wider[1:] - 1] - times, counts)
            runs = TimeRuns(wider, times, steps, rest / counts, np.zeros(len(bits), np.int8))
            residues = bits - runs.expanded()
            if residues.min() >= -128 and residues.max() < 128:
                return runs._replace(residues=residues.astype(np.int8))
    if _RUN_BYTES * len(edges) > 4 * len(bits):
        return None
    steps = rises[np.minimum(edges[:-1], len(rises) - 1)]
    return TimeRuns(edges, bits[edges[:-1]], steps, np.zeros(len(steps)), _EXACT)


def times_object(times: np.ndarray) -> tuple[str, Any]:
    """Return the name and the bytes of the object that holds int64 or float64 times."""
    runs = _as_runs(times.view(np.int64)) if len(times) > 1 else None
    if runs is None:
        return PLAIN, to_npy(times)
    sink = io.BytesIO()
    np.savez(sink, **runs._asdict())
    return RUNS, sink.getvalue()


def read_time_runs(data: Any, url: str, points: int) -> TimeRuns:
    """Decode times.npz, or raise unless it has the times of so many points."""
    with decoding(url):
        arrays = from_npz(bytes(data))
        runs = TimeRuns(*(arrays[name].copy() for name in TimeRuns._fields))
        kinds = [array.dtype.str for array in runs]
        expect(kinds == ["<i8", "<i8", "<i8", "<f8", "|i1"], "it has other types")
        edges = runs.edges
        rise = edges.ndim == 1 and (edges[0], edges[-1]) == (0, points) and (edges[:-1] < edges[1:]).all()
        fit = {one.shape for one in runs[1:4]} == {(len(edges) - 1,)} and runs.residues.shape in (
            (0,),
            (points,),
        )
        expect(rise and fit, "its runs do not divide the signal")
        expect(((runs.fractions >= 0) & (runs.fractions < 1)).all(), "a fraction of a step is not one")
    return runs
