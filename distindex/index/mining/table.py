"""Rows of subjects and neighbours in the columns that users see."""

import numpy as np
import pyarrow as pa

from distindex.index.format.entries import Settings
from distindex.index.mining.rows import described
from distindex.index.protocol.hits import Hits
from distindex.index.query.snapshot import Snapshot
from distindex.index.where.filter import START, START_TIME
from distindex.tables.buffers import to_arrow

OTHER = "other_"


def _shown(settings: Settings) -> tuple[dict[str, pa.Field], dict[str, pa.Field]]:
    """The stored fields that name a member, and its kept ones, each by the subject's column for it."""
    layout = settings.layout
    naming = {"id": layout.schema.field(0)}
    if settings.windowed:
        naming["start"] = pa.field(START, pa.int64())
        if layout.time_type is not None:
            naming["start_time"] = pa.field(START_TIME, layout.time_type)
    used = {"rank", "distance", *naming, *(OTHER + name for name in naming)}
    kept = {}
    for field in list(layout.schema)[1:]:
        name = field.name
        while {name, OTHER + name} & used or (name != field.name and name in layout.schema.names):
            name += "_data"
        used |= {name, OTHER + name}
        kept[name] = field
    return naming, kept


def _columns(hits: Hits, fields: dict[str, pa.Field]) -> dict[str, pa.Array]:
    if not hits:
        return {name: pa.nulls(0, field.type) for name, field in fields.items()}
    return dict(zip(fields, hits.columns([field.name for field in fields.values()]), strict=True))


def pairs_table(
    settings: Settings, ranks: np.ndarray, distances: np.ndarray, subjects: Hits, others: Hits
) -> pa.Table:
    naming, kept = _shown(settings)
    own = _columns(subjects, naming | kept)
    theirs = _columns(others, naming | kept)
    columns = {"rank": to_arrow(ranks), "distance": to_arrow(np.ascontiguousarray(distances))}
    for name in naming:
        columns |= {name: own[name], OTHER + name: theirs[name]}
    columns |= {name: own[name] for name in kept} | {OTHER + name: theirs[name] for name in kept}
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def join_table(snapshot: Snapshot, rows: np.ndarray) -> pa.Table:
    """For rows by subject, whose ranks count each subject's neighbours."""
    numbers = np.arange(len(rows))
    firsts = np.maximum.accumulate(np.where(np.diff(rows["spot"], prepend=-1) != 0, numbers, 0))
    members = described(snapshot, rows["spot"]), described(snapshot, rows["other_spot"])
    return pairs_table(snapshot.settings, numbers - firsts + 1, rows["distance"], *members)
