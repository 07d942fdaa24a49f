# forwarder to distindex.tables.queries.layout
# shared
# ruff: noqa
from distindex.tables.queries import as_cube
from distindex.tables.queries import bare_matrix
