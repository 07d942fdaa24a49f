"""Objects through fsspec: atomic creates, ranged reads, checksums, the version log, the cache."""
