"""Ranking data sources by how well they agree with each other (Pon and Cárdenas, IQIS 2005)."""

from distindex.sources.ranking import Ranking
from distindex.sources.run import rank

__all__ = ["Ranking", "rank"]
