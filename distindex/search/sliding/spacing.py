# forwarder to distindex.search.windows
# shared
# ruff: noqa
from distindex.search.windows import apart
