"""Which shards a filter can skip, and which it takes whole."""

import pickle
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distindex.index.format.manifest import Manifest
from distindex.index.where.expression import Filter, checked_expression
from distindex.index.where.ranges import Ranges

_REMEMBERED_FILTERS = 64


class Scope(NamedTuple):
    """A filter, and for each shard whether any of its series may pass it, and whether all are known to."""

    where: Filter | None
    possible: np.ndarray
    certain: np.ndarray


class Scopes:
    """The scopes of one version. Those of recent filters are remembered."""

    def __init__(self, manifest: Manifest):
        self._manifest = manifest
        self._schema = manifest.settings.layout.schema
        self._everything = Scope(None, *np.ones((2, len(manifest.shards)), np.bool_))
        self._recent: dict[bytes, Scope] = {}

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges([bundle.statistics for bundle, _ in self._manifest.shards], self._schema)

    def of(self, where: Any) -> Scope:
        """Check a user's filter, and hold it against the shards' column ranges."""
        if where is None or (isinstance(where, list | tuple) and not where):
            return self._everything
        try:
            key = pickle.dumps(where)  # only as a name: it is never stored or loaded
        except (TypeError, AttributeError, pickle.PicklingError):
            where = checked_expression(where, self._schema)
            key = pickle.dumps(where)
        scope = self._recent.get(key)
        if scope is None:
            expression = checked_expression(where, self._schema)
            possible = self._ranges.may_pass(expression)
            scope = Scope(Filter(key, expression), possible, self._ranges.all_pass(expression))
            self._recent = dict([*self._recent.items(), (key, scope)][-_REMEMBERED_FILTERS:])
        return scope
