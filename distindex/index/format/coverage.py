"""What a version records so that a refresh can plan a change without opening what that leaves alone.

A bundle's *coverage* says where in the source its series lie. A *place* is a partition if a series may lie in
any of its files, and otherwise a file. A list's *summary* is stored beside the pointer to it, and tells
whether the list can hold what a refresh is looking for. No reader needs either.
"""

import base64
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distindex.store.checksums import checksum, compact_json, expect
from distindex.tables import SourceFile

#: A summary names at most this many folders or partitions, since every commit writes it again.
_MOST_NAMED = 256
#: A list of files has no summary unless it has this many for each folder.
_FOLDER_FILES = 8

Period = tuple[Any, Any]


class Coverage(NamedTuple):
    """Where a bundle's series lie in the source. The last three are only for signals in parts."""

    places: tuple[str, ...]
    partitions: tuple[str, ...]
    is_undersized: bool = False  # whether a refresh may merge it with new data
    shares_places: bool = False  # whether another bundle has any of its places
    period: Period | None = None  # the times of its first and last reading
    begins: bytes = b""  # uint64: the hashes of the signals whose first part it has
    ends: bytes = b""  # and of those whose last part it has

    def to_text(self) -> str:
        hashes = (base64.b64encode(some).decode() for some in (self.begins, self.ends))
        return compact_json([*self[:-2], *hashes])

    @classmethod
    def from_text(cls, text: str) -> "Coverage":
        places, partitions, is_undersized, shares, period, *hashes = json.loads(text)
        begins, ends = map(base64.b64decode, hashes)
        expect(places and set(map(type, places + partitions)) == {str}, "a bundle's places are malformed")
        expect(not (len(begins) % 8 or len(ends) % 8), "a bundle's signals are malformed")
        return cls(
            tuple(places), tuple(partitions), is_undersized, shares, period and tuple(period), begins, ends
        )

    def hashes(self, side: str) -> np.ndarray:
        """Return the hashes of the signals that it "begins" or "ends"."""
        return np.frombuffer(getattr(self, side), "<u8")


class BundleSummary(NamedTuple):
    """The coverage of all the bundles in a list. Each flag says whether any has such a thing."""

    partitions: list[str] | None  # None if there are too many
    is_undersized: bool
    period: Period | None
    begins: bool
    ends: bool

    @classmethod
    def of(cls, covered: Sequence[Coverage]) -> "BundleSummary":
        partitions = sorted({partition for one in covered for partition in one.partitions})
        return cls(
            partitions if len(partitions) <= _MOST_NAMED else None,
            any(one.is_undersized for one in covered),
            spanning(one.period for one in covered),
            any(one.begins for one in covered),
            any(one.ends for one in covered),
        )


def spanning(periods: Iterable[Period | None]) -> Period | None:
    """Return the least period that holds all of these, or None if there is none."""
    known = list(filter(None, periods))
    return (min(first for first, _ in known), max(last for _, last in known)) if known else None


class FolderSummary(NamedTuple):
    """The files of a list that lie directly in one folder, and are of one partition."""

    folder: str
    partition: str
    files: int
    digest: str


def folder_of(path: str) -> str:
    return path.rpartition("/")[0]


def listing_digest(files: Iterable[tuple[str, int, str]]) -> int:
    """Return a digest of paths, sizes and tags, such that those of several sets of files add up."""
    texts = (f"{path}\0{size}\0{tag}".encode(errors="surrogateescape") for path, size, tag in files)
    return sum(map(checksum, texts)) % 2**64


def folder_summaries(files: Sequence[SourceFile]) -> list[FolderSummary] | None:
    """Return the summary of a list of files, or None if that would not be much smaller than the list."""
    by_folder = defaultdict(list)
    for file in files:
        by_folder[folder_of(file.path), file.partition].append((file.path, file.size, file.tag))
    if len(by_folder) > min(_MOST_NAMED, len(files) / _FOLDER_FILES):
        return None
    return [FolderSummary(*key, len(some), f"{listing_digest(some):016x}") for key, some in by_folder.items()]
