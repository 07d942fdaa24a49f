# forwarder
# shared
# ruff: noqa
from distindex.times.spans import span_to_ticks as parse_span
