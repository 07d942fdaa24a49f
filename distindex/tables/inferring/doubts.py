# forwarder to distindex.tables.inference.diagnostics
# shared
# ruff: noqa
from distindex.tables.inference.diagnostics import _POINT_STEMS
from distindex.tables.inference.diagnostics import FEW_POINTS
from distindex.tables.inference.diagnostics import IF_DECIMALS
from distindex.tables.inference.diagnostics import _CALENDAR
from distindex.tables.inference.diagnostics import _JOIN
from distindex.tables.inference.diagnostics import _NARROW
from distindex.tables.inference.diagnostics import _MOST_TRIED
from distindex.tables.inference.diagnostics import _ARRAY_ROWS
from distindex.tables.inference.diagnostics import is_narrow
from distindex.tables.inference.diagnostics import is_named_like_points
from distindex.tables.inference.diagnostics import may_be_decimals
from distindex.tables.inference.diagnostics import check_edges
from distindex.tables.inference.diagnostics import check_array_edges
from distindex.tables.inference.diagnostics import _whole_edges
from distindex.tables.inference.diagnostics import warn_of_columns
from distindex.tables.inference.diagnostics import warn_of_joined_files
from distindex.tables.inference.diagnostics import warn_of_unused_index
from distindex.tables.inference.diagnostics import warn_of_number_as_id
from distindex.tables.inference.diagnostics import warn_of_left_out
from distindex.tables.inference.diagnostics import warn_of_calendar
from distindex.tables.inference.diagnostics import warn_of_labels
from distindex.tables.inference.diagnostics import id_candidates
from distindex.tables.inference.diagnostics import check_ids
