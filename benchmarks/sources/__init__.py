"""Accuracy, speed and memory of ranking sources: ``python -m benchmarks.sources [SECTION ...]``."""

from benchmarks.sources.judging import real_sets, true_errors

__all__ = ["real_sets", "true_errors"]
