# forwarder to distindex.tables.inference.roles
# shared
# ruff: noqa
from distindex.tables.inference.roles import _refuse_time
from distindex.tables.inference.roles import _list_roles
from distindex.tables.inference.roles import _row_ids
from distindex.tables.inference.roles import _implied_ids
from distindex.tables.inference.roles import _wide_roles
from distindex.tables.inference.roles import _infer_points
from distindex.tables.inference.roles import _unnamed_id
