"""Saying, once in a process, that the wait is for the compiler."""

import logging
import os

log = logging.getLogger(__name__)

_said: set[str] = set()


def announce(where: str = "") -> None:
    """It is a warning because Python shows those to a program that has set up no logging."""
    if _said or os.environ.get("DISTINDEX_COMPILE_NOTICE") == "0":
        return
    _said.add(where)
    log.warning(
        "compiling kernels%s, which takes some seconds; they are kept for later runs, "
        "and `distindex warm-up` compiles them all",
        where and f" {where}",
    )
