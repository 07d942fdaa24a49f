"""Alerts for a source that starts to fail, by a CUSUM chart (Page's test).

Scores cannot be watched directly: one bad source stretches the normalisation and lifts all the others,
and they drop again when it recovers. So each source's disagreement, one minus its cohesion, is taken
relative to the period's median, and a cumulative sum gathers its rises above its usual level.
"""

import numpy as np
import pyarrow as pa

from distindex.sources.history import CohesionRecords, disagreement
from distindex.sources.settings import RankSettings, check_number

#: Periods that a source must have been seen in before it can alert.
WARM_UP = 3
#: The usual level follows about this many periods.
MEMORY = 30
#: In standard deviations: a rise up to the first is no evidence, and no period adds more than the second.
SLACK, MAX_STEP = 1.0, 4.0
#: A change of under 1% in disagreement is never evidence, however steady the source was.
LEAST_DEVIATION = 0.01


class _Cusum:
    """For each source of a topic: a running mean and variance of its level, and the sum of its evidence."""

    def __init__(self, sources: int, threshold: float):
        self.threshold = threshold
        self.seen, self.mean, self.variance, self.evidence = np.zeros((4, sources))
        self.failing = np.zeros(sources, bool)

    def _deviation(self, who: np.ndarray) -> np.ndarray:
        """Return the standard deviation of the next level. A short past borrows from the other sources."""
        freedom = np.clip(self.seen[who] - 1, 0, MEMORY)
        known = self.variance[self.seen > 1]
        variance = (freedom * self.variance[who] + 5 * (known.mean() if len(known) else 0)) / (freedom + 5)
        return np.asarray(np.maximum(np.sqrt(variance * (1 + 1 / (freedom + 1))), LEAST_DEVIATION))

    def update(self, who: np.ndarray, level: np.ndarray) -> None:
        """Add one period's `level` of the sources `who`."""
        deviation, rise, watched = self._deviation(who), level - self.mean[who], self.seen[who] >= WARM_UP
        evidence = self.evidence[who] + watched * np.minimum(rise / deviation - SLACK, MAX_STEP)
        self.evidence[who] = evidence = np.clip(evidence, 0, self.threshold)
        self.failing[who] = failing = (evidence >= self.threshold) | (self.failing[who] & (evidence > 0))

        # A failure must not become the usual level, nor one odd period widen it much.
        rise = np.where(watched, np.clip(rise, -3 * deviation, 3 * deviation), rise)[~failing]
        who = who[~failing]
        self.seen[who] += 1
        count = np.minimum(self.seen[who], MEMORY)
        self.mean[who] += rise / count
        self.variance[who] += (rise**2 * (1 - 1 / count) - self.variance[who]) / np.maximum(count - 1, 1)


def find_alerts(records: CohesionRecords, settings: RankSettings, threshold: float) -> pa.Table:
    """Return the table of `Ranking.alerts`."""
    check_number("threshold", threshold, 0, 1e6, above=True)
    size = len(records.entries)
    since, before, previous = np.zeros(size, np.int64), np.zeros(size), np.zeros(size)
    active = np.full(size, -1)  # the record at which a source's standing alert was raised
    found = []
    topic = None
    for entries, period, scores in records.replay(records.cohesion, settings):
        if entries != topic:
            topic, cusum = entries, _Cusum(len(scores), threshold)
        rows = period.start + np.flatnonzero(~np.isnan(records.cohesion[period]))
        if not len(rows):
            continue
        entry = records.entry[rows]
        who = entry - entries.start
        calm = cusum.evidence[who] == 0
        since[entry[calm]], before[entry[calm]] = rows[calm], previous[entry[calm]]
        level = disagreement(records.cohesion[rows], settings.labels)
        cusum.update(who, level - np.median(level))
        raised = cusum.failing[who] & (active[entry] < 0)
        found.append((rows[raised], since[entry[raised]], before[entry[raised]], scores[who[raised]]))
        active[entry] = np.where(raised, rows, np.where(cusum.failing[who], active[entry], -1))
        previous[entry] = scores[who]
    none = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
    rows, starts, earlier, now = map(np.concatenate, zip(none, *found, strict=True))
    table = records.table.select([*records.by_topic, "source", "period"]).take(rows)
    more = {
        "since": records.table["period"].take(starts),
        "score_before": earlier,
        "score": now,
        "active": active[records.entry[rows]] == rows,
    }
    return pa.table([*table.columns, *more.values()], names=[*table.column_names, *more])
