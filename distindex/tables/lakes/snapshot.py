"""One state of a table, in terms that are the same for every format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from distindex.errors import DistindexError, InputError, StoreError
from distindex.store.checksums import hex_checksum
from distindex.store.failures import scrub
from distindex.store.objects import Store
from distindex.tables.lakes.columns import Column, bare, identity
from distindex.tables.lakes.live import DeadRows, LiveReader, TableFile
from distindex.tables.partitions import partition_text


class UnknownSnapshotError(InputError):
    """What a table holds now cannot be found out from what was recorded of it."""


@dataclass(eq=False, repr=False)
class Snapshot:
    """A table's live files, from the oldest. `record`, plain JSON with no secret, finds it again."""

    store: Store
    schema: pa.Schema
    columns: tuple[Column, ...]
    partition_columns: Sequence[str]
    record: dict[str, Any]
    files: list[LiveReader] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.schema = pa.schema((one.name, bare(one.type)) for one in self.schema)
        # Bytes have no text that a filter could be held against, so such a partition is an ordinary column.
        self.partition_columns = [
            name for name in self.partition_columns if _has_text(self.schema.field(name).type)
        ]
        pairs = zip(self.columns, self.schema.types, strict=True)
        known_by = {column.name: identity(column, kind) for column, kind in pairs}
        if ids := {name: key for name, key in known_by.items() if key != name}:
            self.record = self.record | {"column_ids": ids}

    def add(
        self,
        uri: str,
        size: int,
        origin: Sequence[Any],
        constants: Mapping[str, pa.Scalar],
        dead: DeadRows,
        written: int | None,
    ) -> None:
        """Take in a live file. `origin` tells it from any other that had its name and size."""
        store, key = self.store, uri.removeprefix(self.store.url().rstrip("/") + "/")
        if key == uri:
            store, key = Store(uri, store.options), ""
        tag = hex_checksum(repr([*origin, dead.digest()]).encode())
        partition = partition_text({name: constants[name] for name in self.partition_columns})
        stored = TableFile(store, key, key or uri, size, tag, partition)
        self.files.append(LiveReader(stored, self.schema, self.columns, constants, dead, written))


def _has_text(kind: pa.DataType) -> bool:
    kinds = pa.types
    is_bytes = kinds.is_binary(kind) or kinds.is_large_binary(kind) or kinds.is_fixed_size_binary(kind)
    return not (is_bytes or kinds.is_time(kind) or isinstance(kind, pa.BaseExtensionType))


@contextmanager
def asking(what: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Restate a library's failure, which may quote a secret and run to many lines."""
    try:
        yield
    except (DistindexError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(scrub(str(error) or type(error).__name__, options).split())
        kind = StoreError if isinstance(error, OSError) else InputError
        raise kind(f"cannot read {what}: {reason:.400}") from None
