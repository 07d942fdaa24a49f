# forwarder to distindex.index.format.bundles
# shared
# ruff: noqa
from distindex.index.format.bundles import bundle_rows
from distindex.index.format.bundles import deleted_counts as dead_counts
from distindex.index.format.bundles import load_tombstones as dead_of
from distindex.index.format.bundles import live_rows
from distindex.index.format.bundles import read_object
from distindex.index.format.bundles import read_vector
