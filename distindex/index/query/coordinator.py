"""One chunk's dealings with the workers: collect candidates under shared thresholds, and have them measured.

The invariant of every search: a series is passed over only if its lower bound is above its query's
threshold, and a threshold only ever falls to a distance within which enough answers are known to lie.

Each worker bounds and orders its own shards, so the work here follows the nodes and not the shards.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from distindex.engine.progress import Countdown
from distindex.index.protocol import messages
from distindex.index.protocol.hits import Hits
from distindex.index.protocol.messages import Errand, Searched
from distindex.index.query.advice import advise_on_warping
from distindex.index.query.chunks import Chunk
from distindex.search.candidates import NO_CANDIDATES, absorb, joined
from distindex.search.thresholds import Thresholds

#: Ray would copy a question with this many queries for each call that carries it, so it is shared instead.
_SHARED_FROM = 32
_EVERYTHING = Errand()


class Coordinator:
    def __init__(self, chunk: Chunk, thresholds: Thresholds):
        crew = chunk.snapshot.crew
        self.chunk = chunk
        self.thresholds = thresholds
        self.workers = len(crew.nodes)
        self._question = crew.share(chunk.question) if chunk.size >= _SHARED_FROM else chunk.question

    def ask(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        """Call a method of several workers side by side, each with the question and its own arguments."""
        return self.chunk.snapshot.ask(method, arguments.items(), self.chunk.cost, (self._question,))

    def exact(self) -> Iterator[np.ndarray]:
        """`collect` from all the shards. Several workers first compare what their best few hold."""
        if self.workers == 1:
            return self.collect({0: _EVERYTHING})
        # Sliding costs the same under any threshold, so there no worker waits for the others.
        pauses = self.chunk.snapshot.has_trees_for(self.chunk.question.queries.length)
        return self.collect(dict.fromkeys(range(self.workers), Errand(leading=pauses)))

    def collect(self, errands: dict[int, Errand]) -> Iterator[np.ndarray]:
        """The candidates that survive these errands: at the end, unless a flood of them has to go first."""
        chunk = self.chunk
        thresholds = self.thresholds
        # Threads that are all busy with chunks gain nothing by dividing one.
        threaded = chunk.alone or not chunk.snapshot.crew.in_process
        countdown = Countdown("searching", "visit", chunk.progress)
        held = NO_CANDIDATES
        try:
            while errands:
                arguments = {worker: (errand, thresholds, threaded) for worker, errand in errands.items()}
                answers: list[Searched] = self.ask("search", arguments)
                if len(answers) == 1 and answers[0].left is None and not len(held):
                    held = answers[0].candidates  # the last word, with nothing to compare it to
                    break
                held = self._absorbed(held, answers)
                if is_flood(held):
                    yield held
                    held = NO_CANDIDATES
                if errands := self._unfinished(errands, answers):
                    countdown.show(_visits_left(errands))
        finally:
            countdown.close()
        if len(held):
            yield held
        advise_on_warping(chunk)

    def _absorbed(self, held: np.ndarray, answers: list[Searched]) -> np.ndarray:
        """Tighten the thresholds by some answers, and give the candidates that still matter."""
        for answer in answers:
            np.minimum(self.thresholds.limit, answer.limit, out=self.thresholds.limit)
        candidates = joined([held, *(answer.candidates for answer in answers)])
        return candidates[: absorb(candidates, len(held), self.thresholds)]

    def _unfinished(self, errands: dict[int, Errand], answers: list[Searched]) -> dict[int, Errand]:
        return {
            worker: errand._replace(leading=False, left=answer.left.pairs)
            for (worker, errand), answer in zip(errands.items(), answers, strict=True)
            if answer.left is not None and (answer.left.lower <= self.thresholds.reaches()).any()
        }

    def refine(self, candidates: np.ndarray, limit: np.ndarray, most: int) -> Hits:
        """Measure candidates in one round, and give their `Hits.ordered`."""
        if self.workers == 1:
            arguments = {0: (candidates, most, limit)}
        else:
            owners = self.chunk.snapshot.owners[candidates["shard"]]
            workers = np.unique(owners).tolist()
            arguments = {worker: (candidates.compress(owners == worker), most, limit) for worker in workers}
        return Hits.merged(self.ask("refine", arguments), limit, most)


def _visits_left(errands: dict[int, Errand]) -> int:
    return sum(int(np.unpackbits(one.left).sum()) for one in errands.values() if one.left is not None)


def is_flood(candidates: np.ndarray) -> bool:
    """Whether so many are held that they must be measured before the search goes on."""
    return len(candidates) >= messages.FLOOD // 2
