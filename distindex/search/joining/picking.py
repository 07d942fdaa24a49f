# forwarder to distindex.search.matrix_profile.neighbours
# shared
# ruff: noqa
from distindex.search.matrix_profile.neighbours import pick_apart as pick
from distindex.search.matrix_profile.neighbours import are_near
from distindex.search.matrix_profile.neighbours import sufficient_row as sure_row
