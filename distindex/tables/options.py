# forwarder to distindex.tables.formats.options
# shared
# ruff: noqa
from distindex.tables.formats.options import FORMATS
from distindex.tables.formats.options import _DELIMITERS
from distindex.tables.formats.options import _TRUTH
from distindex.tables.formats.options import ReadOptions
from distindex.tables.formats.options import parse_options
from distindex.tables.formats.options import option_hint
from distindex.tables.formats.options import _words
from distindex.tables.formats.options import _count
from distindex.tables.formats.options import _length
from distindex.tables.formats.options import _truth
from distindex.tables.formats.options import _delimiter
from distindex.tables.formats.options import _encoding
from distindex.tables.formats.options import _date_format
from distindex.tables.formats.options import _PARSERS
from distindex.tables.formats.options import option_hint as settle
