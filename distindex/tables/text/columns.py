# forwarder to distindex.tables.formats.cells
# shared
# ruff: noqa
from distindex.tables.formats.cells import _NO_TEXT
from distindex.tables.formats.cells import type_columns
from distindex.tables.formats.cells import identifying_names
from distindex.tables.formats.cells import identifiers
from distindex.tables.formats.cells import _blank_as_null
from distindex.tables.formats.cells import _first
from distindex.tables.formats.cells import _not_numbers
from distindex.tables.formats.cells import number_lists
from distindex.tables.formats.cells import _numbers
from distindex.tables.formats.cells import _blame
