# forwarder to distindex.search.codes.products
# shared
# ruff: noqa
from distindex.search.codes.products import OFFSET
from distindex.search.codes.products import InstructionSet as Version
from distindex.search.codes.products import INSTRUCTION_SETS as VERSIONS
from distindex.search.codes.products import runnable
