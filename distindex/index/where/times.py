# forwarder
# shared
# ruff: noqa
from distindex.times.instants import Instant, as_instant, as_time_of_day, zone_offset
from distindex.times.spans import tick, timedelta_nanoseconds as as_duration
