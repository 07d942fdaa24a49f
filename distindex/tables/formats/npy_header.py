# forwarder to distindex.tables.formats.binary
# shared
# ruff: noqa
from distindex.tables.formats.binary import _VERSIONS
from distindex.tables.formats.binary import _MOST_BYTES
from distindex.tables.formats.binary import read_header
