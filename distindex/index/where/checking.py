# forwarder to distindex.index.where.binder
# shared
# ruff: noqa
from distindex.index.where.binder import MAX_TESTS
from distindex.index.where.binder import bind_filter as checked_filter
from distindex.index.where.binder import is_no_filter
