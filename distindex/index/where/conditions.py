# forwarder to distindex.index.where.parser
# shared
# ruff: noqa
from distindex.index.where.parser import MAX_DEPTH
from distindex.index.where.parser import MAX_COMPARISONS
from distindex.index.where.parser import Word
from distindex.index.where.parser import Comparison
from distindex.index.where.parser import Combination
from distindex.index.where.parser import check_depth
from distindex.index.where.parser import check_count
