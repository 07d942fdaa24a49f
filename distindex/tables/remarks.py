"""Remarks on how a source is read: the guesses that were made, and what was left out.

A build gathers them into its one account. Anywhere else each is logged at once.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger(__name__)

#: The text of each remark, and whether the user should check it.
Remarks = dict[str, bool]
_gathered: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


def warn(message: str, *args: Any) -> None:
    """Remark on a loss, or on a guess between two readings with the option that overrides it."""
    _remark(message % args if args else message, True)


def inform(message: str, *args: Any) -> None:
    """Remark on a reading that is evident."""
    _remark(message % args if args else message, False)


def _remark(text: str, is_warning: bool) -> None:
    if (gathered := _gathered.get()) is None:
        log.log(logging.WARNING if is_warning else logging.INFO, "%s", text)
    else:
        gathered[text] = is_warning


@contextmanager
def gathering() -> Iterator[Remarks]:
    """Gather remarks in place of logging them. If the block fails they are logged, as they may say why."""
    gathered: Remarks = {}
    token = _gathered.set(gathered)
    try:
        try:
            yield gathered
        finally:
            _gathered.reset(token)
    except Exception:
        for text, is_warning in gathered.items():
            _remark(text, is_warning)
        raise
