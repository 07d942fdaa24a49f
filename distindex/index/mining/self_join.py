"""The self-join: every subject's k nearest, in memory or as Parquet parts."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.errors import LimitError
from distindex.index.format.batch_folder import FORMAT, claim, digest, mark_whole, part_name
from distindex.index.mining.neighbours import NeighbourOptions, neighbours
from distindex.index.mining.pairs import (
    NO_PAIRS,
    by_subject,
    concat_pairs,
    join_table,
    with_neighbour,
)
from distindex.index.mining.plan import MiningJob, MiningOptions, MiningPlan, warn_of_lone_subjects
from distindex.index.mining.results import SelfJoin
from distindex.index.query.coordinator import Coordinator
from distindex.index.session import Session
from distindex.limits import MAX_K, MAX_RESULT_ROWS, one_of, whole_number
from distindex.search.matrix_profile.neighbours import NO_WINDOW
from distindex.store.objects import Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SelfJoined:
    """What a self-join with an `output` did.

    Attributes
    ----------
    version : int
        The version of the index that was joined.
    subjects : int
        The series or windows that passed `where`.
    written, reused : int
        Parts. Those that an earlier run had finished are reused.
    """

    version: int
    subjects: int
    written: int
    reused: int


def self_join(
    session: Session, options: MiningOptions, k: int, output: Any, mode: str
) -> SelfJoin | SelfJoined:
    k = whole_number("k", k, 1, MAX_K)
    one_of("mode", mode, ("resume", "overwrite"))
    plan = MiningPlan(session, options, k)
    if output is None:
        return join_in_memory(plan, k)
    return join_to_folder(plan, k, Store(output, session.catalog.store.options), mode == "overwrite")


def _rows(coordinator: Coordinator, job: MiningJob, spans: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    """Return a part's pairs, and how many of its subjects have none."""
    if not len(spans):
        return NO_PAIRS, 0
    k = min(k, job.candidates)
    rows = neighbours(coordinator, job, spans, NeighbourOptions(k))
    return with_neighbour(rows), int((rows["other_window_id"][::k] == NO_WINDOW).sum())


def join_in_memory(plan: MiningPlan, k: int) -> SelfJoin:
    count = plan.subjects * min(k, plan.job.candidates)
    if count > MAX_RESULT_ROWS:
        raise LimitError(
            f"{plan.subjects:,} subjects with k = {k:,} make {count:,} rows, and one result holds "
            f"{MAX_RESULT_ROWS:,}; give output, a folder to write them to, or narrow where"
        )
    calls = ((spans, k) for spans in plan.parts)
    parts = list(plan.tracked(plan.run(_rows, calls), len(plan.parts), "joining"))
    warn_of_lone_subjects(sum(alone for _, alone in parts) if parts else plan.subjects)
    if not any(len(rows) for rows, _ in parts):
        plan.explain_no_rows()
    return SelfJoin(plan.coordinator, by_subject(plan.coordinator, concat_pairs([rows for rows, _ in parts])))


def _write(
    coordinator: Coordinator, job: MiningJob, spans: np.ndarray, k: int, output: Store, name: str
) -> int:
    rows, alone = _rows(coordinator, job, spans, k)
    sink = pa.BufferOutputStream()
    pq.write_table(join_table(coordinator, by_subject(coordinator, rows)), sink, write_page_checksum=True)
    output.write(name, sink.getvalue())
    return alone


def join_to_folder(plan: MiningPlan, k: int, output: Store, overwrite: bool) -> SelfJoined:
    """Write the parts that the folder lacks."""
    job = plan.job
    manifest = plan.coordinator.manifest
    search = {
        # By its shards, whose names are never reused: a vacuum changes the version and no answer.
        "index": digest([manifest.shards.names, sorted(one.name for one in manifest.deleted.values())]),
        "k": k,
        "where": None if job.where is None else job.where.digest,
        "among": None if job.among is None else job.among.digest,
        "exclusion": job.exclusion,
        "length": job.length,
        "skip_flat": job.flat_range,
        **job.measure.options(manifest.settings.normalize),
    }
    parts = plan.parts or [NO_PAIRS]  # so that a reader finds the columns
    names = [part_name(at, digest([FORMAT, search, spans.tolist()])) for at, spans in enumerate(parts)]
    about = {"kind": "self-join", "format": FORMAT, "index": plan.coordinator.catalog.store.uri}
    done = claim(output, {**about, "version": manifest.version, "search": search}, names, overwrite)
    calls = [(spans, k, output, name) for spans, name in zip(parts, names, strict=True) if name not in done]
    alone = 0 if plan.parts else plan.subjects
    for number, own in enumerate(plan.tracked(plan.run(_write, calls), len(calls), "joining"), len(done) + 1):
        log.info("%d of %d parts are written", number, len(names))
        alone += own
    mark_whole(output, names)
    warn_of_lone_subjects(alone)
    return SelfJoined(manifest.version, plan.subjects, len(calls), len(done))
