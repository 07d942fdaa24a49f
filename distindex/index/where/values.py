# forwarder to distindex.index.where.domains
# shared
# ruff: noqa
from distindex.index.where.domains import from_arrow, plain_list
