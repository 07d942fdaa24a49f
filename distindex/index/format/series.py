# forwarder to distindex.index.format.bundles
# shared
# ruff: noqa
from distindex.index.format.bundles import (
    POINTS,
    SERIES_OBJECT_BYTES,
    fill_records,
    point_type,
    record_seed,
    record_type,
    records_per_object,
    series_bytes,
    with_channels,
)
