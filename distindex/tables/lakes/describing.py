# forwarder to distindex.tables.dataset
# shared
# ruff: noqa
from distindex.tables.dataset import _lake_pieces
