"""Search for files of queries on the Ray cluster that runs this job. Submit it again to resume.

    ray job submit -- python jobs/batch_knn.py s3://lake/ecg.index s3://lake/queries/ s3://lake/hits/

The arguments are those of ``distindex batch-knn``.
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["batch-knn", "--ray", "auto", *sys.argv[1:]], prog_name="distindex")
