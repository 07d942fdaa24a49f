"""Discords: the subjects that are farthest from their nearest neighbours, and stand apart.

Any neighbour bounds a subject's distance from above, and the discords that are known so far give a *floor*
that the others must reach. So a rough pass over each part leaves a few suspects. Those with the highest
bounds are *settled* first, by finding their exact neighbours, which raises the floor for the rest.
"""

from collections.abc import Iterator

import numpy as np

from distindex.index.mining.neighbours import NeighbourOptions, neighbours
from distindex.index.mining.pairs import (
    NO_PAIRS,
    by_distance,
    concat_pairs,
    with_neighbour,
)
from distindex.index.mining.plan import (
    MiningJob,
    MiningOptions,
    MiningPlan,
    is_list,
    plans,
    warn_of_lone_subjects,
)
from distindex.index.mining.results import Discords, Mined
from distindex.index.query.coordinator import Coordinator
from distindex.index.session import Session
from distindex.limits import MAX_K, whole_number
from distindex.search.matrix_profile.neighbours import pick_apart, sufficient_row

#: The parts whose suspects are settled together, at most.
_WIDEST_WAVE = 256
#: After the peaks, this many suspects are settled, and then ever more at a time.
FIRST_BATCH = 512
#: A batch that takes this share of the effort of all the suspects, as on noise, takes the others along.
_MOST_OF_IT = 0.25
#: Under a long exclusion, a round takes one discord for each so many exclusion zones that the subjects fill.
_ZONES_EACH = 4
MAX_NTH = 1000


def _above_floor(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, options: NeighbourOptions
) -> np.ndarray:
    rows = neighbours(coordinator, job, spans, options)
    return rows.compress(rows["distance"] >= options.floor)


class _DiscordSearch:
    def __init__(self, plan: MiningPlan, k: int, options: NeighbourOptions):
        self._options = options
        self._plan = plan
        self._k = k
        self._floor = 0.0
        #: The farthest settled rows. Each discord hides so few that these hold all of them.
        self.rows = NO_PAIRS
        self.alone = 0  # subjects that have too few neighbours

    def steps(self) -> Iterator[None]:
        """Search, and yield after each part. Waves of parts grow, so that most meet a high floor."""
        plan = self._plan
        parts = plan.scattered()
        done = 0
        while done < len(parts):
            wave = parts[done : done + min(max(plan.engine.width, 3 * done), _WIDEST_WAVE)]
            options = self._options._replace(floor=self._floor, is_rough=True)
            suspects = []
            for rows in plan.run(_above_floor, ((spans, options) for spans in wave)):
                suspects.append(rows)
                if len(suspects) == len(wave):
                    self._settle_all(concat_pairs(suspects))
                yield
            done += len(wave)

    def _settle_all(self, suspects: np.ndarray) -> None:
        # Those with no bound come last, since most have no neighbour and so cannot raise the floor.
        suspects = suspects.take(np.lexsort((-suspects["distance"], np.isinf(suspects["distance"]))))
        # The highest bounds lie side by side, but only rows that stand apart raise the floor.
        chosen = pick_apart(suspects["key"][:, None], 2 * self._k, 2 * self._plan.job.exclusion)
        size = FIRST_BATCH
        effort = self._plan.sizes.effort
        while len(suspects):
            self._settle(suspects["window_id"][chosen])
            suspects = np.delete(suspects, chosen)
            suspects = suspects.compress(suspects["distance"] >= self._floor)
            chosen = np.arange(min(size, len(suspects)))
            size *= 8
            if effort(suspects["window_id"][chosen]) > _MOST_OF_IT * effort(suspects["window_id"]):
                chosen = np.arange(len(suspects))

    def _settle(self, ids: np.ndarray) -> None:
        plan = self._plan
        shares = np.array_split(np.sort(ids), min(len(ids), plan.engine.width))
        parts = [part for share in shares for part in plan.sizes.parts(plan.sizes.spans_at(share))]
        options = self._options._replace(floor=self._floor)
        for found in plan.run(_above_floor, ((spans, options) for spans in parts)):
            found = found.compress(np.isin(found["window_id"], ids))  # at a wide stride, spans hold others
            self.alone += len(found) - len(with_neighbour(found))
            rows = concat_pairs([self.rows, with_neighbour(found)])
            self.rows = by_distance(plan.coordinator, rows, self._k * plan.job.hidden, falling=True)
            last = sufficient_row(self.rows["key"][:, None], self._k, plan.job.exclusion)
            if last is None and len(self.rows) == self._k * plan.job.hidden:
                last = len(self.rows) - 1
            if last is not None:
                self._floor = max(self._floor, float(self.rows["distance"][last]))


def discords(session: Session, options: MiningOptions, k: int, nth: int) -> Discords:
    k = whole_number("k", k, 1, MAX_K)
    nth = whole_number("nth", nth, 1, MAX_NTH)
    return Discords(
        [_discords(plan, k, nth) for plan in plans(session, options, nth)], is_list(options.length), k
    )


def _discords(plan: MiningPlan, k: int, nth: int) -> Mined:
    """There is a floor only once enough rows stand far apart, so a long exclusion takes several rounds."""
    job = plan.job
    is_long = job.exclusion > job.length
    rows = NO_PAIRS
    while len(rows) < k:
        wanted = min(k - len(rows), max(1, plan.subjects // (_ZONES_EACH * job.hidden)) if is_long else k)
        search = _DiscordSearch(plan, wanted, NeighbourOptions(nth=nth, taken=rows["key"].copy()))
        for _ in plan.tracked(search.steps(), len(plan.parts), "finding discords"):
            pass
        if not len(rows):
            warn_of_lone_subjects(search.alone if plan.parts else plan.subjects, nth)
        picked = pick_apart(search.rows["key"][:, None], wanted, job.exclusion)
        rows = concat_pairs([rows, search.rows.take(picked)])
        if len(picked) < wanted:
            break
    if not len(rows):
        plan.explain_no_rows(nth)
    return Mined(plan, rows)
