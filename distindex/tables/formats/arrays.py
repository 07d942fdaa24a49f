# forwarder to distindex.tables.formats.memory
# shared
# ruff: noqa
from distindex.tables.formats.memory import _PLAIN
from distindex.tables.formats.memory import library_of
from distindex.tables.formats.memory import has_time_index
from distindex.tables.formats.memory import is_missing
from distindex.tables.formats.memory import is_sequence
from distindex.tables.formats.memory import as_numbers
from distindex.tables.formats.memory import _from_items
from distindex.tables.formats.memory import _from_scalars
from distindex.tables.formats.memory import series_column
from distindex.tables.formats.memory import nested_lists
from distindex.tables.formats.memory import _as_lists
from distindex.tables.formats.memory import check_real
from distindex.tables.formats.memory import arrow_dtype
from distindex.tables.formats.memory import as_column
from distindex.tables.formats.memory import holds_arrays
