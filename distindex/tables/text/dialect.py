# forwarder to distindex.tables.formats.dialect
# shared
# ruff: noqa
from distindex.tables.formats.dialect import MAX_COLUMNS
from distindex.tables.formats.dialect import _SAMPLE_LINES
from distindex.tables.formats.dialect import _CHECKED_LINES
from distindex.tables.formats.dialect import _STACKED_ROWS
from distindex.tables.formats.dialect import _DELIMITERS
from distindex.tables.formats.dialect import Dialect
from distindex.tables.formats.dialect import _SampleRow
from distindex.tables.formats.dialect import check_width
from distindex.tables.formats.dialect import check_first_lines
from distindex.tables.formats.dialect import detect_dialect
from distindex.tables.formats.dialect import uneven_advice
from distindex.tables.formats.dialect import _split
from distindex.tables.formats.dialect import _is_comment
from distindex.tables.formats.dialect import _usual_width
from distindex.tables.formats.dialect import _choose_delimiter
from distindex.tables.formats.dialect import _is_words
from distindex.tables.formats.dialect import _first_table_row
from distindex.tables.formats.dialect import _is_title
from distindex.tables.formats.dialect import _names_columns
from distindex.tables.formats.dialect import _is_set_apart
