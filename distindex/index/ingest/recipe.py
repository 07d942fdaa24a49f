# forwarder
# shared
# ruff: noqa
from distindex.index.ingest.options import LEAF_SIZE
from distindex.index.ingest.options import SHARD_VALUES
from distindex.index.ingest.options import SHARD_SERIES
from distindex.index.ingest.options import SHARD_READINGS
from distindex.index.ingest.options import SHARD_POINTS
from distindex.index.ingest.options import ANY
from distindex.index.ingest.options import BuildOptions as Recipe
from distindex.index.ingest.options import resolve_settings as settle
