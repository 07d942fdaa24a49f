"""Decide what makes one signal where no column says so: which files are joined, and across which partitions.

Files are joined if they are pieces of one table, cut by time or by a writer. They stay apart if they hold
the same times, as the files of several sensors do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from distindex.arrays import strings
from distindex.errors import InputError
from distindex.tables import remarks
from distindex.tables.dataset import Dataset
from distindex.tables.files import SourceFile
from distindex.tables.inference.ordering import looks_like_times
from distindex.tables.names import has_date, is_id_name, is_order_name, is_writers_name, listed, path_stem
from distindex.tables.partitions import partition_texts
from distindex.tables.series.layout import Layout
from distindex.tables.series.readings import time_values
from distindex.tables.series.times import read_times

_PROBED_FILES = 8
#: The rows that are read at each end of a file.
_PROBED_ROWS = 1 << 15
_APART = "each file is read as a signal of its own"


def with_joined_files(dataset: Dataset, layout: Layout, join_files: bool | None) -> Layout:
    """Apply the option `join_files` to a layout, or decide it from the files' names and times."""
    if not may_join_files(layout) or dataset.location is None:
        if join_files:
            raise InputError("join_files is for the windows of files that have a time column and no id")
        return layout
    if join_files is False:
        return layout
    files = [file for file in dataset.files if file.rows]
    stems = {path_stem(file.path) for file in files}
    by_stem = dataset.snapshot is None and 1 < len(stems) < len(files)
    if not (join_files or _are_pieces(dataset, layout, files, by_stem)):
        return layout
    if by_stem:
        return replace(layout, by_stem=True)
    if len(files) == 1 and dataset.snapshot is None:  # It keeps the name that a lone file has.
        return replace(layout, signal=files[0].path)
    stem = stems.pop() if len(stems) == 1 and dataset.snapshot is None else ""
    return replace(layout, signal=stem or ("signal" if layout.channels else layout.values[0]))


def may_join_files(layout: Layout) -> bool:
    """Return whether a layout reads timed signals that no column names."""
    return layout.kind == "long" and layout.windowed and layout.time is not None and not layout.id


def _are_pieces(dataset: Dataset, layout: Layout, files: list[SourceFile], by_stem: bool) -> bool:
    """Return whether files should be joined, judging by the largest set that would make one signal."""
    groups = defaultdict(list)
    for file in files:
        groups[file.partition, path_stem(file.path) if by_stem else ""].append(file)
    group = max(groups.values(), key=len)[:_PROBED_FILES]
    paths = [file.path for file in group]
    is_written = dataset.snapshot is not None or all(map(is_writers_name, paths))
    is_dated = all(map(has_date, paths)) and len(set(map(path_stem, paths))) == 1
    runs_across = any(names_a_time(dataset, name) for name in dataset.partition_columns)
    if len(group) == 1:  # More files may come.
        is_folder = not str(dataset.location).endswith(paths[0])
        is_piece = (is_written or is_dated) and not path_stem(paths[0])
        return is_folder and not dataset.partition_columns and (dataset.snapshot is not None or is_piece)
    times = sorted(filter(len, (_times_at_ends(dataset, layout, file) for file in group)), key=np.min)
    if len(times) < 2:
        return is_written or is_dated
    pooled = np.concatenate(times)
    repeated = 1 - len(np.unique(pooled)) / len(pooled)
    pauses = [later[0] - earlier[-1] for earlier, later in pairwise(times)]
    if runs_across and min(pauses) >= 0:  # The option `across` joins these.
        return False
    shown = listed(paths, 3)
    if repeated > 1 / 4:
        say = remarks.warn if is_dated or dataset.snapshot is not None else remarks.inform
        say("%s, as %s have the same times", _APART, shown)
        return False
    if min(pauses) < 0 and not (repeated or is_written):
        say = remarks.warn if is_dated else remarks.inform
        say("%s, as the times of %s overlap; if they are one, set join_files=True", _APART, shown)
        return False
    if repeated and layout.duplicates == "error":
        remarks.warn(
            '%s, as %s share some times; if they are one, set join_files=True and duplicates="last"',
            _APART,
            shown,
        )
        return False
    is_continuous = np.median(pauses) <= np.median([some[-1] - some[0] for some in times])
    names_things = any(is_id_name(PurePosixPath(path).stem.rstrip("0123456789-_ ")) for path in paths)
    if is_written or is_dated or (is_continuous and not names_things):
        say = remarks.inform if is_written or is_dated else remarks.warn
        say("files such as %s are joined into one signal; to keep them apart, set join_files=False", shown)
        return True
    remarks.warn(
        "%s, though the times of %s do not overlap; to join them, set join_files=True", _APART, shown
    )
    return False


def _times_at_ends(dataset: Dataset, layout: Layout, file: SourceFile) -> np.ndarray:
    """Return the distinct times of a file's first and last rows."""
    ends = {(0, min(file.rows, _PROBED_ROWS)), (max(0, file.rows - _PROBED_ROWS), file.rows)}
    batches = (
        batch for rows in ends for batch in dataset.piece(file.path, *rows).batches(layout.time_columns)
    )
    found = (time_values(read_times(batch, layout, file.path)) for batch in batches)
    return np.unique(np.concatenate([times[~missing] for times, missing in found]))


def names_a_time(dataset: Dataset, name: str) -> bool:
    """Return whether a partition column is a time, such as ``day``, by its name or by its values."""
    if is_order_name(name, loosely=True) or name.lower() in ("dt", "yr", "y", "m", "d", "h", "quarter"):
        return True
    return pa.types.is_temporal(dataset.schema.field(name).type) or looks_like_times(
        name, strings(sorted(_folder_values(dataset, name)))
    )


def _folder_values(dataset: Dataset, name: str) -> set[str]:
    return partition_texts((file.partition for file in dataset.files), dataset.schema.names).get(name, set())


def warn_of_things(dataset: Dataset, across: Collection[str]) -> None:
    """Warn of the partition columns that signals run across by default, though they name no time."""
    times = [name for name in across if names_a_time(dataset, name)]
    if things := [name for name in across if name not in times and len(_folder_values(dataset, name)) > 1]:
        remarks.warn(
            "signals run on across %s, whose partitions follow each other in time; if they are different "
            "things, set across=%r, and if not, across=%r",
            listed(things),
            times,
            list(across),
        )
