# forwarder to distindex.search.mass
# shared
# ruff: noqa
