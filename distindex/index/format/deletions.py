# forwarder to distindex.index.format.bundles
# shared
# ruff: noqa
from distindex.index.format.bundles import Tombstones as Dead
from distindex.index.format.bundles import tombstone_bytes as dead_bytes
from distindex.index.format.bundles import read_tombstones as read_dead
