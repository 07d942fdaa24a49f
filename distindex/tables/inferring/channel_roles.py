# forwarder to distindex.tables.inference.roles
# shared
# ruff: noqa
from distindex.tables.inference.roles import _PROBED_ROWS
from distindex.tables.inference.roles import wants_channels
from distindex.tables.inference.roles import numbered_channels
from distindex.tables.inference.roles import _resolve_channels
from distindex.tables.inference.roles import declares_channels
from distindex.tables.inference.roles import _holds_all
from distindex.tables.inference.roles import _channel_roles
from distindex.tables.inference.roles import _list_columns
from distindex.tables.inference.roles import _in_one_column
from distindex.tables.inference.roles import _usual_shape
from distindex.tables.inference.roles import wants_channels as is_set
