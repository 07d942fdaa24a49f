# forwarder to distindex.tables.queries
# shared
# ruff: noqa
from distindex.tables.queries import QueryTarget as Searched
from distindex.tables.queries import as_cube
from distindex.tables.queries import bare_matrix
