# forwarder to distindex.index.format.lists
# shared
# ruff: noqa
from distindex.index.format.lists import BundleList
from distindex.index.format.lists import DeletionList
from distindex.index.format.lists import FileList
from distindex.index.format.lists import ShardSizes as Sizes
from distindex.index.format.lists import InlineBundles as Unlisted
