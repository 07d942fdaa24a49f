# forwarder to distindex.search.candidates
# shared
# ruff: noqa
from distindex.search.candidates import unlimited
from distindex.search.candidates import Thresholds
from distindex.search.candidates import best_so_far
from distindex.search.candidates import is_needed
from distindex.search.candidates import offer
from distindex.search.candidates import offer_all
from distindex.search.candidates import best_so_far as reach
