"""One visit to a shard of whole series under time warping, by the codes of their points."""

import numpy as np

from distindex.index.format.npy import HEADER
from distindex.index.format.place import Place
from distindex.index.format.series import POINTS, point_type
from distindex.index.protocol import messages
from distindex.index.protocol.messages import Question, Visit
from distindex.index.worker.masks import Allowed
from distindex.index.worker.opened import Opened
from distindex.index.worker.records import Records
from distindex.index.worker.shards import READ_VALUES
from distindex.search.candidates import joined, make_candidates
from distindex.search.codes.layout import lane_masks
from distindex.search.thresholds import Thresholds
from distindex.search.warping.funnel import Goal
from distindex.search.warping.outlines import make_outline
from distindex.search.warping.points import Points, encode_points
from distindex.search.warping.series import best_guess, sift
from distindex.stopping import checkpoint
from distindex.store.mirrors import Traffic

#: Queries share a visit only while their bands have fewer cells than this, which take a second at the worst.
_CELLS_IN_A_VISIT = 1 << 33


def is_too_long(question: Question, queries: int, series: int) -> bool:
    """Whether a visit should be divided, so that the worker can report, and be stopped, between its parts."""
    band = min(2 * question.metric.radius + 1, question.queries.length)
    return queries > 1 and queries * series * question.queries.values.shape[1] * band > _CELLS_IN_A_VISIT


def _points(opened: Opened, records: Records, place: Place, traffic: Traffic) -> Points:
    """The stored codes, or else the same made from the raw series."""
    settings = opened.settings
    if POINTS in place.objects:
        return Points.of(
            opened.cache.whole(place.whole(POINTS), traffic)[HEADER:].view(point_type(settings)),
            settings.length,
        )

    def load() -> np.ndarray:
        coded = np.empty(place.size, point_type(settings))
        step = max(1, READ_VALUES // settings.width)
        for start in range(0, place.size, step):
            checkpoint()
            positions = np.arange(start, min(start + step, place.size))
            raw = records.read({0: place}, np.zeros_like(positions), positions, traffic)
            encode_points(raw, settings.normalize, coded[start : start + step])
        traffic.coded += place.size
        return coded

    return Points.of(opened.memory.remember(("points", place.bundle), load), settings.length)


def guesses(opened: Opened, question: Question, places: list[Place]) -> np.ndarray | None:
    """``[query, shard]``: how near each looks, which its bound seldom tells; None until all are loaded."""
    outlines = [opened.memory.held(("outline", place.bundle)) for place in places]
    if any(outline is None for outline in outlines):
        return None
    targets = [question.queries.target(row, question.metric.radius) for row in range(len(question.queries))]
    return np.array([[best_guess(outline, target) for outline in outlines] for target in targets])


def _in_spans(visit: Visit, number: int) -> np.ndarray:
    """Masks of the positions that one of the visit's queries is confined to."""
    assert visit.spans is not None
    chosen = np.zeros(visit.place.size, np.bool_)
    for _, start, stop in visit.spans[visit.spans[:, 0] == number].tolist():
        chosen[start:stop] = True
    return lane_masks(chosen)


def scan_points(
    opened: Opened,
    records: Records,
    question: Question,
    visit: Visit,
    allowed: Allowed,
    thresholds: Thresholds,
    traffic: Traffic,
) -> np.ndarray | None:
    """Candidates whose addresses are positions in the tree; None if the queries are too many together."""
    place = visit.place
    queries = question.queries
    if is_too_long(question, len(visit.queries), place.size):
        return None
    if not allowed.masks.any():
        return joined([])
    points = _points(opened, records, place, traffic)
    outline = opened.memory.remember(("outline", place.bundle), lambda: make_outline(points))
    found: list[np.ndarray] = []
    held = 0
    for number, query in enumerate(visit.queries.tolist()):
        if held > messages.FLOOD:
            return None
        masks = allowed.masks if visit.spans is None else allowed.masks & _in_spans(visit, number)
        goal = Goal.of(thresholds, query)
        for part in sift(queries.target(query, question.metric.radius), goal, points, outline, masks):
            found.append(make_candidates(query, *part))
            held += len(found[-1])
    return joined(found)
