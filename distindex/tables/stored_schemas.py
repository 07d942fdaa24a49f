# forwarder to distindex.tables.schemas
# shared
# ruff: noqa
from distindex.tables.schemas import RangeIndex
from distindex.tables.schemas import _levels
from distindex.tables.schemas import range_index
from distindex.tables.schemas import index_levels
from distindex.tables.schemas import plain_schema
