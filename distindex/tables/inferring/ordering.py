# forwarder to distindex.tables.inference.ordering
# shared
# ruff: noqa
from distindex.tables.inference.ordering import date_and_clock
