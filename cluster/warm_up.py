"""Run ``distindex warm-up`` for each level of CPU that this machine can run.

python -m cluster.warm_up
"""

import os
import subprocess
import sys

from cluster.cpu_levels import runnable


def main() -> None:
    for level in runnable() or [{}]:
        print(f"for {level.get('NUMBA_CPU_NAME', 'this CPU')}", flush=True)
        subprocess.run([sys.executable, "-m", "distindex", "warm-up"], env=os.environ | level, check=True)


if __name__ == "__main__":
    main()
