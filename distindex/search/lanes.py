# forwarder to distindex.search.simd
# shared
# ruff: noqa
from distindex.search.simd import LANES
from distindex.search.simd import I32
from distindex.search.simd import TILE_VECTOR as lanes_type
from distindex.search.simd import broadcast
from distindex.search.simd import address
from distindex.search.simd import call
from distindex.search.simd import larger
from distindex.search.simd import smaller
from distindex.search.simd import fast_smaller as cheaper
from distindex.search.simd import fast_larger as dearer
from distindex.search.simd import at_most
from distindex.search.simd import zeros
from distindex.search.simd import root
from distindex.search.simd import magnitude
from distindex.search.simd import load_bytes
from distindex.search.simd import load
from distindex.search.simd import store
from distindex.search.simd import emit_prefetch
from distindex.search.simd import prefetch
from distindex.search.simd import prefetch_line
from distindex.search.simd import first_lane
