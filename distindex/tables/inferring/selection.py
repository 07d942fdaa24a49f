# forwarder to distindex.tables.names
# shared
# ruff: noqa
from distindex.tables.names import select
from distindex.tables.names import _range_ends
from distindex.tables.names import select_points
from distindex.tables.names import in_time_order
from distindex.tables.names import _announced
from distindex.tables.names import _is_sorted_text
from distindex.tables.names import _numbers
from distindex.tables.names import _by_number
from distindex.tables.names import as_ranges
