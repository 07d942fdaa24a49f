"""Fetching raw series by position, each checked against its own checksum."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from distindex.index.files import HEADER, record_seed, record_type, records_per_object
from distindex.index.messages import Place
from distindex.store.checksums import checksum, damaged
from distindex.store.mirrors import Traffic
from distindex.store.objects import Ranges, Store

#: When more series than this are wanted from remote storage, one request spans small gaps between them.
MANY = 256
GAP_BYTES = 1 << 16


def read_records(
    store: Store, wanted: Sequence[tuple[Place, list[int]]], length: int, traffic: Traffic
) -> list[np.ndarray]:
    """The series at sorted positions, which may repeat, of each shard, in one round of requests."""
    many = not store.is_local and sum(len(positions) for _, positions in wanted) > MANY
    requests: list[Ranges] = []
    for place, positions in wanted:
        size = record_type(place.dtype, length).itemsize
        each = records_per_object(record_type(place.dtype, length))
        for number, group in groupby(positions, key=each.__rfloordiv__):
            starts: list[int] = []
            stops: list[int] = []
            for position in group:
                start = HEADER + (position - number * each) * size
                if stops and start <= stops[-1] + many * GAP_BYTES:
                    stops[-1] = start + size
                else:
                    starts.append(start)
                    stops.append(start + size)
            requests.append(Ranges(place.key(f"series-{number}.npy"), starts, stops))
    replies = store.read_ranges(requests)
    traffic.bytes += sum(map(len, replies))
    traffic.requests += len(replies)
    runs = zip(
        ((r.key, start) for r in requests for start in r.starts), map(memoryview, replies), strict=True
    )
    found = []
    for place, positions in wanted:
        record, seed = record_type(place.dtype, length), record_seed(place.bundle)
        size, each = record.itemsize, records_per_object(record)
        values, stop = [], -1
        for position in positions:
            if position >= stop:
                (key, start), data = next(runs)
                first = position - position % each + (start - HEADER) // size
                stop = first + len(data) // size
            end = (position - first + 1) * size
            values.append(data[end - size : end - 8])
            if checksum(values[-1], seed + position) != int.from_bytes(data[end - 8 : end], "little"):
                raise damaged(store.url(key), f"the series at position {position} fails its checksum")
        traffic.series += len(set(positions))
        found.append(np.frombuffer(b"".join(values), place.dtype).reshape(-1, length))
    return found
