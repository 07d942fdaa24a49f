# forwarder to distindex.index.format.catalog
# shared
# ruff: noqa
from distindex.index.format.catalog import read_receipt
from distindex.index.format.catalog import write_receipt
