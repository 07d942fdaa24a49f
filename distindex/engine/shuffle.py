"""The shuffle: regrouping rows by partition between two sets of tasks, in bounded memory.

Each map task takes its input in `batched` runs, splits each run with `partition_rows`, spills the pieces,
and returns their references. The driver only `gather`s those references by partition, and a reduce task
reads the pieces of one. Rows keep their order within a partition.

The pieces go to the engine's own `SpillStore` or, if they must survive the loss of a node and may exceed
every local disk, to an `ObjectSpillStore`.
"""

import secrets
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from distindex.engine.spill import SpillLostError
from distindex.errors import NotFoundError, StoreError
from distindex.store.checksums import check, hex_checksum
from distindex.store.objects import Ranges, Store

T = TypeVar("T")

#: An `ObjectSpillStore` fetches about this many bytes at a time.
_FETCH_BYTES = 64 << 20


def batched(
    items: Iterable[T], sizes: Iterable[float] | Callable[[T], float], most: float
) -> Iterator[list[T]]:
    """Yield runs of consecutive items whose sizes add up to at most `most`. A larger item comes alone.

    `sizes` has the size of each item, or is a function that gives it.
    """
    sized = ((item, sizes(item)) for item in items) if callable(sizes) else zip(items, sizes, strict=True)
    run: list[T] = []
    total = 0.0
    for item, size in sized:
        if run and total + size > most:
            yield run
            run = []
            total = 0
        run.append(item)
        total += size
    if run:
        yield run


def partition_rows(partitions: np.ndarray, count: int) -> dict[int, np.ndarray]:
    """Given each row's partition, out of `count`, return the ascending rows of each that has any."""
    order = np.argsort(partitions.astype(np.min_scalar_type(count)), kind="stable")  # a radix sort if small
    sizes = np.bincount(partitions, minlength=count)
    ends = np.cumsum(sizes)
    return {part: order[ends[part] - sizes[part] : ends[part]] for part in np.flatnonzero(sizes).tolist()}


def gather(outputs: Iterable[Iterable[tuple[int, T]]]) -> defaultdict[int, list[T]]:
    """Collect the ``(partition, reference)`` pairs that map tasks return, by partition and in order."""
    gathered: defaultdict[int, list[T]] = defaultdict(list)
    for output in outputs:
        for partition, ref in output:
            gathered[partition].append(ref)
    return gathered


class ObjectExtent(NamedTuple):
    """A range of the bytes of a temporary object."""

    key: str
    start: int
    stop: int
    checksum: str


#: A reference of an `ObjectSpillStore`: the bytes themselves, or where they are.
ObjectSpillRef = bytes | ObjectExtent


@dataclass(frozen=True)
class ObjectSpillStore:
    """Spills Arrow streams, as bytes, to a folder of a store that all tasks share.

    If `inline`, they travel in their references instead, which saves a small shuffle the requests.
    """

    store: Store
    folder: str
    inline: bool

    def put_all(self, values: Sequence[bytes]) -> list[ObjectSpillRef]:
        """Write the values as one object, and return a reference to each."""
        if self.inline or not values:
            return list(values)
        key = f"{self.folder}/spill-{secrets.randbits(63)}.arrow"
        refs: list[ObjectSpillRef] = []
        start = 0
        for value in values:
            refs.append(ObjectExtent(key, start, start + len(value), hex_checksum(value)))
            start += len(value)
        self.store.write(key, b"".join(values))
        return refs

    def get_all(self, refs: Sequence[ObjectSpillRef]) -> Iterator[bytes]:
        """Yield the values in order, fetching a bounded number of bytes at a time.

        The references may come from any spill store on the same `store`.
        """
        sizes = (ref.stop - ref.start if isinstance(ref, ObjectExtent) else 0 for ref in refs)
        for run in batched(refs, sizes, _FETCH_BYTES):
            fetched = iter(self._fetch([ref for ref in run if isinstance(ref, ObjectExtent)]))
            yield from (next(fetched) if isinstance(ref, ObjectExtent) else ref for ref in run)

    def _fetch(self, extents: list[ObjectExtent]) -> list[bytes]:
        try:
            values = self.store.read_ranges([Ranges(one.key, [one.start], [one.stop]) for one in extents])
        except NotFoundError as error:
            raise SpillLostError(
                f"readings that the build had set down are gone ({error}); a vacuum with a short grace may "
                "have taken them, and on a cluster the index must be in storage that every machine shares"
            ) from None
        for extent, value in zip(extents, values, strict=True):
            check(value, extent.checksum, self.store.url(extent.key))
        return values

    def clear(self) -> None:
        """Delete what was spilled. A failure is left to a vacuum, so as not to hide an earlier error."""
        if not self.inline:
            with suppress(StoreError):
                self.store.delete([info.key for info in self.store.list(self.folder)])
