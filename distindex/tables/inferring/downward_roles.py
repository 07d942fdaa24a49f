# forwarder to distindex.tables.inference.roles
# shared
# ruff: noqa
from distindex.tables.inference.roles import _long_roles
from distindex.tables.inference.roles import _inferred_order
from distindex.tables.inference.roles import _long_ids
from distindex.tables.inference.roles import _infer_readings
from distindex.tables.inference.roles import _are_series
