# forwarder to distindex.search.bases
# shared
# ruff: noqa
from distindex.search.bases import TRANSFORMS
from distindex.search.bases import Basis
from distindex.search.bases import dft
from distindex.search.bases import haar
from distindex.search.bases import spectrum
from distindex.search.bases import flat_spectrum
from distindex.search.bases import split_levels
from distindex.search.bases import fit_basis as fit
from distindex.search.bases import to_coefficients
from distindex.search.bases import choose_transform as choose
