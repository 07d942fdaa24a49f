"""One version's settings and sizes, as `Index.info` gives them."""

from collections import Counter
from typing import Any

from distindex.index.format.manifest import Manifest
from distindex.index.ingest.losses import left_out
from distindex.tables.series.problems import MOST_REPORTED


def details(manifest: Manifest) -> dict[str, Any]:
    settings = manifest.settings
    bundles = manifest.bundles
    shards = [shard for bundle in bundles for shard in bundle.shards]
    joined = manifest.joined
    snapshot = {key: value for key, value in (manifest.source.snapshot or {}).items() if key != "column_ids"}
    dead = sum(one.series for one in manifest.deleted.values())
    windows: dict[str, Any] = {}
    if settings.windowed:
        windows = {"windows" if settings.trees else "points": manifest.count, "stride": settings.stride}
        windows["across"] = [] if joined is None else list(joined.across)
    return {
        "version": manifest.version,
        "format": manifest.format,
        "series": sum(bundle.series for bundle in bundles) - dead if joined is None else joined.signals,
        **windows,
        "length": settings.length if settings.trees else "any",
        **({"channels": list(settings.layout.channels)} if settings.layout.channels else {}),
        "normalize": settings.normalize,
        **({"warp": True} if settings.warp else {}),
        "layout": settings.layout.kind,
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
