# forwarder to distindex.search.dtw.distance
# shared
# ruff: noqa
from distindex.search.dtw.distance import DtwQuery as Target
from distindex.search.dtw.distance import segment_size
from distindex.search.dtw.distance import envelope
from distindex.search.dtw.distance import make_dtw_query as make_target
from distindex.search.dtw.distance import dtw_group_bounds as warped_group_bounds
