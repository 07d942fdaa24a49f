"""What a user should hear before a build or a refresh of windows."""

import logging
from contextlib import suppress
from typing import Any

from distindex.errors import InputError
from distindex.index.format.entries import Settings
from distindex.index.format.manifest import Manifest
from distindex.index.ingest.signals.across import Period, can_join, cutting_time
from distindex.index.ingest.staging.row_groups import row_groups
from distindex.tables import Dataset, Layout

log = logging.getLogger(__name__)

#: A build is worth a warning if its trees take this many bytes, and this many times its signals.
SURPRISING_BYTES = 500e6
_SURPRISING_RATIO = 2
#: A window keeps up to this many coefficients, a byte each, and takes this many bytes beside them.
_COEFFICIENTS = 64
_BESIDE = 33
_STRIDES = (2, 4, 8, 16)


def _spelled(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def warn_of_size(windows: float, settings: Settings) -> None:
    """Warn if about this many windows will take far more room than their signals do."""
    if settings.stride is None or not settings.trees:
        return
    layout = settings.layout
    signals = windows * settings.stride * 8 * (layout.point_values + (layout.time_type is not None))
    trees = windows * (min(max(settings.length * layout.point_values, 16), _COEFFICIENTS) + _BESIDE)
    if trees < max(SURPRISING_BYTES, _SURPRISING_RATIO * signals):
        return
    factor = next((factor for factor in _STRIDES if trees / factor <= signals), _STRIDES[-1])
    log.warning(
        "this will index about %s windows in about %s; stride=%d would take about %s, and window='any', "
        "which scans the signals for each query, %s",
        f"{windows:,.0f}",
        _spelled(trees + signals),
        factor * settings.stride,
        _spelled(trees / factor + signals),
        _spelled(signals),
    )


def _periods(dataset: Dataset, layout: Layout) -> list[Period] | None:
    """Each partition's times, if the footers have them."""
    times: dict[str, list[Any]] = {}
    for piece in dataset.pieces():
        groups = row_groups(piece, layout.time) if layout.clock is None else None
        if groups is None or not all(group.ends for group in groups):
            return None
        ends = [end for group in groups for end in group.ends or ()]
        times.setdefault(piece.file.partition, []).extend(ends)
    return [Period(min(some), max(some), partition) for partition, some in times.items()]


def tell_of_missing_windows(dataset: Dataset, manifest: Manifest) -> bool:
    """Say that an index from release 0.1 lacks the windows that cross partitions, if it does; return whether.

    Once a refresh has added a bundle, which is in format 2, that has been said.
    """
    layout = manifest.settings.layout
    is_as_released = manifest.settings.across is None and all(one.format == 1 for one in manifest.bundles)
    partitions = {file.partition for file in dataset.files if file.rows}
    if not (manifest.bundles and is_as_released and can_join(layout) and len(partitions) > 1):
        return False
    periods = None
    with suppress(InputError):  # a file that cannot be read is the refresh's own affair
        periods = _periods(dataset, layout)
    columns = dataset.partition_columns if periods is None else cutting_time(periods, dataset, layout)
    if all(name in layout.id for name in columns):
        return False
    log.warning(
        "this index was built by release 0.1, and goes on without the windows that run across "
        "partitions; to get them, call rebuild(across='auto'), or build again with mode 'overwrite'"
    )
    return True
