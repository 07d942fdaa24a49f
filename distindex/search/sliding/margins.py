# forwarder to distindex.search.margins
# shared
# ruff: noqa
from distindex.search.margins import PRODUCT_ERROR
from distindex.search.margins import PRODUCT_ERROR_PER_PASS
from distindex.search.margins import SCATTER_ERROR
from distindex.search.margins import MEAN_ERROR
from distindex.search.margins import FINISHING_ERROR
from distindex.search.margins import SQUARE_ERROR
from distindex.search.margins import MAX_CORRELATION_ERROR as MOST_DOUBT
from distindex.search.margins import LEAST_UNIT
