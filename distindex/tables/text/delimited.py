# forwarder to distindex.tables.formats.delimited
# shared
# ruff: noqa
from distindex.tables.formats.delimited import LEVELS
from distindex.tables.formats.delimited import _TOTAL
from distindex.tables.formats.delimited import read_delimited
from distindex.tables.formats.delimited import read_ucr
from distindex.tables.formats.delimited import split_cells
from distindex.tables.formats.delimited import _evened
from distindex.tables.formats.delimited import _parse
from distindex.tables.formats.delimited import _tidy_quotes
from distindex.tables.formats.delimited import _without_empty_rows
from distindex.tables.formats.delimited import _is_rule
from distindex.tables.formats.delimited import _refuse_totals
from distindex.tables.formats.delimited import _name_columns
from distindex.tables.formats.delimited import _counts_rows
from distindex.tables.formats.delimited import _refuse_second_header
