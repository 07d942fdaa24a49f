# forwarder to distindex.tables.formats
# shared
# ruff: noqa
from distindex.tables.formats import FileSummary
from distindex.tables.formats import rebatch
from distindex.tables.formats import FileSummary as Description
