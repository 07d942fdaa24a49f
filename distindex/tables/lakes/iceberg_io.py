# forwarder to distindex.tables.lakes.iceberg
# shared
# ruff: noqa
from distindex.tables.lakes.iceberg import _STORAGE_OPTIONS
from distindex.tables.lakes.iceberg import _store_uri
from distindex.tables.lakes.iceberg import _StoreInputFile
from distindex.tables.lakes.iceberg import StoreIO
from distindex.tables.lakes.iceberg import _store_uri as plain
