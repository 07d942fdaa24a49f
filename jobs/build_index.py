"""Build an index on the Ray cluster that runs this job.

    ray job submit -- python jobs/build_index.py s3://lake/ecg/ s3://lake/ecg.index

The arguments are those of ``distindex build``. The mode is ``resume``, so that it is safe to run again.
"""

import sys

from distindex.cli.app import app

if __name__ == "__main__":
    app(["build", "--ray", "auto", "--mode", "resume", *sys.argv[1:]], prog_name="distindex")
