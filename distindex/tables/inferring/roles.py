# forwarder to distindex.tables.inference.roles
# shared
# ruff: noqa
from distindex.tables.inference.roles import assign_roles
from distindex.tables.inference.roles import _check_values
from distindex.tables.inference.roles import _is_wide
