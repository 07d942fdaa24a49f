"""The reports that the calls which change an index return."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, cast

from distindex.index.format.entries import Bundle
from distindex.index.format.manifest import Manifest
from distindex.tables.series.bad_rows import MOST_REPORTED

#: A longer run of columns is shown by its ends, as ``t0:t99``.
_MOST_LISTED = 8
#: The members of a table's snapshot that only a refresh needs.
_FOR_WRITERS = ("column_ids", "log")


@dataclass(frozen=True, repr=False)
class Refreshed:
    """What a refresh or a rebuild did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if nothing had changed.
    built, reused, dropped : int
        Shards. Those that an interrupted run had finished count as reused.
    skipped : int
        Bad rows left out of the shards that are new in this version.
    skipped_share : float
        The share of the new and changed files' rows that was skipped or set aside.
    set_aside : tuple of str
        The files that cannot be read, and so are not in this version.
    """

    version: int
    built: int
    reused: int
    dropped: int
    skipped: int
    # These are not fields, because programs unpack a report and compare it as its five counts.
    skipped_share = 0.0
    set_aside = cast(tuple[str, ...], ())

    def to_dict(self) -> dict[str, Any]:
        """Return the counts, with `skipped_share` and `set_aside` if anything was skipped."""
        if not (self.skipped_share or self.set_aside):
            return asdict(self)
        return asdict(self) | {"skipped_share": self.skipped_share, "set_aside": self.set_aside}

    def __repr__(self) -> str:
        return f"Refreshed({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


@dataclass(frozen=True)
class Repaired:
    """What a repair did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if nothing was damaged.
    repaired : int
        The damaged shards that were built again.
    """

    version: int
    repaired: int


@dataclass(frozen=True)
class Appended:
    """What an append did.

    Attributes
    ----------
    version : int
        The index's version afterwards.
    added : int
        Series or windows, as ``len`` counts them. 0 if an append with the same `key` had landed before.
    skipped : int
        Bad rows left out, where the index was built with ``on_bad="skip"``.
    """

    version: int
    added: int
    skipped: int


@dataclass(frozen=True)
class Deleted:
    """What a deletion did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if no series passed the filter.
    deleted : int
        Series or windows, as ``len`` counts them.
    """

    version: int
    deleted: int


@dataclass(frozen=True)
class Compacted:
    """What a compaction did.

    Attributes
    ----------
    version : int
        The index's version afterwards; the same as before if no shard had lost enough.
    rewritten : int
        The shards that were replaced.
    """

    version: int
    rewritten: int


@dataclass(frozen=True)
class Erased:
    """What an erasure did.

    Attributes
    ----------
    version : int
        The index's version afterwards, which is the only content that is left.
    deleted : int
        As for `Deleted`.
    objects : int
        Those that were deleted or overwritten.
    """

    version: int
    deleted: int
    objects: int


def left_out(bundles: Iterable[Bundle]) -> dict[str, int]:
    """Count what was left out of these bundles, by reason, such as "bad rows"."""
    return dict(sum((Counter(bundle.left_out) for bundle in bundles), Counter()))


def details(manifest: Manifest, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a version's sizes and the `options` that would build it, as `Index.info` gives them."""
    settings = manifest.settings
    bundles = manifest.bundles
    shards = [shard for bundle in bundles for shard in bundle.shards]
    joined = manifest.joined
    snapshot = {
        key: value for key, value in (manifest.source.snapshot or {}).items() if key not in _FOR_WRITERS
    }
    dead = sum(one.series for one in manifest.deleted.values())
    windows: dict[str, Any] = {}
    if settings.windowed:
        windows = {"windows" if settings.trees else "points": manifest.count, "stride": settings.stride}
        windows["across"] = [] if joined is None else list(joined.across)
    values = list(settings.layout.values)
    names = manifest.source.schema.names
    if len(values) > _MOST_LISTED and values[0] in names:
        first = names.index(values[0])
        if settings.layout.kind == "wide" and names[first : first + len(values)] == values:
            options = {**options, "values": f"{values[0]}:{values[-1]}"}
    # Programs tell the kinds of index apart by these keys, so each is there only where it applies.
    apart = ("stride", "across", "channels", "columns")
    return {
        "version": manifest.version,
        "format": manifest.format,
        "series": sum(bundle.series for bundle in bundles) - dead if joined is None else joined.signals,
        **windows,
        "length": settings.default_length or "any",
        **({"channels": list(settings.layout.channels)} if settings.layout.channels else {}),
        **copy.deepcopy({name: value for name, value in options.items() if name not in apart}),
        "columns": {field.name: str(field.type) for field in settings.layout.schema},
        "source": manifest.source.location,
        **({"snapshot": snapshot} if snapshot else {}),
        "files": len(manifest.source.files),
        "shards": len(shards),
        "transforms": dict(Counter(shard.transform for shard in shards if shard.count)),
        "leaves": sum(shard.leaves for shard in shards),
        "height": max((shard.height for shard in shards), default=0),
        "bytes": sum(stored.size for bundle in bundles for stored in bundle.objects.values()),
        **({"deleted": sum(sum(one.counts) for one in manifest.deleted.values())} if dead else {}),
        "set_aside": dict(manifest.source.set_aside),
        "left_out": left_out(bundles),
        "skipped_rows": [row for bundle in bundles for row in bundle.skipped_rows][:MOST_REPORTED],
    }
