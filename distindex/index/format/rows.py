# forwarder to distindex.index.format.bundles
# shared
# ruff: noqa
from distindex.index.format.bundles import ORIGIN, read_rows, rows_bytes
