"""Which shards a filter can skip, and which it takes whole."""

import pickle
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.manifest import Bundle, Manifest
from distindex.index.where.checking import checked_filter, is_no_filter
from distindex.index.where.columns import Columns, stored_schema
from distindex.index.where.filter import WINDOW_COLUMNS, Filter
from distindex.index.where.statistics import Statistics
from distindex.index.where.steps import Serialized, is_expression, serialized

_REMEMBERED_FILTERS = 64
#: A longer filter is checked anew each time, so that what is remembered stays small.
_REMEMBERED_BYTES = 1 << 20


class Scope(NamedTuple):
    """A filter, and for each shard whether any of its series may pass it, and whether all are known to."""

    where: Filter | None
    possible: np.ndarray
    certain: np.ndarray


class Scopes:
    """The scopes of one version. Those of recent filters are remembered."""

    def __init__(self, manifest: Manifest):
        self._manifest = manifest
        every_shard = np.ones(len(manifest.shards), np.bool_)
        self._everything = Scope(None, every_shard, every_shard)
        self._recent: dict[Hashable, Scope] = {}

    @cached_property
    def _statistics(self) -> Statistics:
        stated = [_stated(bundle, part) for bundle, part in self._manifest.shards]
        return Statistics(stated, stored_schema(self._manifest.settings.layout))

    @cached_property
    def _columns(self) -> Columns:
        source = self._manifest.source

        def partitions() -> Iterator[str]:
            return (file.partition for file in source.files)

        return Columns(self._manifest.settings.layout, partitions, self._statistics)

    def of(self, where: Any) -> Scope:
        """Check a filter, unless it is a `Filter` already, and hold it against the shards' statistics."""
        if is_no_filter(where):
            return self._everything
        if is_expression(where):
            where = serialized(where)
        name = _name(where)
        scope = self._recent.get(name)
        if scope is None:
            checked = where if isinstance(where, Filter) else checked_filter(where, self._columns)
            scope = Scope(checked, *self._statistics.verdict(checked))
            if name is not None:  # the dictionary is replaced, not changed, because threads share it
                self._recent = dict([*self._recent.items(), (name, scope)][-_REMEMBERED_FILTERS:])
        return scope


def _stated(bundle: Bundle, part: int) -> dict[str, list[Any]]:
    starts = bundle.shards[part].starts
    of_windows = {stored: starts[name] for name, stored in WINDOW_COLUMNS.items() if name in starts}
    return bundle.statistics | of_windows


def _name(where: Any) -> Hashable:
    """What a filter is remembered under in this process, or None. Pickles are never loaded."""
    if isinstance(where, Filter):
        return Filter, where.digest
    name: str | bytes
    if isinstance(where, str | Serialized):
        name = where
    else:
        try:
            name = pickle.dumps(where)
        except (TypeError, AttributeError, RecursionError, NotImplementedError, pickle.PicklingError):
            return None
    return name if len(name) <= _REMEMBERED_BYTES else None
