# forwarder to distindex.search.mass
# shared
# ruff: noqa
from distindex.search.mass import correlate
