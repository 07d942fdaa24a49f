# forwarder to distindex.search.dstree
# shared
# ruff: noqa
from distindex.search.dstree import MAX_SEGMENTS
from distindex.search.dstree import MEAN
from distindex.search.dstree import DEVIATION
from distindex.search.dstree import LEAST_MEAN
from distindex.search.dstree import MOST_MEAN
from distindex.search.dstree import LEAST_DEVIATION
from distindex.search.dstree import MOST_DEVIATION
from distindex.search.dstree import Synopses
from distindex.search.dstree import segment_widths
from distindex.search.dstree import pyramids
from distindex.search.dstree import lower_bound
from distindex.search.dstree import group_bounds
