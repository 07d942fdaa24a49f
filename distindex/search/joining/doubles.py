# forwarder to distindex.search.simd
# shared
# ruff: noqa
from distindex.search.simd import DOUBLE_LANES as WIDTH
from distindex.search.simd import load_doubles as load
from distindex.search.simd import store
from distindex.search.simd import fused
from distindex.search.simd import negatives
