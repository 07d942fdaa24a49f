# forwarder to distindex.index.where.domains
# shared
# ruff: noqa
from distindex.index.where.domains import (
    _DECIMAL,
    _INTEGER,
    _NOT_FINITE,
    _UUID,
    Number,
    _parse_number,
    as_number,
    as_truth,
    as_uuid,
    as_written,
    from_arrow,
    plain_list,
)
