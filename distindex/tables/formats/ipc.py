# forwarder to distindex.tables.formats.binary
# shared
# ruff: noqa
from distindex.tables.formats.binary import IpcReader
from distindex.tables.formats.binary import _open
from distindex.tables.formats.binary import _batches
