"""Where one shard lies."""

from typing import NamedTuple

from distindex.index.format.entries import Bundle, Deletion, Stored
from distindex.store.mirrors import Paged


class Place(NamedTuple):
    """All that a worker needs to find a shard."""

    number: int  # in its version
    bundle: str
    format: int  # the bundle's
    part: int  # which of the bundle's shards
    size: int  # its series or windows
    rows: int  # the bundle's series
    transform: str
    dtype: str
    span: tuple[int, ...]
    objects: dict[str, Stored]
    across: tuple[str, ...] = ()  # the partition columns that the version's signals run across
    deletion: Deletion | None = None  # the bundle's, in this version
    #: For a query longer than the window: the other bundles that windows which start here run into.
    later: tuple["Place", ...] | None = None

    @classmethod
    def of(
        cls,
        number: int,
        bundle: Bundle,
        part: int,
        across: tuple[str, ...] = (),
        deletion: Deletion | None = None,
    ) -> "Place":
        shard = bundle.shards[part]
        objects = {name: entry for name, entry in bundle.objects.items() if not name.startswith("series-")}
        return cls(
            number=number,
            bundle=bundle.name,
            format=bundle.format,
            part=part,
            size=shard.count,
            rows=bundle.series,
            transform=shard.transform,
            dtype=bundle.dtype,
            span=tuple(shard.span),
            objects=objects,
            across=across,
            deletion=deletion,
        )

    @property
    def state(self) -> str:
        """Names the bundle's series that are not deleted. What depends on those is remembered under this."""
        return self.bundle if self.deletion is None else self.deletion.name

    def key(self, name: str) -> str:
        return f"shards/{self.bundle}/{name}"

    def whole(self, name: str) -> Paged:
        return Paged.whole(self.key(name), *self.objects[name])
