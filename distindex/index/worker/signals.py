"""The signals of a bundle of windows. A window's *address* is the point of them at which it starts."""

import numpy as np
import pyarrow as pa

from distindex.index.format.place import Place
from distindex.index.worker.opened import Opened
from distindex.store.mirrors import Traffic


class Signals:
    """One shard's view of its bundle's vectors, for one call. Each is fetched when it is first needed."""

    def __init__(self, opened: Opened, place: Place, traffic: Traffic):
        self.opened = opened
        self.place = place
        self.traffic = traffic

    def _vector(self, name: str, dtype: type | str) -> np.ndarray:
        return self.opened.vector(self.place, name, dtype, self.traffic)

    @property
    def values(self) -> np.ndarray:
        """All the signals end to end, with NaN where a value is missing."""
        return self._vector("signal", self.place.dtype)

    @property
    def offsets(self) -> np.ndarray:
        """The signal in row i of the bundle is ``values[offsets[i]:offsets[i + 1]]``."""
        return self._vector("offsets", np.int64)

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
        """How far into its signal each address is."""
        return addresses - self.offsets[self.rows_of(addresses)]

    def times_of(self, addresses: np.ndarray) -> pa.Array:
        """The time of each address, if the layout has times."""
        layout = self.opened.settings.layout
        dtype = np.float64 if pa.types.is_floating(layout.time_type) else np.int64
        return layout.time_array(self._vector("times", dtype)[addresses])
