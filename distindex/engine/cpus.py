"""How many cores this process may use, given its affinity, its container's quota and Ray's allotment."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def _groups(membership: Path, mount: Path) -> Iterator[Path]:
    """The folders of this process's CPU control group and of those above it, whose limits bind it too."""
    for line in membership.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (mount / controllers / level for level in (group, *group.parents))


def _own_quota(group: Path) -> float:
    """In CPUs, from the files of cgroup version 2 or 1. No limit is spelled ``max`` or -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            allowed, period = (int(word) for name in names for word in (group / name).read_text().split())
            if allowed > 0:
                return allowed / period
    return math.inf


@cache
def cpu_quota(membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> float:
    """The CPUs' worth of time that a container allows; infinite if there is no limit."""
    try:
        return min(map(_own_quota, _groups(membership, mount)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def machine_cores() -> int:
    """The cores that the operating system lets this process use."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, cpu_quota()))


def in_ray_worker() -> bool:
    """Whether this process runs Ray's tasks or an actor, as opposed to a driver."""
    ray = sys.modules.get("ray")
    mode = getattr(ray, "WORKER_MODE", None)  # absent too while another thread is still importing Ray
    return ray is not None and mode is not None and ray._private.worker.global_worker.mode == mode


def cores() -> int:
    """How many threads to keep busy. In a Ray task or actor, that is the CPUs which it was given, or one."""
    if not in_ray_worker():
        return machine_cores()
    given = sys.modules["ray"].get_runtime_context().get_assigned_resources().get("CPU", 0)
    return max(1, min(int(given), machine_cores()))
