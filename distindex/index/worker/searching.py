"""One errand on a worker's shards: best first, on the node's cores, under one set of thresholds."""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from distindex.engine.local import side_by_side, waiting_together
from distindex.index.format.place import Place
from distindex.index.protocol import messages
from distindex.index.protocol.messages import Errand, Left, Question, Reply, Searched, Visit, shard_set
from distindex.index.worker.served import Served
from distindex.index.worker.shards import Shards
from distindex.search.candidates import absorb, compact, joined
from distindex.search.thresholds import Thresholds
from distindex.store.mirrors import Traffic

#: The leading shards, which a worker searches before the first exchange of thresholds, are one in this many.
_LEADING = 16
#: After this long a worker reports, so that thresholds are exchanged and a search can be given up.
REPORT_SECONDS = 3.0
#: With this many queries for each, threads divide the queries and not the shards.
WORTH_A_THREAD = 8
#: How many remote shards a few queries open at once, since each takes several rounds of requests.
_OPENED_AT_ONCE = 8

#: A column of the worker's shards, and the queries to search it for.
_Turn = tuple[int, np.ndarray]


def _best(lower: np.ndarray, count: int) -> np.ndarray:
    """A mask of each query's `count` shards with the least bounds."""
    chosen = np.zeros(lower.shape, np.bool_)
    np.put_along_axis(chosen, np.argsort(lower, axis=1, kind="stable")[:, :count], True, axis=1)
    return chosen


class Search:
    """`lower` has a bound for each query and shard that is still to be searched, and elsewhere NaN."""

    def __init__(self, served: Served, question: Question, errand: Errand, thresholds: Thresholds):
        self._served = served
        self._question = question
        self._spans = errand.spans
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._held = 0
        self._is_given_up = False
        #: Set by whoever knows that nothing in `lower` is within reach any more.
        self.is_done = False
        self.traffic = Traffic()
        self.found: list[np.ndarray] = []
        self.searched: list[int] = []
        # A search of a few leaves may not meet the series that a guarantee rests on, and must still answer.
        wanted = thresholds.heap_size if errand.spans is None and errand.left is None else 0
        bounds = served.share.bounds(question, wanted)
        limit = np.minimum(thresholds.limit, bounds.guaranteed)
        self.thresholds = Thresholds(thresholds.best.copy(), limit, thresholds.shrink)
        self.lower = bounds.lower
        if errand.left is not None:
            left = np.unpackbits(errand.left, count=self.lower.size).reshape(self.lower.shape)
            self.lower[left == 0] = np.nan
        elif errand.spans is not None:
            named = np.zeros(self.lower.shape, np.bool_)
            named[errand.spans["query"], served.numbers.searchsorted(errand.spans["shard"])] = True
            self.lower[~named] = np.nan
        #: Like `lower`, if something tells better which shards to take first.
        self.guesses: np.ndarray | None = None
        self._later = None
        if errand.leading:
            leading = _best(self.lower, max(1, len(served.numbers) // _LEADING))
            self._later = np.where(leading, np.nan, self.lower)
            self.lower[~leading] = np.nan

    def _needed(self) -> np.ndarray:
        return np.asarray(self.lower <= self.thresholds.reaches()[:, None])

    def _turns(self, chosen: np.ndarray) -> deque[_Turn]:
        """For a mask like `lower`: each query's best shard, which gives it a threshold, and then the rest."""
        turns: deque[_Turn] = deque()
        nearness = self.lower if self.guesses is None else self.lower + self.guesses
        best = _best(nearness, 1) if len(chosen) > 1 and self.thresholds.heap_size else chosen
        for some in (chosen & best, chosen & ~best):
            columns = np.flatnonzero(some.any(axis=0))
            promise = np.nansum(nearness[:, columns], axis=0)
            turns += [
                (at, some[:, at].nonzero()[0]) for at in columns[np.argsort(promise, kind="stable")].tolist()
            ]
        return turns

    def visit_all(self, shards: Shards, threads: int, is_far: Callable[[Place], bool]) -> None:
        """Visit whatever is still needed, until that is done, a flood has come, or it is time to report.

        `is_far` tells a shard that has yet to come from a remote store.
        """
        needed = self._needed()
        if not needed.any():
            return
        run = side_by_side
        if len(needed) < WORTH_A_THREAD * threads:
            turns = self._turns(needed)
            far = sum(is_far(self._place(column)) for column, _ in islice(turns, _OPENED_AT_ONCE))
            if far > threads:
                run = waiting_together
                threads = far
            queues = [turns] * min(threads, len(turns))
        else:
            thread_of = np.arange(len(needed))[:, None] * threads // len(needed)
            queues = [self._turns(needed & (thread_of == thread)) for thread in range(threads)]
        try:
            run([partial(self._take, shards, queue) for queue in queues])
        finally:
            self._is_given_up = True  # the other threads, if this one was interrupted or failed

    def _must_stop(self) -> bool:
        is_late = bool(self.searched) and time.monotonic() - self._started > REPORT_SECONDS
        return self._is_given_up or self._held >= messages.FLOOD or is_late

    def _take(self, shards: Shards, turns: deque[_Turn]) -> None:
        traffic = Traffic()
        while not self._must_stop():
            with self._lock:
                if not turns:
                    break
                column, queries = turns.popleft()
                # The limit is shared, so that a long visit gains by what the others find meanwhile.
                thresholds = self.thresholds._replace(best=self.thresholds.best.copy())
            queries = queries[self.lower[queries, column] <= thresholds.reaches()[queries]]
            if not len(queries):
                continue
            visit = self._visit(column, queries)
            candidates = shards.candidates(self._question, visit, thresholds, traffic)
            with self._lock:
                if candidates is None:
                    turns.extendleft((column, half) for half in np.array_split(queries, 2))
                    continue
                candidates["shard"] = visit.place.number
                self.found.append(candidates[: absorb(candidates, 0, self.thresholds)])
                self.searched.append(visit.place.number)
                self.lower[queries, column] = np.nan
                self._held += len(self.found[-1])
        with self._lock:
            self.traffic.add(traffic)

    def _place(self, column: int) -> Place:
        return self._served.place(int(self._served.numbers[column]))

    def _visit(self, column: int, queries: np.ndarray) -> Visit:
        place = self._place(column)
        if self._spans is None:
            return Visit(place, queries)
        own = self._spans.compress(
            (self._spans["shard"] == place.number) & np.isin(self._spans["query"], queries)
        )
        return Visit(
            place, queries, np.column_stack([queries.searchsorted(own["query"]), own["start"], own["stop"]])
        )

    def _left(self) -> Left | None:
        if self._later is not None:
            self.lower = np.fmin(self.lower, self._later)
        elif self.is_done:
            return None
        needed = self._needed()
        return Left(np.packbits(needed), np.fmin.reduce(self.lower, axis=1)) if needed.any() else None

    def reply(self) -> Reply:
        if len(self.found) == 1:  # which was cut by the thresholds that it gave
            (candidates,) = self.found
        else:
            candidates = joined(self.found)
            candidates = candidates[: compact(candidates, self.thresholds)]
        searched = Searched(candidates, self.thresholds.limit, self._left())
        return Reply(searched, self.traffic, shard_set(self.searched))
