"""Storage on a disk or through fsspec: objects, listings, checksums, the version log and the page cache."""
