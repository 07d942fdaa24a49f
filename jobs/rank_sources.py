"""Rank sources as a Ray job. The arguments are those of ``distindex sources``.

ray job submit -- python jobs/rank_sources.py s3://lake/claims/ --time time --period day \\
    --state s3://lake/claims.state --output s3://lake/ranking.parquet
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["sources", "--ray", "auto", *sys.argv[1:]], prog_name="distindex")
