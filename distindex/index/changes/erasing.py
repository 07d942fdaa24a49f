# forwarder
# shared
# ruff: noqa
from distindex.index.changes.compacting import erase
