# forwarder to distindex.tables.inference.profile
# shared
# ruff: noqa
from distindex.tables.inference.profile import LayoutOptions
from distindex.tables.inference.profile import TableProfile
from distindex.tables.inference.profile import LayoutOptions as Request
from distindex.tables.inference.profile import TableProfile as Survey
