# forwarder to distindex.search.matrix_profile.packing
# shared
# ruff: noqa
from distindex.search.matrix_profile.packing import MEAN
from distindex.search.matrix_profile.packing import ENERGY
from distindex.search.matrix_profile.packing import WEIGHT
from distindex.search.matrix_profile.packing import LEVEL
from distindex.search.matrix_profile.packing import PackedSeries as Ribbon
from distindex.search.matrix_profile.packing import pack_windows as make_ribbon
