# forwarder to distindex.index.where.parser
# shared
# ruff: noqa
from distindex.index.where.parser import Combination, Comparison
