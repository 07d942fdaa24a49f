# forwarder to distindex.tables.lakes.snapshot
# shared
# ruff: noqa
from distindex.tables.lakes.snapshot import _LakeFile
from distindex.tables.lakes.snapshot import DeletionVector
from distindex.tables.lakes.snapshot import LakeFileReader
from distindex.tables.lakes.snapshot import _holds_numbers
from distindex.tables.lakes.snapshot import LakeFileReader as LiveReader
