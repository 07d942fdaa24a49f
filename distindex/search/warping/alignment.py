# forwarder to distindex.search.dtw.distance
# shared
# ruff: noqa
from distindex.search.dtw.distance import measure
from distindex.search.dtw.distance import path
