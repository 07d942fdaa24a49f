"""What `make test-versions` tries.

python .ci/versions.py floors    the lowest version that pyproject.toml allows of each library
python .ci/versions.py python    the newest Python on the PATH or in pyenv
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def floors() -> str:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = [one for group in project["optional-dependencies"].values() for one in group]
    found = [re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", one) for one in project["dependencies"] + extras]
    return "\n".join(sorted({f"{match[1]}=={match[2]}" for match in found if match}))


def _version(python: Path) -> list[int]:
    """Empty for one that does not run, such as pyenv's stand-in for a version that is not selected."""
    said = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
    match = re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", said)
    return list(map(int, match.groups())) if match else []


def newest_python() -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [python for folder in folders for python in folder.glob("python3.[1-9][0-9]")]
    return str(max([Path(sys.executable), *found], key=_version))


if __name__ == "__main__":
    sys.stdout.write({"floors": floors, "python": newest_python}[sys.argv[1]]() + "\n")
