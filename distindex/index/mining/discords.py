"""Discords: the subjects that are farthest from their nearest neighbours, and stand apart.

Any neighbour bounds a subject's distance from above, and the discords that are known so far give a *floor*
that the others must reach. So a rough pass over each part leaves a few suspects. Those with the highest
bounds are *settled* first, by finding their exact neighbours, which raises the floor for the rest.

Under a long exclusion, k rows may never stand far enough apart to give a floor. Then every subject's bound is
kept, and each has a floor of its own: the distance of the discord so far that excludes it.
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
from distindex.search.candidates import ranks
from distindex.search.matrix_profile.neighbours import NO_WINDOW, pick_apart, sufficient_row

#: The parts whose suspects are settled together, at most.
_WIDEST_WAVE = 256
#: After the peaks, this many suspects are settled, and then ever more at a time.
FIRST_BATCH = 512
#: A batch that takes this share of the effort of all the suspects, as on noise, takes the others along.
_MOST_OF_IT = 0.25
#: Every bound is kept if the subjects fill fewer exclusion zones than this for each discord, and are no more.
_ZONES_EACH = 8
_MOST_KEPT = 1 << 24
MAX_NTH = 1000


def _above_floor(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, options: NeighbourOptions
) -> np.ndarray:
    rows = neighbours(coordinator, job, spans, options)
    return rows.compress(rows["distance"] >= options.floor)


def _settled(plan: MiningPlan, ids: np.ndarray, options: NeighbourOptions) -> Iterator[np.ndarray]:
    """Yield the rows of some subjects. Those that reach their floor are exact."""
    shares = np.array_split(np.sort(ids), min(len(ids), plan.engine.width))
    parts = [part for share in shares for part in plan.sizes.parts(plan.sizes.spans_at(share))]
    for found in plan.run(neighbours, ((spans, options) for spans in parts)):
        yield found.compress(np.isin(found["window_id"], ids))  # at a wide stride, a span may hold others


class _DiscordSearch:
    def __init__(self, plan: MiningPlan, k: int, nth: int):
        self._nth = nth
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
            options = NeighbourOptions(floor=self._floor, is_rough=True, nth=self._nth)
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
        options = NeighbourOptions(floor=self._floor, nth=self._nth)
        for found in _settled(plan, ids, options):
            found = found.compress(found["distance"] >= options.floor)
            self.alone += len(found) - len(with_neighbour(found))
            rows = concat_pairs([self.rows, with_neighbour(found)])
            self.rows = by_distance(plan.coordinator, rows, self._k * plan.job.hidden, falling=True)
            last = sufficient_row(self.rows["key"][:, None], self._k, plan.job.exclusion)
            if last is None and len(self.rows) == self._k * plan.job.hidden:
                last = len(self.rows) - 1
            if last is not None:
                self._floor = max(self._floor, float(self.rows["distance"][last]))


class _CrowdedSearch(_DiscordSearch):
    """The search under a long exclusion, in which `rows` has the discords of the subjects settled so far.

    A subject below its floor would be passed over, so those are the answer once all others are settled.
    """

    def steps(self) -> Iterator[None]:
        plan = self._plan
        options = NeighbourOptions(is_rough=True, nth=self._nth)
        suspects = []
        for rows in plan.run(neighbours, ((spans, options) for spans in plan.parts)):
            suspects.append(rows)
            if len(suspects) == len(plan.parts):
                self._settle_all(concat_pairs(suspects))
            yield

    def _settle_all(self, suspects: np.ndarray) -> None:
        plan = self._plan
        exclusion = plan.job.exclusion
        suspects = suspects.take(np.argsort(suspects["window_id"]))
        is_settled = np.zeros(len(suspects), np.bool_)
        options = NeighbourOptions(nth=self._nth)
        each = 4
        while True:
            floors = options.floors(suspects["key"], exclusion)
            waiting = np.flatnonzero(~is_settled & (suspects["distance"] >= floors))
            if not len(waiting):
                break
            zones = suspects["key"][waiting] // exclusion
            order = np.lexsort((-suspects["distance"][waiting], zones))
            ids = suspects["window_id"][waiting]
            highest = ids[order[ranks(zones[order]) < each]]
            is_most = plan.sizes.effort(highest) > _MOST_OF_IT * plan.sizes.effort(ids)
            for found in _settled(plan, ids if is_most else highest, options):
                at = suspects["window_id"].searchsorted(found["window_id"])
                suspects[at] = found
                is_settled[at] = found["distance"] >= options.floors(found["key"], exclusion)
            rows = with_neighbour(suspects.compress(is_settled))
            rows = by_distance(plan.coordinator, rows, len(rows), falling=True)
            self.rows = rows.take(pick_apart(rows["key"][:, None], self._k, exclusion))
            last = float(self.rows["distance"][-1]) if len(self.rows) == self._k else 0.0
            options = options._replace(floor=last, discords=self.rows)
            each *= 16
        self.alone = int((suspects["other_window_id"] == NO_WINDOW).sum())


def discords(session: Session, options: MiningOptions, k: int, nth: int) -> Discords:
    k = whole_number("k", k, 1, MAX_K)
    nth = whole_number("nth", nth, 1, MAX_NTH)
    return Discords(
        [_discords(plan, k, nth) for plan in plans(session, options, nth)], is_list(options.length), k
    )


def _discords(plan: MiningPlan, k: int, nth: int) -> Mined:
    job = plan.job
    is_crowded = job.exclusion > job.length and plan.subjects < min(_ZONES_EACH * k * job.hidden, _MOST_KEPT)
    search = (_CrowdedSearch if is_crowded else _DiscordSearch)(plan, k, nth)
    for _ in plan.tracked(search.steps(), len(plan.parts), "finding discords"):
        pass
    rows = search.rows.take(pick_apart(search.rows["key"][:, None], k, job.exclusion))
    warn_of_lone_subjects(search.alone if plan.parts else plan.subjects, nth)
    if not len(rows):
        plan.explain_no_rows(nth)
    return Mined(plan, rows)
