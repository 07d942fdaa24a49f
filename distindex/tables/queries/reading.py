# forwarder to distindex.tables.queries
# shared
# ruff: noqa
from distindex.tables.queries import QueryTable
from distindex.tables.queries import open_queries
from distindex.tables.queries import array_or_source
