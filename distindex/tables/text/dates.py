# forwarder
# shared
# ruff: noqa
from distindex.times.parsing import (
    looks_like_date,
    parse_dates,
    period_start,
    unambiguous_dates as plain_dates,
)
