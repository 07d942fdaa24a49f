# forwarder to distindex.search.dtw.series
# shared
# ruff: noqa
from distindex.search.dtw.series import point_record
from distindex.search.dtw.series import PointCodes as Points
from distindex.search.dtw.series import encode_points
from distindex.search.dtw.series import codes_hold
