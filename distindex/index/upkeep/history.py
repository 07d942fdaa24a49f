"""List an index's versions."""

from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from distindex.display import Tabular, counted
from distindex.index.format.catalog import Catalog


class Version(NamedTuple):
    """One line of an index's history. A damaged manifest has the operation "damaged" and no details."""

    version: int
    created: datetime | None
    operation: str
    series: int | None
    shards: int | None
    expired: bool


class History(Tabular):
    """Every version of an index, oldest first: a sequence of `Version`, and a table."""

    def __init__(self, versions: list[Version]):
        self._versions = versions

    def __len__(self) -> int:
        return len(self._versions)

    def __iter__(self) -> Iterator[Version]:
        return iter(self._versions)

    def __getitem__(self, position: int) -> Version:
        return self._versions[position]

    def to_arrow(self) -> pa.Table:
        """The fields of `Version`, and ``change``: how many more series it has than the one before."""
        counts = [0, *(version.series for version in self)]
        changes = [None if None in pair else pair[1] - pair[0] for pair in pairwise(counts)]  # type: ignore[operator]
        return pa.Table.from_pylist(
            [one._asdict() | {"change": by} for one, by in zip(self, changes, strict=True)]
        )

    def _title(self) -> str:
        return f"History: {counted(len(self), 'version')}"


def history(catalog: Catalog) -> History:
    """Read the root of every version."""
    numbers = catalog.versions()
    versions = []
    expired_below = 1
    for number, one in zip(numbers, catalog.roots(numbers), strict=True):
        if one is None:
            versions.append(Version(number, None, "damaged", None, None, False))
        else:
            created = datetime.fromisoformat(one.created)
            expired_below = one.expired_below
            versions.append(Version(number, created, one.operation, one.count, one.shards, False))
    return History([one._replace(expired=one.version < expired_below) for one in versions])
