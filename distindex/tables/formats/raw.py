# forwarder to distindex.tables.formats.binary
# shared
# ruff: noqa
from distindex.tables.formats.binary import _ITEMS
from distindex.tables.formats.binary import _SIGNATURES
from distindex.tables.formats.binary import RawReader
