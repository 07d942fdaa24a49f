# forwarder to distindex.tables.lakes
# shared
# ruff: noqa
from distindex.tables.lakes import as_snapshot
from distindex.tables.lakes import snapshot_in_folder
from distindex.tables.lakes import latest
from distindex.tables.lakes import as_snapshot as resolved
from distindex.tables.lakes import snapshot_in_folder as in_folder
