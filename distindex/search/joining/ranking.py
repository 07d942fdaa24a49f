# forwarder to distindex.search.matrix_profile.neighbours
# shared
# ruff: noqa
from distindex.search.matrix_profile.neighbours import NEIGHBOUR as ENTRY
from distindex.search.matrix_profile.neighbours import NO_WINDOW as NOBODY
from distindex.search.matrix_profile.neighbours import placeholders as vacancies
from distindex.search.matrix_profile.neighbours import sorted_neighbours as in_order
from distindex.search.matrix_profile.neighbours import ExactInputs as Scales
from distindex.search.matrix_profile.neighbours import offer_neighbour as enter
from distindex.search.matrix_profile.neighbours import measure_all
