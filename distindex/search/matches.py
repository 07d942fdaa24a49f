# forwarder to distindex.search.candidates
# shared
# ruff: noqa
from distindex.search.candidates import MATCH
from distindex.search.candidates import NO_MATCHES
from distindex.search.candidates import ALL
from distindex.search.candidates import Pairs
from distindex.search.candidates import pairs_of
from distindex.search.candidates import locate
from distindex.search.candidates import nearest
