"""Staged int8 codes of each series' coefficients. Outside `search`, use them through `search.codec`."""
