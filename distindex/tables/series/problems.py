# forwarder to distindex.tables.series.bad_rows
# shared
# ruff: noqa
from distindex.tables.series.bad_rows import MOST_REPORTED
from distindex.tables.series.bad_rows import BadRows
from distindex.tables.series.bad_rows import json_value
from distindex.tables.series.bad_rows import merge_bad_rows
from distindex.tables.series.bad_rows import BadRows as Problems
from distindex.tables.series.bad_rows import json_value as plain
from distindex.tables.series.bad_rows import merge_bad_rows as merged_problems
