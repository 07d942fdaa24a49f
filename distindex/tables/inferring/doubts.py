# forwarder to distindex.tables.inference.diagnostics
# shared
# ruff: noqa
from distindex.tables.inference.diagnostics import is_narrow
