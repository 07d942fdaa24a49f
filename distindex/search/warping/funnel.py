# forwarder to distindex.search.dtw.cascade
# shared
# ruff: noqa
from distindex.search.dtw.cascade import INTAKE as ENTRY
from distindex.search.dtw.cascade import WORK
from distindex.search.dtw.cascade import QueryThreshold as Goal
from distindex.search.dtw.cascade import DtwCascade as Funnel
from distindex.search.dtw.cascade import cascade_for as funnel_for
from distindex.search.dtw.cascade import scaled_bsf as reach_of
from distindex.search.dtw.cascade import has_room
from distindex.search.dtw.cascade import admit
from distindex.search.dtw.cascade import drain
from distindex.search.dtw.cascade import run_cascade as pour
