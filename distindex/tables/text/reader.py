# forwarder to distindex.tables.formats.text
# shared
# ruff: noqa
from distindex.tables.formats.text import _KEPT_BYTES
from distindex.tables.formats.text import _PEEK_ABOVE
from distindex.tables.formats.text import _TEXT_PARSERS
from distindex.tables.formats.text import TextReader
