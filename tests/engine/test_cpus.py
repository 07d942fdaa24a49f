import os
from math import inf

import pytest

from distindex.engine import get_engine, local


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "800000 100000"}, 8),
        ("0::/", {"cpu.max": "max 100000"}, inf),
        ("0::/pod/box", {"pod/cpu.max": "150000 100000", "pod/box/cpu.max": "max 100000"}, 1.5),
        ("0::/elsewhere", {"other/cpu.max": "100000 100000"}, inf),
        (
            "4:memory:/box\n3:cpu,cpuacct:/docker/box",  # in a container, its own group is the mount's root
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, inf),
        ("nonsense", {}, inf),
    ],
)
def test_a_containers_quota_is_found(tmp_path, membership, files, quota):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert local.cpu_quota(tmp_path / "membership", tmp_path) == quota


@pytest.mark.parametrize(("quota", "width"), [(8, 8), (0.5, 1), (2.5, 3), (200, 96), (inf, 96)])
def test_the_local_engine_keeps_to_the_quota(monkeypatch, quota, width):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.setattr(local, "cpu_quota", lambda: quota)
    assert get_engine("local").width == width


def automatic_engine():
    engine = get_engine("auto")
    return engine.name, engine.width


class Actor:
    def engine(self):
        return automatic_engine()


def test_auto_inside_a_ray_worker_is_local_on_the_cpus_that_it_was_given(ray_cluster):
    ray = ray_cluster
    two = min(2, local.machine_cores())
    for given, width in ((1, 1), (2, two), (0.5, 1), (0, 1)):
        assert ray.get(ray.remote(num_cpus=given)(automatic_engine).remote()) == ("local", width)
    actor = ray.remote(num_cpus=2)(Actor).remote()
    assert ray.get(actor.engine.remote()) == ("local", two)
    ray.kill(actor)
    assert list(get_engine("ray").map(automatic_engine, [()])) == [("local", 1)]
