# forwarder to distindex.tables.inference.profile
# shared
# ruff: noqa
from distindex.tables.inference.profile import _PROBED_FILES
from distindex.tables.inference.profile import _PROBED_ROWS
from distindex.tables.inference.profile import _NARROW
from distindex.tables.inference.profile import Probe
