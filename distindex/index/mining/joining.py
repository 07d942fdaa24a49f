"""The self-join: every subject's k nearest, in memory or as Parquet parts."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distindex.errors import LimitError
from distindex.index.format.batch_folder import FORMAT, claim, digest, mark_whole, part_name
from distindex.index.mining.job import Job, Wish
from distindex.index.mining.mine import Mine, neighbours
from distindex.index.mining.rows import NO_ROWS, by_subject, paired, together
from distindex.index.mining.table import join_table
from distindex.index.query.snapshot import Snapshot
from distindex.limits import MAX_RESULT_ROWS
from distindex.search.joining.ranking import NOBODY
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


def _rows(snapshot: Snapshot, job: Job, spans: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    """A part's rows, and the number of its subjects that have none."""
    if not len(spans):
        return NO_ROWS, 0
    k = min(k, job.candidates)
    rows = neighbours(snapshot, job, spans, Wish(k))
    return paired(rows), int((rows["other_spot"][::k] == NOBODY).sum())


def joined_in_memory(mine: Mine, k: int) -> tuple[np.ndarray, int]:
    """All the rows, and the number of subjects that have none."""
    count = mine.subjects * min(k, mine.job.candidates)
    if count > MAX_RESULT_ROWS:
        raise LimitError(
            f"{mine.subjects:,} subjects with k = {k:,} make {count:,} rows, and one result holds "
            f"{MAX_RESULT_ROWS:,}; give output, a folder to write them to, or narrow where"
        )
    calls = ((spans, k) for spans in mine.parts)
    parts = list(mine.tracked(mine.run(_rows, calls), len(mine.parts), "joining"))
    alone = sum(own for _, own in parts) if parts else mine.subjects
    return by_subject(mine.snapshot, together([rows for rows, _ in parts])), alone


def _write(snapshot: Snapshot, job: Job, spans: np.ndarray, k: int, output: Store, name: str) -> int:
    rows, alone = _rows(snapshot, job, spans, k)
    sink = pa.BufferOutputStream()
    pq.write_table(join_table(snapshot, by_subject(snapshot, rows)), sink, write_page_checksum=True)
    output.write(name, sink.getvalue())
    return alone


def joined_to_folder(mine: Mine, k: int, output: Store, overwrite: bool) -> tuple[SelfJoined, int]:
    """Write the parts that the folder lacks. Also gives the number of their subjects that have no row."""
    job = mine.job
    manifest = mine.snapshot.manifest
    search = {
        # By its shards, whose names are never reused: a vacuum changes the version and no answer.
        "index": digest([manifest.shards.names, sorted(one.name for one in manifest.deleted.values())]),
        "k": k,
        "where": None if job.where is None else job.where.digest,
        "among": None if job.among is None else job.among.digest,
        "exclusion": job.exclusion,
        "length": job.length,
        "skip_flat": job.flat_range,
    }
    parts = mine.parts or [NO_ROWS]  # so that a reader finds the columns
    names = [part_name(at, digest([FORMAT, search, spans.tolist()])) for at, spans in enumerate(parts)]
    about = {"kind": "self-join", "format": FORMAT, "index": mine.snapshot.catalog.store.uri}
    done = claim(output, {**about, "version": manifest.version, "search": search}, names, overwrite)
    calls = [(spans, k, output, name) for spans, name in zip(parts, names, strict=True) if name not in done]
    alone = 0 if mine.parts else mine.subjects
    for number, own in enumerate(mine.tracked(mine.run(_write, calls), len(calls), "joining"), len(done) + 1):
        log.info("%d of %d parts are written", number, len(names))
        alone += own
    mark_whole(output, names)
    return SelfJoined(manifest.version, mine.subjects, len(calls), len(done)), alone
