"""One visit to one shard's tree and codes."""

import numpy as np

from distindex.index.protocol import messages
from distindex.index.protocol.messages import Question, Visit
from distindex.index.worker.masks import Allowed
from distindex.index.worker.opened import Opened
from distindex.search.codes.layout import Codes
from distindex.search.codes.sieve import FULL, PAGES_MISSING
from distindex.search.metric import Scannable, scan_codes
from distindex.search.thresholds import Thresholds
from distindex.store.mirrors import Traffic

_NO_SPANS = np.empty((0, 3), np.int64)


def scan(
    opened: Opened,
    question: Question,
    visit: Visit,
    allowed: Allowed,
    thresholds: Thresholds,
    traffic: Traffic,
) -> np.ndarray | None:
    """Candidates whose addresses are positions in the tree; None if the queries have too many together."""
    head = opened.head(visit.place, traffic)
    rows = np.array(visit.queries)  # copied, since Ray's read-only arrays are another type to a kernel
    spans = _NO_SPANS if visit.spans is None else np.array(visit.spans)
    flood = messages.FLOOD
    room = min(2048 + len(rows) * (256 + 4 * thresholds.heap_size), 4 * flood)

    def run(codes: Codes) -> tuple[np.ndarray | None, np.ndarray | None]:
        nonlocal room
        shard = Scannable(head.tree, codes, head.basis, visit.place.transform, allowed.masks)
        while True:
            found = scan_codes(question.queries, rows, shard, spans, thresholds, room)
            if found.outcome == PAGES_MISSING:
                return None, found.missing
            if found.outcome != FULL:
                return found.candidates, None
            if room >= 2 * flood and len(rows) > 1:
                return None, None
            room = max(2 * room, min(16 * room, 2 * flood))

    return opened.with_codes(head, len(rows), run, traffic)
