"""Which shards a filter can skip, and which it takes whole."""

import pickle
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from distindex.index.format.manifest import Manifest
from distindex.index.where.checking import checked_filter, is_no_filter
from distindex.index.where.columns import Columns, stored_schema
from distindex.index.where.filter import WINDOW_COLUMNS, Filter
from distindex.index.where.statistics import Statistics, Verdict
from distindex.index.where.steps import Serialized, is_expression, serialized
from distindex.locks import cached_property

_REMEMBERED_FILTERS = 64
#: A longer filter is checked anew each time, so that what is remembered stays small.
_REMEMBERED_BYTES = 1 << 20


class Scope:
    """A filter, and for each shard whether any of its series may pass it, and whether all are known to."""

    def __init__(self, where: Filter | None, verdict: Callable[[], Verdict]):
        self.where = where
        self._verdict = cache(verdict)  # a coordinator seldom needs it

    @property
    def possible(self) -> np.ndarray:
        return self._verdict().possible

    @property
    def certain(self) -> np.ndarray:
        return self._verdict().certain


class Scopes:
    """The scopes of one version. Those of recent filters are remembered."""

    def __init__(self, manifest: Manifest):
        self._manifest = manifest
        every_shard = np.ones(len(manifest.shards), np.bool_)
        self._everything = Scope(None, partial(Verdict, every_shard, every_shard))
        self._recent: dict[Hashable, Scope] = {}

    @cached_property
    def stated(self) -> list[dict[str, list[Any]]]:
        """Each shard's least and greatest values, by stored column."""
        return [_stated(*pair) for pair in self._manifest.shards.ranges()]

    @cached_property
    def _statistics(self) -> Statistics:
        return Statistics(self.stated, stored_schema(self._manifest.settings.layout))

    @cached_property
    def _columns(self) -> Columns:
        source = self._manifest.source

        def partitions() -> Iterator[str]:
            return (file.partition for file in source.files)

        return Columns(self._manifest.settings.layout, partitions, self._statistics)

    def of(self, where: Any) -> Scope:
        """Check a filter, unless it is a `Filter` already, and hold it against the shards' statistics."""
        if where is None or is_no_filter(where):
            return self._everything
        if is_expression(where):
            where = serialized(where)
        name = _name(where)
        scope = self._recent.get(name)
        if scope is None:
            checked = where if isinstance(where, Filter) else checked_filter(where, self._columns)
            scope = Scope(checked, partial(self._statistics.verdict, checked))
            if name is not None:  # the dictionary is replaced, not changed, because threads share it
                self._recent = dict([*self._recent.items(), (name, scope)][-_REMEMBERED_FILTERS:])
        return scope


def _stated(statistics: dict[str, list[Any]], starts: dict[str, list[Any]]) -> dict[str, list[Any]]:
    of_windows = {stored: starts[name] for name, stored in WINDOW_COLUMNS.items() if name in starts}
    return statistics | of_windows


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
