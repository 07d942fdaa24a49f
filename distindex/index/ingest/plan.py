# forwarder
# shared
# ruff: noqa
from distindex.index.ingest.planning import SMALL_PARTITION
from distindex.index.ingest.planning import UNDERSIZED
from distindex.index.ingest.planning import MOST_UNDERSIZED
from distindex.index.ingest.planning import PlanInput as Plannable
from distindex.index.ingest.planning import P
from distindex.index.ingest.planning import plan
from distindex.index.ingest.planning import pack_in_order as filled
from distindex.index.ingest.planning import merge_count as merged_count
