# forwarder to distindex.search.matrix_profile.packing
# shared
# ruff: noqa
from distindex.search.matrix_profile.packing import JoinWindows as Windows
