"""Nothing needs Linux: the products run in a process from which all that macOS or Windows lacks is taken."""

import subprocess
import sys

from tests.conftest import REPO

#: The libraries come first, because on those systems they take other paths of their own.
PROGRAM = """
import builtins, ctypes, errno, io, mmap, os, signal, sys, tempfile
import filelock, fsspec, numba, numpy as np, pandas, pyarrow.dataset, pyarrow.parquet
import s3fs, scipy.linalg, typer

def take(module, *prefixes):
    for name in dir(module):
        if name.startswith(prefixes):
            delattr(module, name)

take(os, "sched_", "posix_f", "pread", "pwrite", "readv", "writev", "sendfile", "fork", "register_at_fork",
     "O_DIRECT", "O_CLOEXEC", "O_TMPFILE", "O_NOATIME", "fdatasync", "sysconf", "statvfs", "fstatvfs",
     "lockf", "getloadavg", "memfd_create", "eventfd", "copy_file_range", "killpg", "setsid", "nice")
take(mmap, "MADV_", "MAP_", "PROT_")
take(signal, "SIGKILL", "SIGHUP", "SIGUSR", "SIGALRM", "SIGPIPE", "alarm", "setitimer", "pthread_")
for name in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None

def is_ours():
    frame = sys._getframe(2)
    while frame.f_globals["__name__"].startswith("pathlib"):
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("distindex")

def refuse(module, name, is_refused, error):
    original = getattr(module, name)
    def guarded(first, *others, **named):
        if is_ours() and is_refused(first):
            raise error
        return original(first, *others, **named)
    setattr(module, name, guarded)

for module in (builtins, io):
    refuse(module, "open", lambda path: str(path).startswith(("/proc", "/sys", "/dev")), FileNotFoundError())
refuse(os, "open", os.path.isdir, PermissionError(errno.EACCES, "Windows cannot open a folder"))
refuse(ctypes, "CDLL", lambda name: name is None or "libc" in name, TypeError("there is no libc"))

import importlib, pkgutil
platform, sys.platform = sys.platform, "elsewhere"
import distindex
modules = [one.name for one in pkgutil.walk_packages(distindex.__path__, "distindex.")]
for name in modules:  # but for those that import Ray or Matplotlib
    if not name.startswith(("distindex.__main__", "distindex.engine.", "distindex.plots.")):
        importlib.import_module(name)
sys.platform = platform

# A call to a function of libc that is not there would end the process inside a kernel.
for module in [sys.modules[name] for name in modules if name in sys.modules]:
    for name, value in list(vars(module).items()):
        names = value.py_func.__code__.co_names if hasattr(value, "py_func") else ()
        if any(isinstance(vars(module).get(used), numba.types.ExternalFunction) for used in names):
            setattr(module, name, None)

folder, bucket = sys.argv[1:]
walks = np.random.default_rng(0).standard_normal((1200, 32)).cumsum(axis=1)
normalised = (walks - walks.mean(axis=1, keepdims=True)) / walks.std(axis=1, keepdims=True)
nearest = [np.argsort(((normalised - query) ** 2).sum(axis=1))[:5].tolist() for query in normalised[:3]]
for uri, shard_size in ((folder + "/index", 100), (bucket, 600)):
    with distindex.build(walks, uri, shard_size=shard_size, cache_dir=folder + "/cache") as index:
        assert [index.knn(query, 5).ids for query in walks[:3]] == nearest
        assert index.write_within(walks[0], 0.01, folder + "/near.parquet") == 1
        index.verify()
assert sum(entry.stat().st_blocks for entry in os.scandir(folder + "/cache")) > 0

from distindex.jit import kernel
assert kernel(eval("lambda: 1"))() == 1
"""


def test_building_searching_and_compiling_need_nothing_of_linux(tmp_path, s3):
    command = [sys.executable, "-c", PROGRAM, str(tmp_path), s3]
    done = subprocess.run(command, cwd=REPO, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
