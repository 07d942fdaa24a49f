"""What a worker keeps between calls, within the limits that the user set.

Stored objects never change and are named by their bundle, so all of it stays valid from version to version.
"""

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

from distindex.errors import InputError
from distindex.index.format.entries import IndexSettings
from distindex.limits import byte_size
from distindex.locks import Lock
from distindex.store.cache import PageCache
from distindex.store.objects import Store
from distindex.store.records import RecordReader
from distindex.times.spans import as_timedelta

T = TypeVar("T")

DEFAULT_BUDGET = 768 << 20
DEFAULT_IDLE_SECONDS = 600.0
#: What was computed for a filter is dropped once this many others have been used since.
REMEMBERED_FILTERS = 32
#: Bytes charged to every value, for its key and the Python objects round it.
_OVERHEAD = 1024


@dataclass(frozen=True)
class CacheLimits:
    """How much a worker may keep on disk and in memory, where None is the default, and for how long."""

    cache_dir: str | None = None
    cache_size: int | None = None
    memory: int | None = None
    idle_seconds: float = DEFAULT_IDLE_SECONDS

    @classmethod
    def of(
        cls,
        cache_dir: str | os.PathLike[str] | None,
        cache_size: int | str | None,
        memory: int | str | None,
        idle_timeout: str | timedelta | None = None,
    ) -> "CacheLimits":
        """Check the options as users give them."""
        return cls(
            cache_dir=None if cache_dir is None else os.path.abspath(os.path.expanduser(cache_dir)),
            cache_size=None if cache_size is None else byte_size("cache_size", cache_size),
            memory=None if memory is None else byte_size("memory", memory),
            idle_seconds=DEFAULT_IDLE_SECONDS if idle_timeout is None else _idle_seconds(idle_timeout),
        )


def _idle_seconds(value: Any) -> float:
    if isinstance(value, str) and value == "never":
        return math.inf
    refusal = (
        f"idle_timeout must be a span of at least a second, such as '10min', or 'never', not {value!r:.40}"
    )
    if (seconds := as_timedelta(value, refusal).total_seconds()) < 1:
        raise InputError(refusal)
    return seconds


class _Sized(NamedTuple):
    value: Any
    size: int


class Memory:
    """An LRU cache of values that have ``nbytes``. Of several threads that miss one key, only one loads it.

    A value may depend on a filter. All those of a filter are dropped together once it is no longer recent.
    """

    def __init__(self, budget: int):
        self.budget = budget
        self.used = 0
        #: Counts evictions. Whoever keeps references to cached values must drop them when this changes.
        self.evictions = 0
        self._entries: OrderedDict[tuple[Hashable, bytes | None], _Sized] = OrderedDict()
        self._filters: OrderedDict[bytes, set[Hashable]] = OrderedDict()  # with the keys kept under each
        self._loading: dict[Hashable, Lock] = {}
        self._lock = Lock()

    def holds(self, key: Hashable, under: bytes | None = None) -> bool:
        return (key, under) in self._entries

    def held(self, key: Hashable) -> Any:
        """Return a cached value that depends on no filter, or None."""
        try:
            self._entries.move_to_end(name := (key, None))
            return self._entries[name].value
        except KeyError:
            return None

    def remember(self, key: Hashable, load: Callable[[], T], under: bytes | None = None) -> T:
        """Return the cached value, or `load` it. `under` is the key of a filter on which it depends."""
        name = (key, under)
        with self._lock:
            if entry := self._entries.get(name):
                self._entries.move_to_end(name)
                if under is not None:
                    self._filters.move_to_end(under)
                return entry.value
            loading = self._loading.setdefault(name, Lock())
        with loading:
            if entry := self._entries.get(name):
                return entry.value
            try:
                value = load()
                with self._lock:
                    self._keep(key, under, value)
            finally:
                self._loading.pop(name, None)
        return value

    def _keep(self, key: Hashable, under: bytes | None, value: Any) -> None:
        if (key, under) in self._entries:
            return
        size = value.nbytes + _OVERHEAD
        self._entries[key, under] = _Sized(value, size)
        self.used += size
        if under is not None:
            self._filters.setdefault(under, set()).add(key)
            self._filters.move_to_end(under)
        if len(self._filters) > REMEMBERED_FILTERS:
            oldest = next(iter(self._filters))
            for its_key in list(self._filters[oldest]):
                self._forget(its_key, oldest)
        while self.used > self.budget and len(self._entries) > 1:
            self._forget(*next(iter(self._entries)))
            self.evictions += 1

    def _forget(self, key: Hashable, under: bytes | None) -> None:
        self.used -= self._entries.pop((key, under)).size
        if under is not None:
            self._filters[under].remove(key)
            if not self._filters[under]:
                del self._filters[under]


class ShardCache:
    """One worker's caches: `pages` of stored objects, `memory` for decoded values, and open raw series."""

    def __init__(self, store: Store, settings: IndexSettings, limits: CacheLimits):
        self.store = store
        self.settings = settings
        self.series_shape = (*settings.layout.point_shape, settings.length)
        if limits.memory is None:
            self.pages = PageCache(store, limits.cache_dir, limits.cache_size)
            self.memory = Memory(DEFAULT_BUDGET)
        else:
            # Remote codes for which the disk has no room are kept in memory too.
            for_codes = 0 if store.is_local else limits.memory // 2
            self.pages = PageCache(store, limits.cache_dir, limits.cache_size, private_bytes=for_codes)
            self.memory = Memory(limits.memory - for_codes)
        self.gatherer = RecordReader(store)
        #: What scanners keep between calls besides, each under a key of its own.
        self.scanner_state: dict[Hashable, Any] = {}
