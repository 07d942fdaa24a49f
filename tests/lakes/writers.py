"""Tables as their libraries write them, and the deletes that only other engines write."""

import json
import os
import struct
import time
import uuid
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import _dataframe_to_data_files
from pyiceberg.manifest import (
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestEntry,
    ManifestEntryStatus,
    ManifestWriterV2,
)
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _FastAppendFiles
from pyroaring import BitMap64

from distindex.store.objects import Store

LENGTH = 8


def series(ids, site="a", seed=0):
    ids = list(ids)
    values = [np.random.default_rng([seed, number]).normal(size=LENGTH) for number in ids]
    return pa.table({"id": ids, "values": values, "site": [site] * len(ids)})


def rows_of(table):
    """In an order that depends on neither the files' nor the columns'."""
    return sorted((dict(sorted(row.items())) for row in table.to_pylist()), key=repr)


def _vector(positions):
    """A deletion vector, which both formats frame alike."""
    body = struct.pack("<I", 1681511377) + BitMap64(map(int, positions)).serialize()
    return struct.pack(">I", len(body)) + body + struct.pack(">I", zlib.crc32(body))


class Delta:
    def __init__(self, root):
        self.uri = f"{root}/table"
        self.options = {"allow_http": "true"} if root.startswith("s3") else None

    def load(self, **options):
        return DeltaTable(self.uri, storage_options=self.options, **options)

    @property
    def source(self):
        return self.uri

    def create(self, rows, partition_by=None, **options):
        settings = {"delta.enableDeletionVectors": "true"} | options.pop("configuration", {})
        self.append(rows, partition_by=partition_by, configuration=settings, **options)

    def append(self, rows, mode="append", **options):
        # deltalake writes a table's chunks in any order.
        write_deltalake(self.uri, rows.combine_chunks(), mode=mode, storage_options=self.options, **options)

    def overwrite(self, rows):
        self.append(rows, "overwrite")

    def add_column(self, rows):
        self.append(rows, schema_mode="merge")

    def delete(self, condition):
        self.load().delete(condition)

    def merge(self, rows):
        merging = self.load().merge(rows, "t.id = s.id", source_alias="s", target_alias="t")
        merging.when_matched_update_all().when_not_matched_insert_all().execute()

    def compact(self):
        self.load().optimize.compact()

    def read(self):
        return pa.table(self.load().scan())

    def actions(self, kind):
        log = Store(f"{self.uri}/_delta_log")
        lines = b"\n".join(log.read(info.key) for info in log.list() if info.key.endswith(".json"))
        return [
            action[kind] for action in map(json.loads, filter(None, lines.splitlines())) if kind in action
        ]

    def commit(self, *actions):
        name = f"_delta_log/{self.load().version() + 1:020d}.json"
        Store(self.uri).write(name, "\n".join(map(json.dumps, actions)).encode())

    def mark_deleted(self, positions):
        """Give the first file that was written a deletion vector."""
        adds = self.actions("add")
        add = [one for one in adds if one["path"] == adds[0]["path"]][-1]
        name, framed = f"deletion_vector_{uuid.uuid4()}.bin", _vector(positions)
        Store(self.uri).write(name, b"\1" + framed)
        vector = {
            "storageType": "p",
            "pathOrInlineDv": self.load().table_uri.rstrip("/") + f"/{name}",
            "offset": 1,
            "sizeInBytes": len(framed) - 8,
            "cardinality": len(positions),
        }
        remove = {"path": add["path"], "dataChange": True, "deletionTimestamp": int(time.time() * 1000)}
        remove["deletionVector"] = add.get("deletionVector")
        self.commit({"remove": remove}, {"add": add | {"deletionVector": vector}})

    def rename(self, names):
        metadata = self.actions("metaData")[-1]
        schema = json.loads(metadata["schemaString"])

        def visit(kind):
            for field in kind.get("fields", ()) if isinstance(kind, dict) else ():
                field["name"] = names.get(field["name"], field["name"])
                visit(field["type"])

        visit(schema)
        metadata["partitionColumns"] = [names.get(name, name) for name in metadata["partitionColumns"]]
        self.commit({"metaData": metadata | {"schemaString": json.dumps(schema)}})


class _DeleteManifest(ManifestWriterV2):
    def content(self):
        return ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


class _AddDeletes(_FastAppendFiles):
    delete_files = ()

    def _manifests(self):
        metadata = self._transaction.table_metadata
        manifests = []
        for spec, file in self.delete_files:
            output = self.new_manifest_output()
            with _DeleteManifest(spec, metadata.schema(), output, self._snapshot_id, "null") as writer:
                added = {"status": ManifestEntryStatus.ADDED, "snapshot_id": self._snapshot_id}
                writer.add(ManifestEntry.from_args(**added, data_file=file))
            manifests.append(writer.to_manifest_file())
        return [*manifests, *super()._manifests()]


class Iceberg:
    def __init__(self, root, folder, **properties):
        if root.startswith("s3"):
            properties |= {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"], "s3.region": "us-east-1"}
        warehouse = f"{root if '://' in root else f'file://{root}'}/warehouse"
        self.catalog = SqlCatalog(
            "lake", uri=f"sqlite:///{folder}/catalog.db", warehouse=warehouse, **properties
        )
        self.catalog.create_namespace("db")
        self.uri = f"{root}/warehouse/db/table"

    def load(self):
        return self.catalog.load_table("db.table")

    @property
    def source(self):
        return self.load()

    def create(self, rows, partition_by=None, **properties):
        table = self.catalog.create_table("db.table", rows.schema, properties=properties)
        with table.update_spec() as spec:
            for name in partition_by or ():
                spec.add_identity(name)
        self.append(rows)

    def append(self, rows):
        self.load().append(rows)

    def overwrite(self, rows):
        self.load().overwrite(rows)

    def add_column(self, rows):
        with self.load().update_schema() as update:
            update.union_by_name(rows.schema)
        self.append(rows)

    def delete(self, condition):
        self.load().delete(condition)

    def merge(self, rows):
        self.load().overwrite(rows, f"id in ({', '.join(map(str, rows['id'].to_pylist()))})")

    def compact(self):
        self.overwrite(self.read())

    def rewrite(self, snapshot, rows):
        """Replace a snapshot's files by these rows in one commit, as Spark's updates do."""
        table = self.load()
        with table.transaction() as change, change.update_snapshot().overwrite() as commit:
            for task in table.scan(snapshot_id=snapshot.snapshot_id).plan_files():
                commit.delete_data_file(task.file)
            for file in _dataframe_to_data_files(table.metadata, rows, table.io):
                commit.append_data_file(file)

    def read(self):
        return self.load().scan().to_arrow()

    def rename(self, names):
        for old, new in names.items():
            with self.load().update_schema() as update:
                update.rename_column(old, new)

    def mark_deleted(self, positions, kind=FileFormat.PARQUET):
        """Add a delete file for the first file that was written."""
        table = self.load()
        first = next(one for one in table.snapshots() if one.summary["added-data-files"])
        data = next(iter(table.scan(snapshot_id=first.snapshot_id).plan_files())).file
        if kind == FileFormat.PUFFIN:
            framed = _vector(positions)
            blob = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1}
            blob |= {
                "offset": 4,
                "length": len(framed),
                "properties": {"referenced-data-file": data.file_path},
            }
            footer = json.dumps({"blobs": [blob]}).encode()
            written = b"PFA1" + framed + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"
        else:
            sink = pa.BufferOutputStream()
            pq.write_table(pa.table({"file_path": [data.file_path] * len(positions), "pos": positions}), sink)
            written = sink.getvalue().to_pybytes()
        name = f"data/{uuid.uuid4()}-deletes"
        Store(self.uri).write(name, written)
        file = DataFile.from_args(
            content=DataFileContent.POSITION_DELETES,
            file_path=f"{table.location()}/{name}",
            file_format=kind,
            partition=data.partition,
            record_count=len(positions),
            file_size_in_bytes=len(written),
        )
        with table.transaction() as change, _AddDeletes(Operation.DELETE, change, table.io) as commit:
            commit.delete_files = [(table.spec(), file)]

    def delete_equal(self, keys, on=None, rows=None, everywhere=False):
        """Commit equality deletes, and perhaps new rows with them, as Flink does.

        They compare the columns `on`, or all of `keys`. `everywhere` takes the table's first spec.
        """
        table = self.load()
        spec = table.specs()[0] if everywhere else table.spec()
        ids = [table.schema().find_field(name).field_id for name in on or keys.schema.names]
        written_as = table.metadata.model_copy(update={"default_spec_id": spec.spec_id})
        files = list(_dataframe_to_data_files(written_as, keys, table.io))
        with table.transaction() as change, _AddDeletes(Operation.OVERWRITE, change, table.io) as commit:
            commit.delete_files = [(spec, _as_equality_delete(file, ids)) for file in files]
            for file in () if rows is None else _dataframe_to_data_files(table.metadata, rows, table.io):
                commit.append_data_file(file)


def _as_equality_delete(file, ids):
    kept = ("file_path", "file_format", "partition", "record_count", "file_size_in_bytes")
    kept += ("null_value_counts", "lower_bounds", "upper_bounds")
    same = {name: getattr(file, name) for name in kept}
    return DataFile.from_args(content=DataFileContent.EQUALITY_DELETES, equality_ids=ids, **same)
