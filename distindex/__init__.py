"""Exact similarity search over time series in Parquet, on one machine or on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distindex.errors import (
    AlreadyExistsError,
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
)

__version__ = "0.1.0"

# These load on first use, so that importing the package costs neither Numba nor Ray.
_SUBPACKAGES = ("patterns", "sources")
_HOMES: dict[str, str] = {}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
