# forwarder to distindex.search.mass
# shared
# ruff: noqa
from distindex.search.mass import RETRIES
from distindex.search.candidates import CandidateBounds as Bounded
from distindex.search.windows import kernel_view as as_compiled
from distindex.search.mass import mass_scan as sweep
