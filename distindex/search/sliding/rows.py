# forwarder to distindex.search.simd
# shared
# ruff: noqa
from distindex.search.simd import COLUMNS
from distindex.search.simd import SIDE
from distindex.search.simd import load_row as get_row
from distindex.search.simd import store_row as set_row
from distindex.search.simd import widened
from distindex.search.simd import times_i
from distindex.search.simd import transpose
