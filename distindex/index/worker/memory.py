"""What a worker keeps between queries, within a budget."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from distindex.locks import Lock

T = TypeVar("T")

DEFAULT_BUDGET = 768 << 20
#: What was worked out for a filter is forgotten once this many others have been used since.
REMEMBERED_FILTERS = 32
#: Charged to every value, for its key and the Python objects round it.
_OVERHEAD = 1024


class _Entry(NamedTuple):
    value: Any
    size: int


class Memory:
    """Values that have ``nbytes``. The least recently used make room, and each is loaded by one thread."""

    def __init__(self, budget: int):
        self.budget = budget
        self.used = 0
        #: How many values have had to make room. Whoever holds on to some must let go when this changes.
        self.evictions = 0
        self._entries: OrderedDict[tuple[Hashable, bytes | None], _Entry] = OrderedDict()
        self._filters: OrderedDict[bytes, set[Hashable]] = OrderedDict()  # with the keys kept under each
        self._loading: dict[Hashable, Lock] = {}
        self._lock = Lock()

    def holds(self, key: Hashable, under: bytes | None = None) -> bool:
        return (key, under) in self._entries

    def held(self, key: Hashable) -> Any:
        """What is remembered under no filter, or None."""
        entry = self._entries.get((key, None))
        return None if entry is None else entry.value

    def remember(self, key: Hashable, load: Callable[[], T], under: bytes | None = None) -> T:
        """What `load` gives, or gave before. `under` is the key of a filter on which it depends."""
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
        self._entries[key, under] = _Entry(value, size)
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
