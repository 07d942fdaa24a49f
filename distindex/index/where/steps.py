# forwarder to distindex.index.where.expressions
# shared
# ruff: noqa
from distindex.index.where.expressions import Serialized, is_expression, serialized
