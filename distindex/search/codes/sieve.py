# forwarder to distindex.search.codes.cascade
# shared
# ruff: noqa
from distindex.search.codec import DONE
from distindex.search.codec import PAGES_MISSING
from distindex.search.codec import FULL
