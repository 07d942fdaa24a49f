"""Convert between the options that users give to `build` and the settings that an index stores.

`resolve_settings` infers whatever the options leave open from the data. A rebuild goes the other way:
`rebuild_options` recovers options from the stored settings, and applies the user's changes to them.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.index.format.manifest import Manifest
from distindex.limits import MAX_LENGTH, MAX_SHARD_SIZE, normalization, one_of, true_or_false, whole_number
from distindex.search.bases import TRANSFORMS
from distindex.search.distances import Normalization
from distindex.tables import Dataset, Layout, infer_layout, read_series
from distindex.tables.inference.joining import may_join_files
from distindex.tables.inference.roles import declares_channels, wants_channels
from distindex.tables.names import align, listed
from distindex.tables.series.long import points_in, source_step
from distindex.tables.series.steps import step_text

LEAF_SIZE = 1024
#: By default a shard holds at most this many values (256 MB as float32), and this many series or windows.
SHARD_VALUES = 1 << 26
SHARD_SERIES = 1 << 20
#: The same limit for a long table, where a reading takes several times the memory of its value.
SHARD_READINGS = 1 << 24
#: The same limit for a shard that has no tree.
SHARD_POINTS = 1 << 22
#: The window of an index that stores only its signals.
ANY = "any"
#: The options that do not affect how the source is read. They have the same names in the settings.
INDEXING_OPTIONS = frozenset({"normalize", "warp", "on_bad", "transform", "leaf_size", "shard_size"})
_MOST_POINTS = {"window": MAX_LENGTH, "stride": MAX_SHARD_SIZE}


@dataclass(frozen=True)
class BuildOptions:
    """The options of `distindex.build`. Those that can be checked without the data are checked here."""

    layout: str | None
    values: Any
    id: Any
    time: Any
    columns: Any
    channels: Any
    window: Any
    tree: bool
    stride: Any
    across: Any
    normalize: Normalization
    warp: bool
    on_bad: str
    duplicates: str | Mapping[str, str]
    resample: Any
    fill: str | float | None
    max_gap: Any
    aggregate: str | None
    timezone: Any
    join_files: bool | None
    shard_size: int | None
    leaf_size: int | None
    transform: str
    read_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        normalization(self.normalize)
        one_of("on_bad", self.on_bad, ("error", "skip"))
        one_of("transform", self.transform, ("auto", *TRANSFORMS))
        if not isinstance(self.warp, bool | np.bool_):
            raise InputError(
                f"warp must be True or False, not {self.warp!r:.40}; each search chooses its radius"
            )
        if self.leaf_size is not None:
            whole_number("leaf_size", self.leaf_size, 1, MAX_SHARD_SIZE)
        if self.shard_size is not None:
            whole_number("shard_size", self.shard_size, 1, MAX_SHARD_SIZE)
        if self.window is not None:
            _points("window", self.window)
        _points("stride", self.stride)
        if self.window is None and self.stride != 1:
            raise InputError("stride applies only to windows; give window as well")
        if not true_or_false("tree", self.tree) and self.window is None:
            raise InputError("tree=False applies only to windows; give window as well")


def resolve_settings(options: BuildOptions, dataset: Dataset) -> IndexSettings:
    """Infer the layout and the other settings under which `options` index a dataset."""
    names_no_columns = options.channels is None and options.values is None
    layout = infer_layout(
        dataset,
        layout=options.layout,
        values=options.values,
        id=options.id,
        time=options.time,
        columns=options.columns,
        channels=True if names_no_columns and declares_channels(dataset) else options.channels,
        windowed=options.window is not None,
        duplicates=options.duplicates,
        resample=options.resample,
        fill=options.fill,
        max_gap=options.max_gap,
        aggregate=options.aggregate,
        timezone=options.timezone,
        join_files=options.join_files,
    )
    if options.window is None:
        length = whole_number("the series' length", layout.length, 1, MAX_LENGTH)
        stride = spacing = None
    else:
        window = 1 if _is_any(options.window) else options.window
        length, spacing = _resolve_points("window", window, dataset, layout)
        stride, _ = _resolve_points("stride", options.stride, dataset, layout)
    if layout.channels:
        what = f"the size of {layout.point_values} channels of {length:,} points"
        whole_number(what, layout.point_values * length, 1, MAX_LENGTH)
    trees = bool(options.tree) and not _is_any(options.window)
    return IndexSettings(
        layout=layout,
        length=length if trees else 1,
        stride=stride,
        normalize=normalization(options.normalize),
        on_bad=options.on_bad,
        transform=options.transform,
        leaf_size=int(options.leaf_size or LEAF_SIZE),
        shard_size=int(options.shard_size or _default_shard_size(layout, length, stride, trees)),
        row_points=_row_points(dataset, layout),
        across=_resolve_across(options.across, dataset, layout),
        trees=trees,
        spacing=spacing,
        warp=bool(options.warp),
        window=None if trees or _is_any(options.window) else length,
    )


def without_kept(settings: IndexSettings, names: Collection[str]) -> IndexSettings:
    """Return the settings with these kept columns ignored."""
    layout = settings.layout
    kept = tuple(name for name in layout.kept if name not in names)
    schema = pa.schema(field for field in layout.schema if field.name not in names)
    return replace(settings, layout=replace(layout, kept=kept, schema=schema))


def _points(option: str, given: Any) -> int | None:
    """Return a window or stride that is a number of points, perhaps in text; None for a span or `ANY`."""
    if isinstance(given, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", given):
        given = int(given)
    if isinstance(given, str | timedelta | np.timedelta64):
        return None
    return whole_number(option, given, 1, _MOST_POINTS[option])


def _is_any(window: Any) -> bool:
    return isinstance(window, str) and window.strip().lower() == ANY


def _resolve_points(
    option: str, given: Any, dataset: Dataset, layout: Layout
) -> tuple[int, int | float | None]:
    """Return a window or stride in points and, if that assumes evenly spaced times, their step."""
    if (points := _points(option, given)) is not None:
        return points, None
    if not can_cross_partitions(layout):
        other = f" or {ANY!r}" if option == "window" else ""
        raise InputError(
            f"{option} must be a number of points{other}, not {given!r:.40}: a span of time needs a table "
            "with a time column, which is not resampled to a length"
        )
    if not pa.types.is_temporal(layout.time_type) and not re.fullmatch(r"[\d.e+-]+", str(given).strip()):
        raise InputError(
            f"{option}={given!r:.40} is a span of time, but {layout.time!r} holds plain numbers; give a "
            "number of points, or convert the times to timestamps"
        )
    step = layout.step or source_step(dataset, layout)
    points = points_in(given, step, layout, option)
    return whole_number(
        f"{option}={given!r} in points", points, 1, _MOST_POINTS[option]
    ), None if layout.step else step


def _default_shard_size(layout: Layout, length: int, stride: int | None, trees: bool) -> int:
    if not trees:
        return max(1, SHARD_POINTS // layout.point_values // (stride or 1))
    points = (SHARD_READINGS if layout.runs_down else SHARD_VALUES) // layout.point_values
    return max(1, min(SHARD_SERIES, points // (stride or length)))


def _row_points(dataset: Dataset, layout: Layout) -> int:
    """Return the points in one row of the source. For signals of any length, estimate that from the first."""
    if not layout.windowed or layout.runs_down:
        return layout.length or 1
    first = next(file for file in dataset.files if file.rows)
    return max(1, len(read_series([dataset.piece(first.path, 0, 1)], layout, on_bad="skip").values))


def can_cross_partitions(layout: Layout) -> bool:
    """Return whether signals are ordered by time, and no point depends on the whole of its signal."""
    timed = layout.runs_down and layout.time_type is not None
    return layout.windowed and timed and layout.points is None and not layout.padded


def _resolve_across(given: Any, dataset: Dataset, layout: Layout) -> tuple[str, ...] | str | None:
    """Check the option `across`, and return "auto", the columns, or None if it does not apply."""
    if isinstance(given, str) and given == "auto":
        return "auto" if can_cross_partitions(layout) else None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"across must be 'auto' or a list of partition columns, not {given!r:.60}")
    if not can_cross_partitions(layout):
        if len(names):
            raise InputError(
                "across applies only to the windows of a table with a time column, which is not resampled "
                "to a length"
            )
        return None
    columns = dataset.partition_columns
    found = tuple(dict.fromkeys(align([name], columns)[0] for name in names))
    if unknown := [name for name in found if name not in columns]:
        have = f"those are {listed(list(columns))}" if columns else "the source has none"
        raise InputError(f"across names {unknown[0]!r}, which is not a partition column; {have}")
    return found


def stored_options(manifest: Manifest) -> BuildOptions:
    """Return the options that would build this version again."""
    settings = manifest.settings
    layout = settings.layout
    return BuildOptions(
        layout=layout.kind,
        values=list(layout.values) or None,
        id=list(layout.id) or None,
        time=_time_option(layout),
        columns=list(layout.kept),
        channels=list(layout.channels) or None,
        window=_window_option(settings),
        tree=settings.window is None,
        stride=settings.stride or 1,
        across=_across_option(settings),
        normalize=settings.normalize,
        warp=settings.warp,
        on_bad=settings.on_bad,
        duplicates={layout.duplicates: layout.revision} if layout.revision else layout.duplicates,
        resample=layout.points or _span_option(layout.step, layout),
        fill=layout.fill,
        max_gap=_span_option(layout.max_gap, layout),
        aggregate=None if layout.step is None else layout.aggregate,
        timezone=layout.timezone,
        join_files=layout.joins_files if may_join_files(layout) and manifest.source.location else None,
        shard_size=settings.shard_size,
        leaf_size=settings.leaf_size,
        transform=settings.transform,
        read_options=manifest.source.read_options,
    )


def _span_option(ticks: int | float | None, layout: Layout) -> str | float | None:
    if ticks is None or layout.time_type is None:
        return None
    return (
        step_text(round(ticks), layout.time_type) if pa.types.is_temporal(layout.time_type) else float(ticks)
    )


def _time_option(layout: Layout) -> Any:
    if len(layout.time_columns) > 1:
        return tuple(layout.time_columns)
    return layout.time or ("" if layout.runs_down else None)


def _window_option(settings: IndexSettings) -> int | str | None:
    if not settings.windowed:
        return None
    if (length := settings.default_length) is None:
        return ANY
    # Prefer a span, so that later readings must keep the step. Only a time type has spans in text.
    span = _span_option(settings.spacing and settings.spacing * length, settings.layout)
    return span if isinstance(span, str) else length


def _across_option(settings: IndexSettings) -> str | list[str]:
    if settings.across is None:  # built by release 0.1, or the option does not apply
        return [] if can_cross_partitions(settings.layout) else "auto"
    return settings.across if isinstance(settings.across, str) else list(settings.across)


def option_changes(before: Manifest, after: Manifest, given: BuildOptions | None = None) -> list[str]:
    """Describe each option in which two versions differ, as "stride from 1 to 4".

    What the options `given` leave to be guessed does not count, as a later release may guess better.
    """
    old = vars(stored_options(before))
    new = vars(stored_options(after))
    if given is not None:
        guessed = [name for name in ("time", "timezone", "join_files") if getattr(given, name) is None]
        guessed += ["values", "channels"] if given.channels is True and given.values is None else []
        guessed += (
            ["columns"]
            if given.columns is None and after.settings.layout.runs_down and given.values is None
            else []
        )
        old = old | {name: new[name] for name in guessed}
    return [f"{name} from {old[name]!r:.60} to {new[name]!r:.60}" for name in old if old[name] != new[name]]


def rebuild_options(manifest: Manifest, changes: dict[str, Any]) -> BuildOptions:
    """Return the stored options with `changes`, and with those that depend on a changed one reset."""
    stored = stored_options(manifest)
    if unknown := sorted(changes.keys() - vars(stored).keys()):
        raise InputError(f"rebuild has no option {unknown[0]!r}; it takes {listed(list(vars(stored)))}")
    reset: dict[str, Any] = {}
    if "layout" in changes and changes["layout"] != stored.layout:
        reset |= {"values": None, "id": None, "time": None, "columns": None, "channels": None}
    if "values" in changes:
        reset |= {"layout": None, "channels": None}
    layout = manifest.settings.layout
    are_in_one_column = len(layout.values) < len(layout.channels)
    if (
        "channels" in changes
        and (layout.channels or wants_channels(changes["channels"]))
        and not are_in_one_column
    ):
        reset |= {"values": None, "layout": None}
    if "window" in changes and (changes["window"] is None) != (stored.window is None):
        reset |= {"stride": 1, "across": "auto", "shard_size": None, "tree": True}
    has_trees = changes.get("window", stored.window) != ANY and changes.get("tree", stored.tree)
    if has_trees != manifest.settings.trees:
        reset["shard_size"] = None
    if "resample" in changes:
        reset["aggregate"] = (
            None if stored.aggregate == "mean" or not changes["resample"] else stored.aggregate
        )
    if changes.keys() & {"layout", "id", "time"} or changes.get("window", ANY) is None:
        reset["join_files"] = None
    return replace(stored, **reset | changes)


def with_stored_layout(
    settings: IndexSettings, options: BuildOptions, changes: dict[str, Any]
) -> IndexSettings:
    """Apply changes that keep the layout: those of `INDEXING_OPTIONS`, and those of the windows."""
    allowed = INDEXING_OPTIONS | (
        {"window", "tree", "stride"} if settings.windowed and options.window is not None else set()
    )
    if refused := sorted(changes.keys() - allowed):
        raise InputError(
            "this index was built from data in memory, which cannot be read again with another "
            f"{refused[0]}; build it again with mode 'overwrite'"
        )
    settings = replace(
        settings,
        stride=settings.stride and _points_without_source("stride", options.stride, settings),
        normalize=normalization(options.normalize),
        warp=bool(options.warp),
        on_bad=options.on_bad,
        transform=options.transform,
        leaf_size=int(options.leaf_size or settings.leaf_size),
        shard_size=int(options.shard_size or settings.shard_size),
    )
    if not changes.keys() & {"window", "tree"}:
        return settings
    window = None if _is_any(options.window) else _points_without_source("window", options.window, settings)
    trees = bool(options.tree) and window is not None
    length = window if trees and window else 1
    size = options.shard_size or _default_shard_size(settings.layout, length, settings.stride, trees)
    return replace(
        settings,
        length=length,
        trees=trees,
        window=None if trees else window,
        spacing=None if "window" in changes else settings.spacing,
        shard_size=int(size),
    )


def _points_without_source(option: str, given: Any, settings: IndexSettings) -> int:
    if (points := _points(option, given)) is not None:
        return points
    if (step := settings.layout.step or settings.spacing) is None:
        raise InputError(f"without a source, {option} must be a number of points, not a span")
    return whole_number(option, points_in(given, step, settings.layout, option), 1, _MOST_POINTS[option])


def check_changes_survive(base: Manifest, settings: IndexSettings) -> None:
    """Refuse new settings under which appended series would be lost, or deleted ones would come back."""
    old, new = base.settings.layout, settings.layout
    is_stored_alike = old == new and (base.settings.across is None) == (settings.across is None)
    if not is_stored_alike and (base.own.files or any(map(base.is_own, base.bundles))):
        raise InputError(
            "this index has appended series, which cannot be read again with other columns or options of "
            "reading; to do without them, build it again with mode 'overwrite'"
        )
    old_ids, new_ids = ((one.id, one.schema[0], one.signal, one.by_stem) for one in (old, new))
    has_same_ids = old_ids == new_ids
    is_named_alike = old.runs_down == new.runs_down and (has_same_ids or not old.runs_down)
    if base.deletions and not is_named_alike:
        raise InputError(
            "series were deleted from this index, and would come back under another layout or id; to have "
            "them back, build it again with mode 'overwrite'"
        )
