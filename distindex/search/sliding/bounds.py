# forwarder to distindex.search.mass
# shared
# ruff: noqa
from distindex.search.mass import MassQuery as Pattern
from distindex.search.mass import make_mass_query as make_pattern
