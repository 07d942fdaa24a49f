"""Backtest pattern matching on the Ray cluster that runs this job.

    ray job submit -- python jobs/backtest_patterns.py s3://lake/bars/ --output s3://lake/events.parquet

The arguments are those of ``distindex patterns``.
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["patterns", "--ray", "auto", *sys.argv[1:]], prog_name="distindex")
