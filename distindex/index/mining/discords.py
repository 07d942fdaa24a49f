"""The subjects that are farthest from their nearest neighbours, and stand apart.

Any neighbour bounds a subject's distance from above, and the discords that are known so far give a *floor*
that the others must reach. So a rough pass over each part leaves a few suspects. Those with the highest
bounds are settled first, which raises the floor for the rest.
"""

from collections.abc import Iterator

import numpy as np

from distindex.index.mining.job import Job, Wish
from distindex.index.mining.mine import Mine, neighbours
from distindex.index.mining.rows import NO_ROWS, by_distance, paired, together
from distindex.index.query.snapshot import Snapshot
from distindex.search.joining.picking import pick, sure_row

#: The parts whose suspects are settled together, at most.
_WIDEST_WAVE = 256
#: After the peaks, this many suspects are settled, and then ever more at a time.
FIRST_BATCH = 512
#: A batch that takes this share of the effort of all the suspects, as on noise, takes the others along.
_MOST_OF_IT = 0.25


def _reaching_floor(snapshot: Snapshot, job: Job, spans: np.ndarray, wish: Wish) -> np.ndarray:
    rows = neighbours(snapshot, job, spans, wish)
    return rows.compress(rows["distance"] >= wish.floor)


class _Hunt:
    def __init__(self, mine: Mine, k: int):
        self._mine = mine
        self._k = k
        self._floor = 0.0
        #: The farthest settled rows. Each discord hides so few that these hold all of them.
        self.rows = NO_ROWS
        self.alone = 0  # subjects that have no neighbour

    def steps(self) -> Iterator[None]:
        """Search, and yield for each part. Waves of parts grow, so that most meet a high floor."""
        mine = self._mine
        parts = mine.scattered()
        done = 0
        while done < len(parts):
            wave = parts[done : done + min(max(mine.engine.width, 3 * done), _WIDEST_WAVE)]
            wish = Wish(floor=self._floor, is_rough=True)
            suspects = []
            for rows in mine.run(_reaching_floor, ((spans, wish) for spans in wave)):
                suspects.append(rows)
                if len(suspects) == len(wave):
                    self._settle_all(together(suspects))
                yield
            done += len(wave)

    def _settle_all(self, suspects: np.ndarray) -> None:
        suspects = suspects.take(np.argsort(-suspects["distance"], kind="stable"))
        # The highest bounds lie side by side, but only rows that stand apart raise the floor.
        chosen = pick(suspects["key"][:, None], 2 * self._k, 2 * self._mine.job.exclusion)
        size = FIRST_BATCH
        effort = self._mine.sizes.effort
        while len(suspects):
            self._settle(suspects["spot"][chosen])
            suspects = np.delete(suspects, chosen)
            suspects = suspects.compress(suspects["distance"] >= self._floor)
            chosen = np.arange(min(size, len(suspects)))
            size *= 8
            if effort(suspects["spot"][chosen]) > _MOST_OF_IT * effort(suspects["spot"]):
                chosen = np.arange(len(suspects))

    def _settle(self, spots: np.ndarray) -> None:
        mine = self._mine
        shares = np.array_split(np.sort(spots), min(len(spots), mine.engine.width))
        parts = [part for share in shares for part in mine.sizes.parts(mine.sizes.spans_at(share))]
        for found in mine.run(_reaching_floor, ((spans, Wish(floor=self._floor)) for spans in parts)):
            found = found.compress(np.isin(found["spot"], spots))  # at a wide stride, a span may hold others
            self.alone += len(found) - len(paired(found))
            rows = together([self.rows, paired(found)])
            self.rows = by_distance(mine.snapshot, rows, self._k * mine.job.hidden, falling=True)
            last = sure_row(self.rows["key"][:, None], self._k, mine.job.exclusion)
            if last is None and len(self.rows) == self._k * mine.job.hidden:
                last = len(self.rows) - 1
            if last is not None:
                self._floor = max(self._floor, float(self.rows["distance"][last]))


def discords(mine: Mine, k: int) -> tuple[np.ndarray, int]:
    """Their rows, and the number of subjects that have no neighbour."""
    hunt = _Hunt(mine, k)
    for _ in mine.tracked(hunt.steps(), len(mine.parts), "finding discords"):
        pass
    rows = hunt.rows.take(pick(hunt.rows["key"][:, None], k, mine.job.exclusion))
    return rows, hunt.alone if mine.parts else mine.subjects
