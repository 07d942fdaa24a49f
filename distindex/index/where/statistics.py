# forwarder to distindex.index.where.evaluation
# shared
# ruff: noqa
from distindex.index.where.evaluation import ShardStatistics as Statistics
from distindex.index.where.evaluation import Verdict
from distindex.index.where.evaluation import column_statistics
