# forwarder to distindex.tables.series.readings
# shared
# ruff: noqa
from distindex.tables.series.readings import id_and_kept_columns
from distindex.tables.series.readings import bucket_numbers
from distindex.tables.series.readings import id_and_kept_columns as describe_rows
