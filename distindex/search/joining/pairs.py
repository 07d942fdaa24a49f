# forwarder to distindex.search.matrix_profile.join
# shared
# ruff: noqa
