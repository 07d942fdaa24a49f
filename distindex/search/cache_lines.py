# forwarder to distindex.search.simd
# shared
# ruff: noqa
from distindex.search.simd import aligned_empty
