# forwarder
# shared
# ruff: noqa
from distindex.index.reports import left_out
from distindex.index.ingest.skipping import SkippedRows as Losses
from distindex.index.ingest.skipping import count_skipped as losses
from distindex.index.ingest.skipping import SkipLimit
from distindex.index.ingest.skipping import log_skipped as report
from distindex.index.ingest.skipping import log_left_out as tell_of_left_out
from distindex.index.ingest.skipping import log_set_aside as tell_of_set_aside
