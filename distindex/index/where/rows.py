# forwarder to distindex.index.where.evaluation
# shared
# ruff: noqa
from distindex.index.where.evaluation import passing, passing_in_arrow, passing_windows
