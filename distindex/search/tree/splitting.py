# forwarder to distindex.search.dstree
# shared
# ruff: noqa
from distindex.search.dstree import sketch_series as sketch
from distindex.search.dstree import whole_features
from distindex.search.dstree import choose_split
from distindex.search.dstree import grow_tree as grow
from distindex.search.dstree import feature_ranges
from distindex.search.dstree import widen_synopses as widen
