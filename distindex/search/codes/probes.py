# forwarder to distindex.search.codes.bounds
# shared
# ruff: noqa
from distindex.search.codes.bounds import TERMS
from distindex.search.codes.bounds import COARSE
from distindex.search.codes.bounds import FINE
from distindex.search.codes.bounds import QueryCodes as Probes
from distindex.search.codes.bounds import rounded_at
from distindex.search.codes.bounds import add_stage
from distindex.search.codes.bounds import encode_queries as make_probes
from distindex.search.codes.bounds import two_code_dot as sharp_dot
from distindex.search.codes.bounds import fine_dot
from distindex.search.codes.bounds import intervals
from distindex.search.codes.bounds import level_gap
from distindex.search.codes.bounds import with_level
from distindex.search.codes.bounds import box_gaps
from distindex.search.codes.bounds import box_limit as box_reach
