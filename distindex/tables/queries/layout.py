# forwarder to distindex.tables.queries
# shared
# ruff: noqa
from distindex.tables.queries import _TICKS
from distindex.tables.queries import QueryTarget
from distindex.tables.queries import _query_layout
from distindex.tables.queries import _SharedColumns
from distindex.tables.queries import _as_list
from distindex.tables.queries import _with_spans
from distindex.tables.queries import _tick
from distindex.tables.queries import QueryTarget as Searched
from distindex.tables.queries import as_cube
from distindex.tables.queries import bare_matrix
from distindex.tables.queries import _select_channels
from distindex.tables.queries import _refuse_more
