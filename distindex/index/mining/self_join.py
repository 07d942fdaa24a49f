"""The self-join: every subject's k nearest, in memory or as Parquet parts."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.engine import require_visible
from distindex.errors import LimitError
from distindex.index.format.batch_folder import FORMAT, claim, digest, mark_whole, part_name
from distindex.index.mining.neighbours import NeighbourOptions, neighbours
from distindex.index.mining.pairs import (
    NO_PAIRS,
    by_subject,
    concat_pairs,
    neighbour_ranks,
    pairs_table,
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
from distindex.index.mining.results import Mined, SelfJoin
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
        The series or windows that passed `where`, of all lengths.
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
    planned = plans(session, options, k)
    if output is not None:
        folder = Store(output, session.catalog.store.options)
        return _join_to_folder(planned, is_list(options.length), k, folder, mode == "overwrite")
    count = sum(plan.subjects * min(k, plan.job.candidates) for plan in planned)
    if count > MAX_RESULT_ROWS:
        raise LimitError(
            f"{sum(plan.subjects for plan in planned):,} subjects with k = {k:,} make {count:,} rows, and "
            f"one result holds {MAX_RESULT_ROWS:,}; give output, a folder to write them to, or narrow where"
        )
    return SelfJoin([_join_in_memory(plan, k) for plan in planned], is_list(options.length))


def _rows(coordinator: Coordinator, job: MiningJob, spans: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    """Return a part's pairs, and how many of its subjects have none."""
    if not len(spans):
        return NO_PAIRS, 0
    k = min(k, job.candidates)
    rows = neighbours(coordinator, job, spans, NeighbourOptions(k))
    return with_neighbour(rows), int((rows["other_window_id"][::k] == NO_WINDOW).sum())


def _join_in_memory(plan: MiningPlan, k: int) -> Mined:
    calls = ((spans, k) for spans in plan.parts)
    parts = list(plan.tracked(plan.run(_rows, calls), len(plan.parts), "joining"))
    warn_of_lone_subjects(sum(alone for _, alone in parts) if parts else plan.subjects)
    if not any(len(rows) for rows, _ in parts):
        plan.explain_no_rows()
    return Mined(plan, by_subject(plan.coordinator, concat_pairs([rows for rows, _ in parts])))


def _write(
    coordinator: Coordinator,
    job: MiningJob,
    spans: np.ndarray,
    k: int,
    names_length: bool,
    output: Store,
    name: str,
) -> int:
    require_visible(output)
    rows, alone = _rows(coordinator, job, spans, k)
    rows = by_subject(coordinator, rows)
    lengths = np.full(len(rows), job.length) if names_length else None
    sink = pa.BufferOutputStream()
    pq.write_table(
        pairs_table(coordinator, rows, neighbour_ranks(rows), lengths), sink, write_page_checksum=True
    )
    output.write(name, sink.getvalue())
    return alone


def _search_record(plan: MiningPlan, k: int) -> dict[str, Any]:
    """Return what decides the rows. An option that a release lacked is left out at its default."""
    job = plan.job
    manifest = plan.coordinator.manifest
    return {
        # By its shards, whose names are never reused: a vacuum changes the version and no answer.
        "index": digest([manifest.shards.names, sorted(one.name for one in manifest.deleted.values())]),
        "k": k,
        "where": None if job.where is None else job.where.digest,
        "among": None if job.among is None else job.among.digest,
        "exclusion": job.exclusion,
        "length": job.length,
        "skip_flat": job.flat_range,
        **({} if job.flat_neighbour_range is None else {"skip_flat_neighbors": job.flat_neighbour_range}),
        **({} if job.against == "all" else {"against": job.against}),
        **job.measure.options(manifest.settings.normalize),
    }


def _join_to_folder(
    planned: list[MiningPlan], names_length: bool, k: int, output: Store, overwrite: bool
) -> SelfJoined:
    """Write the parts that the folder lacks."""
    coordinator = planned[0].coordinator
    version = coordinator.manifest.version
    records = [_search_record(plan, k) for plan in planned]
    search = records[-1]
    if names_length:  # these follow the length
        search |= {name: [one.get(name) for one in records] for name in ("length", "exclusion", "warp")}
    # Even an empty result has a part, so that a reader finds the columns.
    parts = [(plan, spans) for plan in planned for spans in plan.parts or [NO_PAIRS]]
    names = [part_name(at, digest([FORMAT, search, spans.tolist()])) for at, (_, spans) in enumerate(parts)]
    about = {"kind": "self-join", "format": FORMAT, "index": coordinator.catalog.store.uri}
    done = claim(output, {**about, "version": version, "search": search}, names, overwrite)
    written = alone = 0
    for plan in planned:
        calls = [
            (spans, k, names_length, output, name)
            for (owner, spans), name in zip(parts, names, strict=True)
            if owner is plan and name not in done
        ]
        alone += 0 if plan.parts else plan.subjects
        for own in plan.tracked(plan.run(_write, calls), len(calls), "joining"):
            written += 1
            alone += own
            log.info("%d of %d parts are written", len(done) + written, len(names))
    mark_whole(output, names)
    warn_of_lone_subjects(alone)
    return SelfJoined(version, sum(plan.subjects for plan in planned), written, len(done))
