"""Ranking data sources by how well they agree with each other (Pon and Cárdenas, IQIS 2005).

`run.py` has the steps. `reading.py` sorts the claims into blocks, `agreement.py` compares every pair of
sources, `cohesion.py` scores one period from that, and `history.py` blends the periods.
"""

from distindex.sources.ranking import Ranking
from distindex.sources.run import rank

__all__ = ["Ranking", "rank"]
