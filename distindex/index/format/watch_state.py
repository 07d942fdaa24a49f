"""The stored state of a watch: which points it has seen, which alerts it has raised, and its outbox.

Alerts are committed to the *outbox* together with the points that they came from, and leave it by a second
commit once they are delivered. A run that is killed in between therefore repeats them and loses none.
``docs/format.md`` specifies the format.
"""

import logging
import re
import secrets
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from distindex.arrays import strings
from distindex.display import python_rows
from distindex.engine.local import stream_jobs
from distindex.errors import NotFoundError, StoreError
from distindex.index.format.bundles import read_table, rows_bytes
from distindex.store.checksums import check, damaged, decoding, expect, hex_checksum
from distindex.store.objects import Store
from distindex.store.versions import VersionLog

log = logging.getLogger(__name__)

FORMAT = 1
#: How many times a run tries to commit while other runs get there first.
ATTEMPTS = 20
#: The most tables that are read or written at once.
_AT_ONCE = 16
#: A table's key begins with the version that was to list it first.
_TABLE = re.compile(r"tables/([0-9]{10})-[0-9a-f]{16}\.arrow")


class StoredTable(NamedTuple):
    key: str
    checksum: str


class WatchRoot(NamedTuple):
    """What a version of the state says, apart from what the version log adds."""

    uri: str = ""  # of the index that was watched
    naming: str = ""  # a digest of how that names its signals and times
    searches: tuple[str, ...] = ()  # a digest of each search that has been through all the seen points
    seen: StoredTable | None = None
    raised: StoredTable | None = None
    outbox: tuple[StoredTable, ...] = ()


class SupersededError(StoreError):
    """Another run has committed, and removed a table of the version that this one read."""


def _stored_table(pair: Iterable[str]) -> StoredTable:
    table = StoredTable(*pair)
    expect(_TABLE.fullmatch(table.key), "it lists a table that is not its own")
    return table


class WatchState:
    """The latest version of the state in one folder."""

    def __init__(self, store: Store):
        self.store = store
        self._log = VersionLog(store, kind="watch", format_version=FORMAT)
        self.reload()
        self._log.check_can_commit("tables")

    def reload(self) -> None:
        self.version = self._log.latest()
        self.root = WatchRoot()
        self._seen: dict[str, StoredTable] | None = None
        if self.version:
            record = self._log.read(self.version)
            with decoding(self.store.url(self._log.key(self.version))):
                seen, raised = (record[name] and _stored_table(record[name]) for name in ("seen", "raised"))
                outbox = tuple(map(_stored_table, record["outbox"]))
                self.root = WatchRoot(
                    record["uri"], record["naming"], tuple(record["searches"]), seen, raised, outbox
                )

    @property
    def seen(self) -> Mapping[str, StoredTable]:
        """The table of fingerprints of each bundle, by the name of the bundle or else of its deletion."""
        if self._seen is None:
            rows = () if self.root.seen is None else python_rows(self.read(self.root.seen))
            with decoding(self.store.uri):
                self._seen = {name: _stored_table(pair) for name, *pair in rows}
        return self._seen

    def read(self, table: StoredTable) -> pa.Table:
        try:
            data = self.store.read(table.key)
        except NotFoundError:
            if self._log.latest() > self.version:
                raise SupersededError(f"another run has committed to {self.store.uri}") from None
            raise damaged(self.store.uri, f"{table.key} is missing") from None
        check(data, table.checksum, self.store.url(table.key))
        with decoding(self.store.url(table.key)):
            return read_table(data)

    def read_many(self, tables: Iterable[StoredTable]) -> list[pa.Table]:
        return list(stream_jobs([partial(self.read, table) for table in tables], _AT_ONCE))

    def write(self, table: pa.Table) -> StoredTable:
        """Store a table for the next version to list."""
        data = rows_bytes(table)
        key = f"tables/{self.version + 1:010d}-{secrets.token_hex(8)}.arrow"
        self.store.write(key, data)
        return StoredTable(key, hex_checksum(data))

    def write_many(self, tables: Iterable[pa.Table]) -> list[StoredTable]:
        return list(stream_jobs([partial(self.write, table) for table in tables], _AT_ONCE))

    def write_seen(self, seen: Mapping[str, StoredTable]) -> StoredTable:
        """Store a list of each bundle's table of fingerprints."""
        columns = {
            "bundle": list(seen),
            "key": [table.key for table in seen.values()],
            "checksum": [table.checksum for table in seen.values()],
        }
        return self.write(pa.table({name: strings(texts) for name, texts in columns.items()}))

    def commit(self, root: WatchRoot) -> bool:
        """Try to commit the next version. False means that another run did."""
        if not self._log.commit(self.version + 1, root._asdict()):
            return False
        self.version += 1
        self.root, self._seen = root, None
        return True

    def tidy(self) -> None:
        """Delete the tables that no version from this one on can list. A failure only leaves them for later.

        A version lists only its own tables and its predecessor's, so this is safe beside any other run.
        """
        root = self.root
        try:
            listed = {one.key for one in (root.seen, root.raised, *root.outbox, *self.seen.values()) if one}
            found = (_TABLE.fullmatch(info.key) for info in self.store.list("tables"))
            self.store.delete(
                [key[0] for key in found if key and int(key[1]) <= self.version and key[0] not in listed]
            )
        except SupersededError:
            pass  # the later run tidies
        except StoreError as error:
            log.warning("old tables stay in the state: %s", error)

    def acknowledge(self, delivered: Collection[StoredTable]) -> None:
        """Take delivered alerts out of the outbox. A failure only makes the next run repeat them."""
        try:
            for _ in range(ATTEMPTS):
                left = tuple(table for table in self.root.outbox if table not in delivered)
                if left == self.root.outbox or self.commit(self.root._replace(outbox=left)):
                    return
                self.reload()
            raise self.crowded()
        except StoreError as error:
            log.warning("the next run may repeat these alerts, under the same keys: %s", error)

    def crowded(self) -> StoreError:
        return StoreError(f"other runs committed to {self.store.uri} first {ATTEMPTS} times; run again")
