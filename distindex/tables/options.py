# forwarder to distindex.tables.formats.options
# shared
# ruff: noqa
from distindex.tables.formats.options import ReadOptions
from distindex.tables.formats.options import parse_options
from distindex.tables.formats.options import option_hint
from distindex.tables.formats.options import option_hint as settle
