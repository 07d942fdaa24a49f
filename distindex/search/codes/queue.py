# forwarder to distindex.search.codes.cascade
# shared
# ruff: noqa
