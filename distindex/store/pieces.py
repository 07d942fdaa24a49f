# forwarder to distindex.store.records
# shared
# ruff: noqa
from distindex.store.records import first_damaged
from distindex.store.records import seal_records as seal_pieces
