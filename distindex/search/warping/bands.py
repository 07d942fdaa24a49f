# forwarder to distindex.search.dtw.cascade
# shared
# ruff: noqa
