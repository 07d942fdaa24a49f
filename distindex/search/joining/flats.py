# forwarder to distindex.search.matrix_profile.neighbours
# shared
# ruff: noqa
from distindex.search.matrix_profile.neighbours import FlatWindows as Flats
from distindex.search.matrix_profile.neighbours import FlatFilter as Thinning
from distindex.search.matrix_profile.neighbours import share_neighbours as shared_out
