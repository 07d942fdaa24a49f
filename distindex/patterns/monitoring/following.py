"""Running a monitor on a feed until it ends or is stopped, and keeping its state saved."""

from __future__ import annotations

import codecs
import io
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from distindex.errors import InputError
from distindex.patterns.events import Event
from distindex.patterns.monitoring.monitor import Monitor
from distindex.patterns.reading.feed import MAX_LINE, Feed

log = logging.getLogger(__name__)

SAVE_EVERY = 60.0  # seconds


class _Text:
    """A stream's lines, in UTF-16 if its first bytes say so, as MetaTrader's and PowerShell's do."""

    def __init__(self, lines: TextIO):
        self._lines = lines
        self._begun = False

    def readline(self, limit: int) -> str:
        if not self._begun and isinstance(self._lines, io.TextIOWrapper):
            self._begun = True
            if _first_bytes(self._lines.buffer) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
                self._lines.reconfigure(encoding="utf-16")
        return self._lines.readline(limit)


def _first_bytes(buffer: Any) -> bytes:
    """Two bytes, which are left to be read."""
    if hasattr(buffer, "peek"):
        return bytes(buffer.peek(2)[:2])
    if not buffer.seekable():
        return b""
    first: bytes = buffer.read(2)
    buffer.seek(-len(first), io.SEEK_CUR)
    return first


class _Stop:
    """Ctrl-C and SIGTERM, held back unless a line is being awaited, so that no tick is half taken."""

    def __init__(self) -> None:
        self.asked = self._waiting = False

    def _handle(self, *_: Any) -> None:
        self.asked = True
        if self._waiting:
            self._waiting = False
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        before = {
            number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM) if main
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def line(self, lines: _Text) -> str:
        """The next line, cut short if it is too long; empty at the end, or once asked to stop."""
        try:
            self._waiting = True
            line = rest = "" if self.asked else lines.readline(MAX_LINE + 1)
            while len(rest) > MAX_LINE and not rest.endswith("\n"):
                rest = lines.readline(MAX_LINE + 1)
            self._waiting = False
        except KeyboardInterrupt:
            return ""
        except UnicodeDecodeError:
            raise InputError("the feed is not UTF-8 or UTF-16 text") from None
        return line


def follow(
    monitor: Monitor,
    feed: Feed,
    lines: TextIO,
    *,
    emit: Callable[[Event], None],
    save: Callable[[], None],
    skip_bad: bool = False,
) -> None:
    """Give `monitor` every tick in `lines`, and `emit` its events.

    `save` is called at the start, about once a minute, and at the end, however that comes.
    """
    stop, number = _Stop(), 0
    text = _Text(lines)
    with stop.installed():
        save()  # a place that cannot be written is found now, not after a day of ticks
        saved = time.monotonic()
        try:
            while line := stop.line(text):
                number += 1
                try:
                    tick = feed.parse(line)
                    event = None if tick is None else monitor.update(*tick)
                except InputError as error:
                    if not skip_bad:
                        raise type(error)(f"line {number:,} of the feed: {error}") from None
                    log.warning("skipped line %d of the feed: %s", number, error)
                    continue
                if event is not None:
                    emit(event)
                if time.monotonic() - saved >= SAVE_EVERY:
                    save()
                    saved = time.monotonic()
        finally:
            save()
