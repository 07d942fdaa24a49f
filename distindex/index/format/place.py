"""Where one shard lies."""

from typing import Any, NamedTuple

from distindex.index.format.manifest import Bundle
from distindex.store.mirrors import Paged


class Place(NamedTuple):
    """All that a worker needs to find a shard, so that it keeps no state that a restart could lose."""

    number: int  # in the coordinator's version
    bundle: str
    part: int
    size: int
    transform: str
    dtype: str
    span: tuple[int, ...]
    objects: dict[str, list[Any]]

    @classmethod
    def of(cls, number: int, bundle: Bundle, part: int) -> "Place":
        shard = bundle.shards[part]
        objects = {name: entry for name, entry in bundle.objects.items() if not name.startswith("series-")}
        return cls(
            number, bundle.name, part, shard.count, shard.transform, bundle.dtype, tuple(shard.span), objects
        )

    def key(self, name: str) -> str:
        return f"shards/{self.bundle}/{name}"

    def whole(self, name: str) -> Paged:
        return Paged.whole(self.key(name), *self.objects[name])
