# forwarder to distindex.search.matrix_profile.join
# shared
# ruff: noqa
from distindex.search.matrix_profile.join import DiagonalJoin as Join
