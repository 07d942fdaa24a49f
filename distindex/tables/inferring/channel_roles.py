# forwarder to distindex.tables.inference.roles
# shared
# ruff: noqa
from distindex.tables.inference.roles import wants_channels
from distindex.tables.inference.roles import declares_channels
from distindex.tables.inference.roles import wants_channels as is_set
