# forwarder to distindex.tables.formats.binary
# shared
# ruff: noqa
from distindex.tables.formats.binary import _NpyHeader
from distindex.tables.formats.binary import NpyReader
