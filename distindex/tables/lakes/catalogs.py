# forwarder to distindex.tables.lakes.iceberg
# shared
# ruff: noqa
from distindex.tables.lakes.iceberg import _NUMBERED
from distindex.tables.lakes.iceberg import _ADDRESS
from distindex.tables.lakes.iceberg import _SQLITE
from distindex.tables.lakes.iceberg import _REMEDY
from distindex.tables.lakes.iceberg import _Options
from distindex.tables.lakes.iceberg import _io
from distindex.tables.lakes.iceberg import _address
from distindex.tables.lakes.iceberg import from_table
from distindex.tables.lakes.iceberg import from_file
from distindex.tables.lakes.iceberg import _version_number
from distindex.tables.lakes.iceberg import from_folder
from distindex.tables.lakes.iceberg import _load_from_catalog
from distindex.tables.lakes.iceberg import latest_iceberg
