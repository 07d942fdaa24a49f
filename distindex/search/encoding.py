# forwarder to distindex.search.codec
# shared
# ruff: noqa
from distindex.search.codec import SAMPLE_VALUES
from distindex.search.codec import RUN_VALUES
from distindex.search.codec import Take
from distindex.search.codec import Run
from distindex.search.codec import Encoded
from distindex.search.codec import encode_series
