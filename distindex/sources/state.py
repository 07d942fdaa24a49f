"""The stored state: the records of earlier runs, so that a later run can continue from them.

A state holds each period's cohesion and not the running score. Scores are replayed from it, which is
why periods may arrive in any order and still give the result of one run over all of them.
``docs/sources-method.md`` specifies the format.
"""

import io
import logging
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distindex.errors import InputError, NotFoundError, StoreError
from distindex.sources.columns import factorize_rows
from distindex.sources.history import COUNTS, CohesionRecords
from distindex.store.checksums import check, damaged, hex_checksum
from distindex.store.objects import Store
from distindex.store.versions import VersionLog
from distindex.tables.schemas import common_type

log = logging.getLogger(__name__)

FORMAT = 2
#: The settings that format 1 lacks. A state that uses neither is still written in it.
LATER_SETTINGS = ("labels", "truth")
#: How many times a run tries to commit while other runs get there first.
ATTEMPTS = 20
_SEGMENT = re.compile(r"records/[0-9a-f]{32}\.parquet")

#: Computes the fresh records without the adjustment for coverage. None if that would change nothing.
Unadjusted = Callable[[], pa.Table] | None


class RankingState:
    """The state in one folder, which must have been made with the same `settings`."""

    def __init__(self, store: Store, settings: dict[str, Any]):
        self._store, self._settings = store, settings
        self._log = VersionLog(store, kind="sources", format_version=FORMAT)
        self._grouping = ["topic"] * settings["topics"] + ["period"]
        self._load()

    def _load(self) -> None:
        self.version = self._log.latest()
        self._segments: list[dict[str, str]] = []
        if not self.version:
            return
        manifest, url = self._log.read(self.version), self._store.url(self._log.key(self.version))
        stored, segments = manifest.get("settings"), manifest.get("segments")
        if not (isinstance(stored, dict) and isinstance(segments, list)) or not all(
            isinstance(segment, dict)
            and _SEGMENT.fullmatch(str(segment.get("key")))
            and "checksum" in segment
            for segment in segments
        ):
            raise damaged(url, "it does not list its settings and its own record files")
        stored = dict.fromkeys(LATER_SETTINGS, False) | stored
        for name, value in self._settings.items():
            if stored.get(name) != value:
                raise InputError(
                    f"the state at {self._store.uri} was made with {name}={stored.get(name)!r}, not "
                    f"{value!r}; use the same setting, or start another state"
                )
        self._segments = segments

    def _read(self, segment: dict[str, str]) -> pa.Table:
        url = self._store.url(segment["key"])
        try:
            data = self._store.read(segment["key"])
        except NotFoundError:
            raise damaged(self._store.uri, f"{segment['key']} is missing") from None
        check(data, segment["checksum"], url)
        try:
            table = pq.ParquetFile(pa.BufferReader(data)).read()
            return table.select([*self._grouping, "source", "cohesion", *COUNTS])
        except (pa.ArrowException, KeyError):
            raise damaged(url, "it is not a table of records") from None

    def _joined(self, tables: list[pa.Table]) -> pa.Table:
        """Concatenate tables of records, cast to the types that hold all of them."""
        schema = tables[-1].schema
        for table in tables:
            for at, (ours, theirs) in enumerate(zip(schema, table.schema, strict=True)):
                kind = common_type(ours.type, theirs.type)
                if kind is None or (ours.name == "period" and pa.types.is_string(kind)):
                    raise InputError(
                        f"the {ours.name} is {ours.type} in these claims but {theirs.type} in the state "
                        f"at {self._store.uri}"
                    )
                schema = schema.set(at, ours.with_type(kind))
        return pa.concat_tables([table.cast(schema) for table in tables])

    def _merge(
        self, fresh: pa.Table, revise: bool, unadjusted: Unadjusted
    ) -> tuple[CohesionRecords, pa.Table]:
        """Return the records of all periods, and the rows of `fresh` that the state lacks."""
        tables = [*map(self._read, self._segments), fresh]
        table = self._joined(tables)
        stored = len(table) - len(fresh)
        age = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
        group, labels = factorize_rows(table.select(self._grouping))
        newest = np.full(len(labels), -1)
        np.maximum.at(newest, group[:stored], age[:stored])
        given = np.bincount(group[stored:], minlength=len(labels)) > 0
        standing = age == newest[group]
        is_fresh = np.arange(len(table)) >= stored

        twice = (standing | is_fresh) & (given & (newest >= 0))[group]
        changed = other = _changed(table, group, twice)
        if len(changed) and not revise and unadjusted is not None:
            other = np.intersect1d(
                changed, _changed(self._joined([*tables[:-1], unadjusted()]), group, twice)
            )
            if not len(other):
                log.info("stored periods that now allow for which keys a source covers: %s", len(changed))
        if len(other) and not revise:
            first = labels.slice(other[0], 1)
            given_again = "claims or known values" if self._settings["truth"] else "claims"
            where = ", ".join(f"{name} {first[name].cast(pa.string())[0]}" for name in self._grouping)
            raise InputError(
                f"the state at {self._store.uri} already has {where}, from other {given_again} than these; "
                "leave that period out, or give all of its claims with revise=True (--revise) to replace it"
            )
        unstored = newest < 0
        unstored[changed] = True
        rows = np.flatnonzero(is_fresh | (standing & ~given[group]))
        rows = rows[
            pc.sort_indices(table.take(rows), [(name, "ascending") for name in (*self._grouping, "source")])
        ]
        records = CohesionRecords(table.take(rows), np.maximum(rows - stored, -1))
        return records, fresh.filter(unstored[group[stored:]])

    def _manifest(self, segment: dict[str, str]) -> dict[str, Any]:
        segments = [*self._segments, segment]
        if any(self._settings[name] for name in LATER_SETTINGS):
            return {"settings": self._settings, "segments": segments}
        settings = {name: value for name, value in self._settings.items() if name not in LATER_SETTINGS}
        return {"format": 1, "settings": settings, "segments": segments}

    def extend(self, fresh: pa.Table, revise: bool, unadjusted: Unadjusted) -> CohesionRecords:
        """Commit the records that are new, and return those of all periods.

        Version 0.1 did not adjust for coverage. A stored period that equals `unadjusted` came from the same
        claims, so it is replaced without `revise`.
        """
        for _ in range(ATTEMPTS):
            records, new = self._merge(fresh, revise, unadjusted)
            if not len(new):
                return records
            sink = io.BytesIO()
            pq.write_table(new, sink, compression="zstd")
            key, data = f"records/{uuid.uuid4().hex}.parquet", sink.getvalue()
            self._store.write(key, data)
            manifest = self._manifest({"key": key, "checksum": hex_checksum(data)})
            if self._log.commit(self.version + 1, manifest):
                self.version += 1
                return records
            self._store.delete([key])  # another run won for certain, so nothing lists it
            self._load()
        raise StoreError(f"other runs committed to {self._store.uri} first {ATTEMPTS} times; run again")


def _changed(table: pa.Table, group: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """Return the groups whose stored and fresh records, which are the rows `twice`, differ."""
    if not twice.any():
        return np.zeros(0, np.int64)
    table, group = table.filter(twice), group[twice]
    pair, _ = factorize_rows(table.select(["source", *COUNTS]).append_column("group", pa.array(group)))
    cohesion = np.nan_to_num(table["cohesion"].to_numpy(), nan=-1)
    same = np.bincount(pair)[pair] == 2
    same &= np.abs(np.bincount(pair, cohesion)[pair] - 2 * cohesion) <= 1e-10
    return np.unique(group[~same])
