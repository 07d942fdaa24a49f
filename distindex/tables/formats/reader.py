# forwarder to distindex.tables.formats
# shared
# ruff: noqa
from distindex.tables.formats import BATCH_BYTES
from distindex.tables.formats import FileSummary
from distindex.tables.formats import Reader
from distindex.tables.formats import batch_rows
from distindex.tables.formats import rebatch
from distindex.tables.formats import FileSummary as Description
