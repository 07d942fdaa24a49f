# forwarder to distindex.tables.lakes.snapshot
# shared
# ruff: noqa
from distindex.tables.lakes.snapshot import LakeFileReader
from distindex.tables.lakes.snapshot import LakeFileReader as LiveReader
