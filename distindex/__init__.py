"""Exact similarity search over time series in Parquet, on one machine or on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distindex.display import escape_logs
from distindex.errors import (
    AlreadyExistsError,
    AmbiguousIdError,
    BadFileError,
    CorruptError,
    DistindexError,
    EngineError,
    ExpiredError,
    InputError,
    LimitError,
    MissingExtraError,
    NotFoundError,
    OutOfMemoryError,
    SourceChangedError,
    StoreError,
    UnknownIdError,
)

if TYPE_CHECKING:
    from distindex.index.handle import Index
    from distindex.index.ingest.account import Preview
    from distindex.index.mining.anomalies import Anomalies
    from distindex.index.mining.results import Discords, Motifs, SelfJoin
    from distindex.index.mining.self_join import SelfJoined
    from distindex.index.opening import build, open, preview, vacuum
    from distindex.index.query.coordinator import Stats
    from distindex.index.query.distribution import Count, Histogram, Quantile
    from distindex.index.query.neighbors import Neighbors
    from distindex.index.reports import Appended, Compacted, Deleted, Erased, Refreshed, Repaired
    from distindex.index.routines.batch_knn import Batched, batch_knn
    from distindex.index.routines.watch import Alerts, watch
    from distindex.index.upkeep.history import History
    from distindex.index.upkeep.vacuum import Vacuumed
    from distindex.index.upkeep.verification import Verified
    from distindex.transforms.comparison import compare_transforms
    from distindex.warming import warm_up

__version__ = "0.2.0"

escape_logs()

__all__ = [
    "Alerts",
    "AlreadyExistsError",
    "AmbiguousIdError",
    "Anomalies",
    "Appended",
    "BadFileError",
    "Batched",
    "Compacted",
    "CorruptError",
    "Count",
    "Deleted",
    "Discords",
    "DistindexError",
    "EngineError",
    "Erased",
    "ExpiredError",
    "Histogram",
    "History",
    "Index",
    "InputError",
    "LimitError",
    "MissingExtraError",
    "Motifs",
    "Neighbors",
    "NotFoundError",
    "OutOfMemoryError",
    "Preview",
    "Quantile",
    "Refreshed",
    "Repaired",
    "SelfJoin",
    "SelfJoined",
    "SourceChangedError",
    "Stats",
    "StoreError",
    "UnknownIdError",
    "Vacuumed",
    "Verified",
    "batch_knn",
    "build",
    "compare_transforms",
    "open",
    "patterns",
    "preview",
    "sources",
    "vacuum",
    "warm_up",
    "watch",
]

# These load on first use, so that importing the package costs neither Numba nor Ray.
_SUBPACKAGES = ("patterns", "sources")
_HOMES = {
    "build": "index.opening",
    "open": "index.opening",
    "vacuum": "index.opening",
    "preview": "index.opening",
    "Preview": "index.ingest.account",
    "batch_knn": "index.routines.batch_knn",
    "Batched": "index.routines.batch_knn",
    "watch": "index.routines.watch",
    "Alerts": "index.routines.watch",
    "compare_transforms": "transforms.comparison",
    "warm_up": "warming",
    "Index": "index.handle",
    "Neighbors": "index.query.neighbors",
    "Anomalies": "index.mining.anomalies",
    "Discords": "index.mining.results",
    "Motifs": "index.mining.results",
    "SelfJoin": "index.mining.results",
    "SelfJoined": "index.mining.self_join",
    "Stats": "index.query.coordinator",
    "Count": "index.query.distribution",
    "Histogram": "index.query.distribution",
    "Quantile": "index.query.distribution",
    "Refreshed": "index.reports",
    "Repaired": "index.reports",
    "Appended": "index.reports",
    "Compacted": "index.reports",
    "Deleted": "index.reports",
    "Erased": "index.reports",
    "History": "index.upkeep.history",
    "Vacuumed": "index.upkeep.vacuum",
    "Verified": "index.upkeep.verification",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
