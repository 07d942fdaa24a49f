# forwarder to distindex.engine.ray
# shared
# ruff: noqa
from distindex.engine.ray import RayWorkerGroup as RayCrew
