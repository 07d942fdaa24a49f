# forwarder
# shared
# ruff: noqa
from distindex.times.calendars import Period, parse_period, period_starts
