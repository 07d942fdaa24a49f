# forwarder to distindex.tables.queries.layout
# shared
# ruff: noqa
from distindex.tables.queries import as_cube
from distindex.tables.queries import bare_matrix
from distindex.tables.queries import _select_channels
from distindex.tables.queries import _refuse_more
