"""Mine an index on the Ray cluster that runs this job. Submit a self-join again to resume it.

    ray job submit -- python jobs/mine.py discords s3://lake/ecg.index --output s3://lake/discords.parquet
    ray job submit -- python jobs/mine.py discords s3://lake/plant.index --against own --nth 5 --no-normalize
    ray job submit -- python jobs/mine.py self-join s3://lake/ecg.index --output s3://lake/neighbours/

The arguments are those of ``distindex discords``, ``distindex motifs`` or ``distindex self-join``.
"""

import sys

from distindex.cli.app import app

COMMANDS = ("discords", "motifs", "self-join")

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(f"the first argument must be one of {', '.join(COMMANDS)}")
    app([sys.argv[1], "--ray", "auto", *sys.argv[2:]], prog_name="distindex")
