"""The ``warm-up`` command."""

import time

import distindex
from distindex.cli.options import RayOption, VerboseOption, say, session


def warm_up(ray: RayOption = None, verbose: VerboseOption = False) -> None:
    """Compile all kernels now, on all cores, so that no later command waits for the compiler."""
    with session(ray, verbose) as engine:
        say("Compiling the kernels that are not in the cache")
        started = time.monotonic()
        distindex.warm_up(engine=engine)
        say(f"All kernels are ready, after {time.monotonic() - started:.0f} s")
