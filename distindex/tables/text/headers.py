# forwarder to distindex.tables.formats.dialect
# shared
# ruff: noqa
from distindex.tables.formats.dialect import PRICE_LEVELS
from distindex.tables.formats.dialect import cell_kind
from distindex.tables.formats.dialect import is_header
from distindex.tables.formats.dialect import _counts_above_fractions
from distindex.tables.formats.dialect import _zero_is_a_name
from distindex.tables.formats.dialect import stacked_header
from distindex.tables.formats.dialect import stacked_names
from distindex.tables.formats.dialect import _names_by_counting
from distindex.tables.formats.dialect import _steps
