"""The options that would build an index again, worked out from what it stores."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.entries import Settings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.recipe import ANY, Recipe, with_window
from distindex.index.ingest.signals.across import can_join
from distindex.tables import Layout
from distindex.tables.inferring.channel_roles import is_set
from distindex.tables.names import listed

#: These do not touch how the source is read, and have the same names in `Settings`.
INDEXING_OPTIONS = frozenset({"normalize", "warp", "on_bad", "transform", "leaf_size", "shard_size"})


def _span(size: int | float | None, layout: Layout) -> str | float | None:
    """A span in the time column's stored units, as users give it."""
    kind = layout.time_type
    if size is None or kind is None:
        return None
    if not pa.types.is_temporal(kind):
        return float(size)  # an int would be a number of points
    unit = getattr(kind, "unit", "d" if pa.types.is_date32(kind) else "ms")
    return f"{size}{unit}"


def _time(layout: Layout) -> Any:
    if layout.clock is not None:
        return layout.time, layout.clock
    return layout.time or ("" if layout.runs_down else None)


def _window(settings: Settings) -> int | str | None:
    if not settings.windowed:
        return None
    if not settings.trees:
        return ANY
    # As a span, so that later readings are still held to the step. A number of the column's units cannot be.
    span = _span(settings.spacing and settings.spacing * settings.length, settings.layout)
    return span if isinstance(span, str) else settings.length


def _across(settings: Settings) -> str | list[str]:
    if settings.across is None:  # as release 0.1 built it, or there is nothing to run across
        return [] if can_join(settings.layout) else "auto"
    return settings.across if isinstance(settings.across, str) else list(settings.across)


def stored_recipe(manifest: Manifest) -> Recipe:
    settings = manifest.settings
    layout = settings.layout
    return Recipe(
        layout=layout.kind,
        values=list(layout.values) or None,
        id=list(layout.id) or None,
        time=_time(layout),
        columns=list(layout.kept),
        channels=list(layout.channels) or None,
        window=_window(settings),
        stride=settings.stride or 1,
        across=_across(settings),
        normalize=settings.normalize,
        warp=settings.warp,
        on_bad=settings.on_bad,
        duplicates=layout.duplicates,
        resample=layout.points or _span(layout.step, layout),
        fill=layout.fill,
        max_gap=_span(layout.max_gap, layout),
        shard_size=settings.shard_size,
        leaf_size=settings.leaf_size,
        transform=settings.transform,
        read_options=manifest.source.read_options,
    )


def changed_recipe(manifest: Manifest, changes: dict[str, Any]) -> Recipe:
    """The stored recipe with some options changed, and with those that they outdate inferred again."""
    stored = stored_recipe(manifest)
    if unknown := sorted(changes.keys() - vars(stored).keys()):
        raise InputError(f"rebuild has no option {unknown[0]!r}; it takes {listed(list(vars(stored)))}")
    outdated: dict[str, Any] = {}
    if "layout" in changes and changes["layout"] != stored.layout:
        outdated |= {"values": None, "id": None, "time": None, "columns": None, "channels": None}
    if "values" in changes:
        outdated |= {"layout": None, "channels": None}
    layout = manifest.settings.layout
    are_in_one_column = len(layout.values) < len(layout.channels)
    if "channels" in changes and (layout.channels or is_set(changes["channels"])) and not are_in_one_column:
        outdated |= {"values": None, "layout": None}
    if "window" in changes and (changes["window"] is None) != (stored.window is None):
        outdated |= {"stride": 1, "across": "auto", "shard_size": None}
    if "window" in changes and (changes["window"] == ANY) != (stored.window == ANY):
        outdated["shard_size"] = None
    return replace(stored, **outdated | changes)


def _with_indexing_options(settings: Settings, recipe: Recipe) -> Settings:
    """Settings that read the source as before, under a recipe's `INDEXING_OPTIONS`."""
    return replace(
        settings,
        normalize=bool(recipe.normalize),
        warp=bool(recipe.warp),
        on_bad=recipe.on_bad,
        transform=recipe.transform,
        leaf_size=int(recipe.leaf_size or settings.leaf_size),
        shard_size=int(recipe.shard_size or settings.shard_size),
    )


def with_stored_layout(settings: Settings, recipe: Recipe, changes: dict[str, Any]) -> Settings:
    """Settings for series as the index has read them already, whose windows can still change."""
    allowed = INDEXING_OPTIONS | (
        {"window", "stride"} if settings.windowed and recipe.window is not None else set()
    )
    if refused := sorted(changes.keys() - allowed):
        raise InputError(
            "this index was built from data in memory, which cannot be read again with another "
            f"{refused[0]}; build it again with mode 'overwrite'"
        )
    settings = replace(_with_indexing_options(settings, recipe), stride=settings.stride and recipe.stride)
    return with_window(settings, recipe) if "window" in changes else settings


def check_carried_over(base: Manifest, settings: Settings) -> None:
    """Refuse new settings under which appended series could not be kept, or deleted ones be recognised."""
    old, new = base.settings.layout, settings.layout
    is_stored_alike = old == new and (base.settings.across is None) == (settings.across is None)
    if not is_stored_alike and (base.own.files or any(map(base.is_own, base.bundles))):
        raise InputError(
            "this index has appended series, which cannot be read again with other columns or options of "
            "reading; to do without them, build it again with mode 'overwrite'"
        )
    has_same_ids = (old.id, old.schema[0]) == (new.id, new.schema[0])
    is_named_alike = old.runs_down == new.runs_down and (has_same_ids or not old.runs_down)
    if base.deletions and not is_named_alike:
        raise InputError(
            "series were deleted from this index, and would come back under another layout or id; to have "
            "them back, build it again with mode 'overwrite'"
        )


def differences(before: Manifest, after: Manifest) -> list[str]:
    """Each option in which two versions differ, in words."""
    old = vars(stored_recipe(before))
    new = vars(stored_recipe(after))
    return [f"{name} from {old[name]!r:.60} to {new[name]!r:.60}" for name in old if old[name] != new[name]]
