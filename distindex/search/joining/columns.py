# forwarder to distindex.search.matrix_profile.packing
# shared
# ruff: noqa
from distindex.search.matrix_profile.packing import DF as RISE
from distindex.search.matrix_profile.packing import DG as SWING
from distindex.search.matrix_profile.packing import NORM as BULK
from distindex.search.matrix_profile.packing import SCALE
from distindex.search.matrix_profile.packing import CORE_LEVEL
from distindex.search.matrix_profile.packing import FIELDS
from distindex.search.matrix_profile.packing import GroupColumns as Columns
from distindex.search.matrix_profile.packing import core_blocks
from distindex.search.matrix_profile.packing import restart_cost
from distindex.search.matrix_profile.packing import Downsampling as Coarsening
