"""Refresh, compact, verify, repair and vacuum an index on the Ray cluster that runs this job.

    ray job submit -- python jobs/reindex.py s3://lake/ecg.index --report s3://lake/reports/ecg.json

The arguments are those of ``distindex reindex``.
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["reindex", "--ray", "auto", *sys.argv[1:]], prog_name="distindex")
