# forwarder to distindex.index.format.manifest
# shared
# ruff: noqa
from distindex.index.format.manifest import NEWEST_FORMAT
from distindex.index.format.manifest import Root
from distindex.index.format.manifest import erased_root as emptied
from distindex.index.format.manifest import read_root
from distindex.index.format.manifest import write_root
