# forwarder to distindex.search.dtw.subsequences
# shared
# ruff: noqa
