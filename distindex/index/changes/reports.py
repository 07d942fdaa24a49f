# forwarder
# shared
# ruff: noqa
from distindex.index.reports import Appended
from distindex.index.reports import Deleted
from distindex.index.reports import Compacted
from distindex.index.reports import Erased
