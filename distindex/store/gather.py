# forwarder to distindex.store.records
# shared
# ruff: noqa
from distindex.store.records import GAP_BYTES
from distindex.store.records import RecordReader as Gatherer
