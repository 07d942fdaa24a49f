# forwarder to distindex.tables.formats.text
# shared
# ruff: noqa
from distindex.tables.formats.text import TextReader
