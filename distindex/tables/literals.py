# forwarder
# shared
# ruff: noqa
from distindex.tables.names import parse_literal
