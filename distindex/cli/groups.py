# forwarder to distindex.cli.options
# shared
# ruff: noqa
from distindex.cli.options import RunFlags as Run
from distindex.cli.options import OutputFlags as Output
