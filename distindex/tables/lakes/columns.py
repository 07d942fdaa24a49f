# forwarder to distindex.tables.lakes.snapshot
# shared
# ruff: noqa
from distindex.tables.lakes.snapshot import LakeColumn
from distindex.tables.lakes.snapshot import field_id
from distindex.tables.lakes.snapshot import child_fields
from distindex.tables.lakes.snapshot import _with_children
from distindex.tables.lakes.snapshot import normalized_type
from distindex.tables.lakes.snapshot import _match_fields
from distindex.tables.lakes.snapshot import _with_table_names
from distindex.tables.lakes.snapshot import _column_identity
