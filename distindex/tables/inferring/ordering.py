# forwarder to distindex.tables.inference.ordering
# shared
# ruff: noqa
from distindex.tables.inference.ordering import _DATE_NAMES
from distindex.tables.inference.ordering import _MOST_TRIED
from distindex.tables.inference.ordering import time_candidates
from distindex.tables.inference.ordering import holds_times
from distindex.tables.inference.ordering import given_order
from distindex.tables.inference.ordering import infer_order
from distindex.tables.inference.ordering import date_and_clock
from distindex.tables.inference.ordering import _counting_order
from distindex.tables.inference.ordering import _is_shuffled
from distindex.tables.inference.ordering import _order_candidates
