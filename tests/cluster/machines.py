"""Machines made of Linux namespaces: each is a process with its own network, processes and folders.

A machine starts with no link but loopback. One that is made inside another can be joined to it by veth, so
nothing touches the real machine's network. Its links, mounts and processes all end with it.
"""

import os
import pickle
import shutil
import subprocess
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

import psutil

#: As root of a user namespace, anyone may make the others, where the system allows that.
_UNSHARE = [
    *("unshare", *(["--map-root-user"] if os.geteuid() else [])),
    *("--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"),
]
_BRIDGE = "switch"


def why_impossible():
    """Return the reason that machines cannot be made here, or None if they can."""
    if missing := [program for program in ("unshare", "ip", "mount") if not shutil.which(program)]:
        return f"{' and '.join(missing)} must be installed"
    trial = "ip link add name one type veth && ip link add name two type bridge && mount -t tmpfs none /tmp"
    done = subprocess.run([*_UNSHARE, "sh", "-c", trial], capture_output=True, text=True)
    return f"namespaces cannot be made: {done.stderr.strip()}" if done.returncode else None


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


class Machine:
    """Calling it runs ``function(*arguments)`` there, in one process that keeps its state."""

    def __init__(self, process):
        self._pipes = process
        self.process = psutil.Process(process.pid)
        self._link = f"to{process.pid}"

    def __call__(self, function, *arguments):
        pickle.dump((function, arguments), self._pipes.stdin)
        self._pipes.stdin.flush()
        result, failure = pickle.load(self._pipes.stdout)
        assert failure is None, failure
        return result

    def plug_in(self, address):
        """Link it to the bridge of the machine that made it."""
        self(os.getpid)  # only once it answers is it sure to have left our network
        ip(f"link add name {self._link} type veth peer name eth0 netns {self.process.pid}")
        ip(f"link set dev {self._link} master {_BRIDGE} up")
        self(_configure, "eth0", address)

    def cut_link(self):
        """Its packets are lost from now on, and neither side is told."""
        ip(f"link set dev {self._link} nomaster")


def make_bridge(address):
    """In a machine, make the bridge that others are plugged into."""
    assert os.getpid() == 1, "this is no machine of ours"
    ip(f"link add name {_BRIDGE} address 02:00:00:00:00:01 type bridge")  # or it follows its ports' addresses
    _configure(_BRIDGE, address)


def _configure(link, address):
    ip(f"address add {address}/24 dev {link}")
    ip(f"link set dev {link} up")


@contextmanager
def machine(folder):
    """Yield a `Machine` on which `folder` is an empty disk of its own, and holds all temporary files."""
    names = ("TMPDIR", "HOME", "RAY_TMPDIR")
    private = dict.fromkeys(names, folder) | {"DISTINDEX_CACHE_DIR": f"{folder}/cache"}
    with subprocess.Popen(
        [*_UNSHARE, sys.executable, "-m", __name__, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[2],
        env=os.environ | private,
    ) as process:
        try:
            yield Machine(process)
        finally:
            inside = psutil.Process(process.pid).children()
            process.kill()
            psutil.wait_procs(inside, 10)


def _serve(folder):
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    ip("link set dev lo up")
    for private in (folder, "/dev/shm"):
        subprocess.run(["mount", "-t", "tmpfs", "none", private], check=True)
    while sys.stdin.buffer.peek():
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            reply = pickle.dumps((function(*arguments), None))
        except BaseException:
            reply = pickle.dumps((None, traceback.format_exc()))
        replies.write(reply)
        replies.flush()
    os._exit(0)  # the test has gone, and no thread may keep the machine up


if __name__ == "__main__":
    _serve(sys.argv[1])
