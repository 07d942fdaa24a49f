# forwarder
# shared
# ruff: noqa
from distindex.index.ingest.partitions import FileInput as Input
from distindex.index.ingest.partitions import source_inputs
