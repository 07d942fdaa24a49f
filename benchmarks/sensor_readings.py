"""A made-up lake of sensors' readings with planted events, and the answers that searches of it must give."""

import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.store.objects import Store
from tests import naive

#: Each sensor is read once a minute, and a day's readings are written as `FILES` files.
DAY = 1440
FILES = 4
EPOCH = np.datetime64("2026-01-01T00:00", "m")
#: Each day, each of these befalls one sensor. The longest runs past midnight.
FAULTS = {f"{length} minutes": naive.walks(1, length, seed=length)[0] for length in (90, 480)}
_FAULT_STARTS = (600, DAY - 240)
#: The first so many sensors' readings are kept, to be searched by brute force.
SAMPLE = 16
#: The next sensor repeats the first one's readings so many minutes later.
FOLLOWER = SAMPLE
LAG = 5
#: At least this many of the best windows, by a float64 sum of products, are measured again directly.
_SHORTLIST = 2000

#: A distance, an id, and the minute at which the window starts.
Match = tuple[float, int, int]


def minutes(times: pa.ChunkedArray) -> list[int]:
    return (times.to_numpy().astype("M8[m]") - EPOCH).astype(int).tolist()


class SensorLake:
    """Random walks in float32, in day partitions whose rows are in order of time, as they would arrive."""

    def __init__(self, store: Store, sensors: int):
        self.store = store
        self.sensors = sensors
        self.days = 0
        self.sample = np.empty((SAMPLE, 0), np.float32)
        self.deleted: list[int] = []
        self._events: list[tuple[str, int, int]] = []
        self._rng = np.random.default_rng(0)
        self._latest = np.zeros((LAG, sensors), np.float32)
        self._ids = pa.array(np.tile(np.arange(sensors, dtype=np.int32), DAY // FILES))

    @property
    def readings(self) -> int:
        return self.days * DAY * self.sensors

    def add_days(self, count: int) -> None:
        with ThreadPoolExecutor(FILES) as threads:
            for _ in range(count):
                list(threads.map(partial(self._write, self._next_day()), range(FILES)))
                self.days += 1

    def _next_day(self) -> np.ndarray:
        """``[minute, sensor]``."""
        values = self._rng.random((DAY, self.sensors), np.float32)
        values -= 0.5
        for before, row in zip([self._latest[-1], *values], values, strict=False):
            row += before
        values[:, FOLLOWER] = np.append(self._latest[:, 0], values[:-LAG, 0])
        self._latest = values[-LAG:].copy()
        midnight = self.days * DAY
        struck = FOLLOWER + 1 + self._rng.choice(self.sensors - FOLLOWER - 1, len(FAULTS), replace=False)
        self._events += zip(FAULTS, struck.tolist(), (midnight + at for at in _FAULT_STARTS), strict=True)
        for name, sensor, start in self._events:
            today = FAULTS[name][max(midnight - start, 0) : midnight + DAY - start]
            values[max(start - midnight, 0) :, sensor][: len(today)] = today
        self.sample = np.hstack([self.sample, values[:, :SAMPLE].T])
        return values

    def _write(self, values: np.ndarray, number: int) -> None:
        own = np.arange(DAY).reshape(FILES, -1)[number]
        times = (EPOCH + self.days * DAY + own).astype("M8[us]").repeat(self.sensors)
        table = pa.table({"id": self._ids, "time": times, "value": values[own[0] : own[-1] + 1].ravel()})
        pq.write_table(table, sink := io.BytesIO(), use_dictionary=["id", "time"])
        self.store.write(f"day={times[0].astype('M8[D]')}/part-{number}.parquet", sink.getbuffer())

    @property
    def events(self) -> set[tuple[str, int, int]]:
        """The name, the sensor and the first minute of each fault that has ended."""
        return {one for one in self._events if one[2] + len(FAULTS[one[0]]) <= self.days * DAY}

    def queries(self, count: int, length: int, seed: int) -> np.ndarray:
        """Noisy copies of sampled windows that hold a midnight. Their other neighbours are chance's."""
        rng = np.random.default_rng([length, seed])
        starts = DAY * rng.integers(1, self.days - 1, count) - length // 2
        windows = self.sample[rng.integers(1, SAMPLE, (count, 1)), starts[:, None] + np.arange(length)]
        return windows + 0.05 * rng.standard_normal(windows.shape)

    def nearest_in_sample(self, query: np.ndarray, k: int) -> list[Match]:
        """Measure every window of the sampled sensors, and return the best that stand apart."""
        length = len(query)
        shape = naive.znormalise(query)[0]
        kept = [sensor for sensor in range(SAMPLE) if sensor not in self.deleted]
        signals = self.sample[kept].astype(np.float64)
        likeness = []
        for signal in signals - signals.mean(axis=1, keepdims=True):
            sums, squares = (np.append(0, np.cumsum(one)) for one in (signal, signal**2))
            spread = squares[length:] - squares[:-length] - (sums[length:] - sums[:-length]) ** 2 / length
            likeness.append(np.correlate(signal, shape) / np.sqrt(spread))
        most = min(_SHORTLIST + k * length // 2, np.size(likeness) - 1)
        rows, starts = np.divmod(np.argpartition(-np.ravel(likeness), most)[:most], len(likeness[0]))
        distances = naive.distances(signals[rows[:, None], starts[:, None] + np.arange(length)], query)
        matches = zip(distances.tolist(), np.take(kept, rows).tolist(), starts.tolist(), strict=True)
        return naive.excluding(sorted(matches), length // 4, k)
