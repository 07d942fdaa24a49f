"""Watch an index for saved patterns and anomalies on the Ray cluster that runs this job.

    ray job submit -- python jobs/watch.py s3://lake/ecg.index s3://lake/ecg.watch \
        --patterns s3://lake/patterns/ --anomalies 2 --output s3://lake/alerts/ --alerts-ok

The arguments are those of ``distindex watch``. Ray counts any exit status but 0 as a failure.
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["watch", "--ray", "auto", *sys.argv[1:]], prog_name="distindex")
