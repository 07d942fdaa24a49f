"""`Index.anomalies` on whole series, which have no other windows of their own.

A series' score is the distance to its fifth nearest among all the others, over the usual such distance.
"""

from typing import Any

import numpy as np

from distindex.errors import InputError
from distindex.index.mining.anomaly_results import Findings
from distindex.index.mining.anomaly_scores import NTH, USUAL, ratios
from distindex.index.mining.anomaly_signals import (
    REMARK,
    Question,
    event_type,
)
from distindex.index.mining.neighbours import NeighbourOptions, neighbours
from distindex.index.mining.pairs import concat_pairs
from distindex.index.mining.parts import passing_spans
from distindex.index.mining.plan import MiningOptions, MiningPlan
from distindex.index.query.stretches import window_ids
from distindex.index.session import Session
from distindex.search.measure import Euclidean

#: The usual distance among whole series is taken from about this many.
SAMPLE = 2048


def among_series(session: Session, question: Question, where: Any) -> Findings:
    """Score the series that pass a filter. Each channel is scored by itself, as in signals."""
    if question.is_causal:
        raise InputError(
            f"against={question.against!r} needs signals, but this index has whole series, which have no "
            "past; leave it out, or build with window"
        )
    count = session.snapshot.manifest.count
    if count <= NTH:
        raise InputError(
            f"each whole series is compared with {NTH} others, but this index has only {count}; to look for "
            "anomalies inside a series, build with window"
        )
    found = [_series_scores(session, question, where, channel) for channel in question.channels]
    pairs, scores = (np.column_stack(column) for column in zip(*found, strict=True))
    scores *= question.gains
    leading = pairs[np.arange(len(pairs)), scores.argmax(axis=1)]
    events = np.zeros(len(pairs), event_type(len(found)))
    events["start"], events["other_start"] = leading["window_id"], leading["other_window_id"]
    events["length"], events["distance"] = question.lengths[0], leading["distance"]
    events["score"], events["by_channel"] = scores.max(axis=1), scores
    runs = events["start"][:, None] + np.arange(2)
    best = question.best(events[events["score"] > 0])
    return Findings(runs, events["score"].copy(), best, np.empty(0, REMARK))


def _series_scores(
    session: Session, question: Question, where: Any, channel: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's PAIR with its `NTH` neighbour in one channel, and its score, by window id."""
    has_others = session.snapshot.settings.layout.point_values > 1
    measure = Euclidean(question.normalize, channels=(channel,) if has_others else None)

    def compared(plan: MiningPlan, parts: list[np.ndarray]) -> np.ndarray:
        done = plan.run(neighbours, ((spans, NeighbourOptions(NTH)) for spans in parts))
        rows = concat_pairs(
            [one[NTH - 1 :: NTH].copy() for one in plan.tracked(done, len(parts), "finding anomalies")]
        )
        return rows[np.argsort(rows["window_id"])]

    plan = MiningPlan(session, MiningOptions(lambda *_: measure, where), NTH)
    pairs = compared(plan, plan.parts)
    if not len(pairs):
        return pairs, np.empty(0)
    coordinator = plan.coordinator
    step = -(-coordinator.manifest.count // SAMPLE)
    sample = passing_spans(coordinator, coordinator.snapshot.scope(None), plan.job.length, step)
    sample["stop"], sample["count"], sample["points"] = sample["first"] + 1, 1, plan.job.length
    if plan.job.where is None:
        references = pairs[np.isin(pairs["window_id"], window_ids(sample["shard"], sample["first"]))]
    else:
        whole = MiningPlan(session, MiningOptions(lambda *_: measure), NTH)
        references = compared(whole, whole.sizes.parts(sample))
    # Copies, such as those of idle sensors, say nothing of how far apart series usually are.
    apart = references["distance"][references["distance"] > 0]
    if not len(apart):
        return pairs, np.sign(pairs["distance"])
    return pairs, ratios(pairs["distance"], float(np.quantile(apart, USUAL, method="lower")))
