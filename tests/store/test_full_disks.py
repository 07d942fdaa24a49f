"""A disk that is full or read-only is named as such."""

import errno
import os
import pickle
import shutil
import subprocess
import sys
from math import inf

import pytest

from distindex.errors import StoreError
from distindex.store.failures import DeniedError, DiskFullError, ReadOnlyError
from distindex.store.objects import Store
from distindex.store.versions import VersionLog
from tests.cluster.processes import REPO

ON_A_SMALL_DISK = """
import subprocess, sys
from distindex.errors import StoreError
from distindex.store.objects import Store
from distindex.store.versions import VersionLog

log = VersionLog(Store(sys.argv[1]), kind="test", format_version=1)
log.commit(1, {})

def attempt():
    for step in (log.check_can_commit, lambda: log.commit(2, {}), lambda: log.store.write("x", b"x")):
        try:
            step()
        except StoreError as error:
            print(type(error).__name__)

subprocess.run(["cp", "/dev/zero", log.store.path("filler")])
attempt()
log.store.delete(["filler"])
subprocess.run(["mount", "-o", "remount,ro", sys.argv[1]], check=True)
attempt()
print(*(info.key for info in log.store.list()))
"""


def log_of(store):
    return VersionLog(store, kind="test", format_version=1)


def test_on_a_real_disk(tmp_path):
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount += ['mount -t tmpfs -o size=64k small "$0" && exec "$@"', tmp_path]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"]).returncode:
        pytest.skip("this user may not mount a disk of its own")
    command = [*mount, sys.executable, "-c", ON_A_SMALL_DISK, tmp_path]
    said = subprocess.run(command, cwd=REPO, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert said.split() == 3 * ["DiskFullError"] + 3 * ["ReadOnlyError"] + ["versions/0000000001.json"]


@pytest.mark.parametrize(
    ("number", "kind", "words"),
    [
        (errno.ENOSPC, DiskFullError, "is full"),
        (errno.EDQUOT, DiskFullError, "quota is full"),
        (errno.EROFS, ReadOnlyError, "is read-only"),
        (errno.EACCES, DeniedError, "Permission denied"),
        (errno.EIO, StoreError, "Input/output error"),
    ],
)
def test_a_commit_that_a_disk_failed_has_a_known_outcome(tmp_path, monkeypatch, number, kind, words):
    def link(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "link", link)
    with pytest.raises(kind, match=f"^version 1 was not committed: .*{words}") as caught:
        log_of(Store(tmp_path)).commit(1, {})
    assert type(pickle.loads(pickle.dumps(caught.value))) is kind
    assert Store(tmp_path).list() == []


@pytest.mark.parametrize(
    ("what", "kind"), [("XMinioStorageFull", DiskFullError), ("AccessDenied", DeniedError)]
)
def test_a_commit_that_a_server_refused_has_a_known_outcome(proxy, s3, what, kind):
    proxy.spoil("PUT ", what, inf)
    with pytest.raises(kind, match="version 1 was not committed"):
        log_of(Store(s3, proxy.options(retries=0))).commit(1, {})
