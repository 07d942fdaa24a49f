# forwarder
# shared
# ruff: noqa
from distindex.index.reports import Refreshed
from distindex.index.reports import with_skipped as with_losses
from distindex.index.reports import Repaired
