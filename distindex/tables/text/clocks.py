# forwarder
# shared
# ruff: noqa
from distindex.times.parsing import as_dates, time_of_day, join_date_and_time as joined
from distindex.tables.series.times import bare_name, clock_digits
