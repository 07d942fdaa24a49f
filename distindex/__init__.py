"""Exact similarity search over time series in Parquet, on one machine or on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distindex.errors import (
    AlreadyExistsError,
    AmbiguousIdError,
    CorruptError,
    DistindexError,
    EngineError,
    ExpiredError,
    InputError,
    LimitError,
    MissingExtraError,
    NotFoundError,
    SourceChangedError,
    StoreError,
    UnknownIdError,
)

if TYPE_CHECKING:
    from distindex import patterns, sources
    from distindex.index.batch import Batched, batch_knn
    from distindex.index.building import Refreshed
    from distindex.index.comparison import compare_transforms
    from distindex.index.distribution import Count, Histogram, Quantile
    from distindex.index.handle import Index
    from distindex.index.maintenance import History, Vacuumed
    from distindex.index.neighbors import Neighbors, Stats
    from distindex.index.opening import build, open
    from distindex.index.verification import Verified

__version__ = "0.1.0"

__all__ = [
    "AlreadyExistsError",
    "AmbiguousIdError",
    "Batched",
    "CorruptError",
    "Count",
    "DistindexError",
    "EngineError",
    "ExpiredError",
    "Histogram",
    "History",
    "Index",
    "InputError",
    "LimitError",
    "MissingExtraError",
    "Neighbors",
    "NotFoundError",
    "Quantile",
    "Refreshed",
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
    "sources",
]

# These load on first use, so that importing the package costs neither Numba nor Ray.
_SUBPACKAGES = ("patterns", "sources")
_HOMES = {
    "build": "opening",
    "open": "opening",
    "batch_knn": "batch",
    "Batched": "batch",
    "compare_transforms": "comparison",
    "Index": "handle",
    "Neighbors": "neighbors",
    "Stats": "neighbors",
    "Count": "distribution",
    "Histogram": "distribution",
    "Quantile": "distribution",
    "Refreshed": "building",
    "History": "maintenance",
    "Vacuumed": "maintenance",
    "Verified": "verification",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.index.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
