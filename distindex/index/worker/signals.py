"""The signals of a bundle of windows. A window's *address* is the point of them at which it starts."""

from functools import partial

import numpy as np
import pyarrow as pa

from distindex.index.format.parts import Parts, Strands
from distindex.index.format.place import Place
from distindex.index.format.tracks import tracks_of
from distindex.index.worker.opened import Opened
from distindex.store.mirrors import Traffic


class Signals:
    """One shard's view of its bundle's vectors, for one call. Each is fetched when it is first needed."""

    def __init__(self, opened: Opened, place: Place, traffic: Traffic):
        self.opened = opened
        self.place = place
        self.traffic = traffic
        self._vectors: dict[str, np.ndarray] = {}

    def _vector(self, name: str, dtype: type | str) -> np.ndarray:
        if name not in self._vectors:
            self._vectors[name] = self.opened.vector(self.place, name, dtype, self.traffic)
        return self._vectors[name]

    @property
    def stride(self) -> int:
        return self.opened.settings.stride or 1

    @property
    def values(self) -> np.ndarray:
        """All the signals end to end, with NaN where a value is missing. Any channels are the columns."""
        return self._vector("signal", self.place.dtype).reshape(-1, *self.opened.settings.layout.point_shape)

    @property
    def offsets(self) -> np.ndarray:
        """Row i of the bundle has ``values[offsets[i]:offsets[i + 1]]``, with any tail."""
        return self._vector("offsets", np.int64)

    @property
    def parts(self) -> Parts | None:
        return self.opened.parts(self.place, self.traffic)

    @property
    def tracks(self) -> pa.Array:
        """Of the bundle's parts."""
        parts = self.parts
        assert parts is not None
        place = self.place
        load = partial(tracks_of, parts.table, place.across, self.opened.settings.layout)
        return self.opened.memory.remember(("tracks", place.bundle, place.across), load)

    @property
    def strands(self) -> Strands:
        parts = self.parts
        return Strands.whole(self.offsets) if parts is None else parts.strands

    @property
    def times(self) -> np.ndarray:
        """Each point's, as the layout's type stores it."""
        floating = pa.types.is_floating(self.opened.settings.layout.time_type)
        return self._vector("times", np.float64 if floating else np.int64)

    def own_points(self, row: int) -> tuple[int, int]:
        """The range of addresses of a row, without any tail."""
        parts = self.parts
        first, stop = self.offsets[row : row + 2].tolist()
        return first, stop if parts is None else first + int(parts.own[row])

    @property
    def gaps(self) -> np.ndarray:
        """The points that come after a gap in time."""
        return self._vector("gaps", np.int64)

    def addresses(self, positions: np.ndarray) -> np.ndarray:
        """Of the windows at these positions of the shard's tree."""
        if not len(positions):
            return positions
        return self._vector(f"starts-{self.place.part}", np.uint32)[positions].astype(np.int64)

    def rows_of(self, addresses: np.ndarray) -> np.ndarray:
        """The row of the signal that each address is in."""
        return self.offsets.searchsorted(addresses, "right") - 1

    def starts_of(self, addresses: np.ndarray) -> np.ndarray:
        """How far each address is from its signal's first point in the same partition."""
        parts = self.parts
        rows = self.rows_of(addresses)
        starts = addresses - self.offsets[rows]
        return starts if parts is None else starts + parts.bases[rows]

    def times_of(self, addresses: np.ndarray) -> pa.Array:
        """The time of each address, if the layout has times."""
        return self.opened.settings.layout.time_array(self.times[addresses])
