# forwarder to distindex.engine.local
# shared
# ruff: noqa
from distindex.engine.local import cores, cpu_quota, in_ray_worker, machine_cores
