"""The options of a build as users give them, and the settings that they come to on a source."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from distindex.errors import InputError
from distindex.index.format.entries import Settings
from distindex.index.ingest.signals.across import can_join, checked_across
from distindex.limits import MAX_LENGTH, MAX_SHARD_SIZE, one_of, whole_number
from distindex.search.codes.bases import TRANSFORMS
from distindex.tables import Dataset, Layout, infer_layout, read_series
from distindex.tables.inferring.channel_roles import declares_channels
from distindex.tables.series.spacing import points_in, usual_step

LEAF_SIZE = 1024
#: By default a shard holds at most this many values (256 MB as float32), and this many series or windows.
SHARD_VALUES = 1 << 26
SHARD_SERIES = 1 << 20
#: A reading of a long table takes several times the memory of its value.
SHARD_READINGS = 1 << 24
#: The values in a shard that has no tree.
SHARD_POINTS = 1 << 22
#: The window of an index that stores only its signals.
ANY = "any"


@dataclass(frozen=True)
class Recipe:
    """The fields are the options of `distindex.build`. Those that need no data are checked at once."""

    layout: str | None
    values: Any
    id: Any
    time: Any
    columns: Any
    channels: Any
    window: Any
    stride: int
    across: Any
    normalize: bool
    warp: bool
    on_bad: str
    duplicates: str
    resample: Any
    fill: str | float | None
    max_gap: Any
    shard_size: int | None
    leaf_size: int | None
    transform: str
    read_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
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
            _in_points(self.window)
        whole_number("stride", self.stride, 1, MAX_SHARD_SIZE)
        if self.window is None and self.stride != 1:
            raise InputError("stride applies only to windows; give window as well")


def _in_points(window: Any) -> int | None:
    """A window that is a number of points, perhaps as text. None if it is a span or `ANY`."""
    if isinstance(window, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", window):
        window = int(window)
    if isinstance(window, str | timedelta | np.timedelta64):
        return None
    return whole_number("window", window, 1, MAX_LENGTH)


def _is_any(window: Any) -> bool:
    return isinstance(window, str) and window.strip().lower() == ANY


def _window(window: Any, dataset: Dataset, layout: Layout) -> tuple[int, int | float | None]:
    """Its points, and the step that the source's times must keep if that rests on one."""
    if _is_any(window):
        return 1, None
    if (points := _in_points(window)) is not None:
        return points, None
    if not can_join(layout):
        raise InputError(
            f"window must be a number of points or {ANY!r}, not {window!r:.40}: a span of time needs a table "
            "with a time column, which is not resampled to a length"
        )
    step = layout.step or usual_step(dataset, layout)
    points = whole_number(f"window={window!r} in points", points_in(window, step, layout), 1, MAX_LENGTH)
    return points, None if layout.step else step


def _default_shard_size(layout: Layout, length: int, stride: int | None, trees: bool) -> int:
    if not trees:
        return max(1, SHARD_POINTS // layout.point_values // (stride or 1))
    points = (SHARD_READINGS if layout.runs_down else SHARD_VALUES) // layout.point_values
    return max(1, min(SHARD_SERIES, points // (stride or length)))


def with_window(settings: Settings, recipe: Recipe) -> Settings:
    """Settings of windows under the recipe's window, where there is no source to find a span's points in."""
    trees = not _is_any(recipe.window)
    length = _in_points(recipe.window) if trees else 1
    if length is None:
        raise InputError(f"without a source, window must be a number of points or {ANY!r}, not a span")
    size = recipe.shard_size or _default_shard_size(settings.layout, length, settings.stride, trees)
    return replace(settings, length=length, trees=trees, spacing=None, shard_size=int(size))


def _row_points(dataset: Dataset, layout: Layout) -> int:
    """How many points a row of the source holds; for signals of any lengths, a guess from the first."""
    if not layout.windowed or layout.runs_down:
        return layout.length or 1
    first = next(file for file in dataset.files if file.rows)
    return max(1, len(read_series([dataset.piece(first.path, 0, 1)], layout, on_bad="skip").values))


def settle(recipe: Recipe, dataset: Dataset) -> Settings:
    """Work out how to index a dataset."""
    is_open = recipe.channels is None and recipe.values is None
    layout = infer_layout(
        dataset,
        layout=recipe.layout,
        values=recipe.values,
        id=recipe.id,
        time=recipe.time,
        columns=recipe.columns,
        channels=True if is_open and declares_channels(dataset) else recipe.channels,
        windowed=recipe.window is not None,
        duplicates=recipe.duplicates,
        resample=recipe.resample,
        fill=recipe.fill,
        max_gap=recipe.max_gap,
    )
    if recipe.window is None:
        length = whole_number("the series' length", layout.length, 1, MAX_LENGTH)
        stride = None
        spacing = None
    else:
        length, spacing = _window(recipe.window, dataset, layout)
        stride = int(recipe.stride)
    if layout.channels:
        what = f"the size of {layout.point_values} channels of {length:,} points"
        whole_number(what, layout.point_values * length, 1, MAX_LENGTH)
    trees = not _is_any(recipe.window)
    return Settings(
        layout=layout,
        length=length,
        stride=stride,
        normalize=bool(recipe.normalize),
        on_bad=recipe.on_bad,
        transform=recipe.transform,
        leaf_size=int(recipe.leaf_size or LEAF_SIZE),
        shard_size=int(recipe.shard_size or _default_shard_size(layout, length, stride, trees)),
        row_points=_row_points(dataset, layout),
        across=checked_across(recipe.across, dataset, layout),
        trees=trees,
        spacing=spacing,
        warp=bool(recipe.warp),
    )
