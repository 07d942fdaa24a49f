# forwarder to distindex.search.dstree
# shared
# ruff: noqa
from distindex.search.dstree import TOP_NODES
from distindex.search.dstree import LEAF
from distindex.search.dstree import Tree
from distindex.search.dstree import home_leaf
from distindex.search.dstree import node_bounds
from distindex.search.dstree import height
from distindex.search.dstree import ordered_leaves
from distindex.search.dstree import cut_at
from distindex.search.dstree import top_nodes
from distindex.search.dstree import best_leaves
