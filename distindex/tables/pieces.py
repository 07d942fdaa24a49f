# forwarder to distindex.tables.dataset
# shared
# ruff: noqa
from distindex.tables.dataset import Omission
from distindex.tables.dataset import Piece
